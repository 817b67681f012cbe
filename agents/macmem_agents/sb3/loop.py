"""The course of a training run: smaller networks first, where that helps, then the real one."""

from contextlib import closing
from dataclasses import replace
from typing import Any

from stable_baselines3.common.callbacks import CallbackList
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat

from macmem_agents import curriculum
from macmem_agents.runs import Result, Run
from macmem_agents.sb3.algorithms import grows, make_model, recipe_for
from macmem_agents.sb3.callbacks import ConstraintCallback, EvaluationCallback, can_steer
from macmem_agents.sb3.checkpoints import Keeper
from macmem_agents.torch_state import training_state
from macmem_env.runtime.progress import ReportProgress

_STEPS_WHILE_SMALL = 1_000_000  # at each size


def learn(run: Run, tensorboard: bool, report: ReportProgress) -> Result:
    with training_state(), closing(_logger(run, tensorboard)) as logger:
        return _learn(run, logger, report)


def _logger(run: Run, tensorboard: bool) -> Logger:
    if not tensorboard:
        return Logger(None, [])
    with run.opening_log() as folder:
        return Logger(None, [TensorBoardOutputFormat(folder)])


def _learn(run: Run, logger: Logger, report: ReportProgress) -> Result:
    settings = run.settings
    first = run.scenarios[0]
    recipe = recipe_for(first, settings)
    growing = grows(first, settings)
    smaller = curriculum.smaller(first) if growing else []
    total = settings.steps or recipe.steps + _STEPS_WHILE_SMALL * len(smaller)
    stint = min(_STEPS_WHILE_SMALL, total * 3 // (4 * len(smaller) or 1))
    model: Any = make_model(run.scenarios, settings, total)
    kind = ConstraintCallback if can_steer(first) else EvaluationCallback
    evaluation = kind(None, min(recipe.interval, total // 2), seed=(settings.seed + 1) % 2**32)
    evaluation._pursue(run.goals, rounds=growing)
    keeper = Keeper(run, evaluation, total, report)
    callbacks = CallbackList([evaluation, keeper])
    model.set_logger(logger)
    callbacks.init_callback(model)
    keeper.restore()
    for done, scenario in enumerate(smaller):
        if model.num_timesteps <= done * stint:
            small: Any = make_model([scenario], settings, stint)
            small.set_logger(Logger(None, []))
            if done:
                small.policy.take_over(model.policy)
            model.policy.take_over(small.learn(stint).policy)
            model.num_timesteps = (done + 1) * stint
            callbacks.on_training_end()  # tries these weights at full size, and stores them
    if total > model.num_timesteps:
        model.learn(total - model.num_timesteps, callbacks, 1, reset_num_timesteps=False)
    logger.close()
    chosen: Any = evaluation.best or evaluation.latest
    result = run.final_result(chosen.policy)
    keeper.publish(result, finished=True)
    return replace(result, curve=tuple(evaluation.history))
