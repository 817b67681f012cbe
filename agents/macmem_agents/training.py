"""Constrained training of one shared policy with Stable-Baselines3."""

import dataclasses
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from macmem_agents.extras import require_extra
from macmem_agents.limits import Limits
from macmem_agents.progress import progress_bar
from macmem_agents.runs import RECORD, Result, Run, read_record
from macmem_agents.training_settings import TrainingSettings
from macmem_env import MacMemError, Protocol, Scenario, evaluate, load_scenario
from macmem_env.files import PathLike, naming
from macmem_env.scenario import COMPONENTS
from macmem_env.scenario_file import ScenarioLike, scenario_from_data

_LONGER = 8  # than a selecting simulation, so that the last one can confirm a narrow margin


def train(
    scenario: ScenarioLike = None,
    out: PathLike | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    tensorboard: bool = False,
    progress: bool = False,
    command: str | None = None,
    **settings: Any,
) -> Result:
    """Maximise `c_norm` inside the limits, from scratch, and keep the best checkpoint in `out`.

    Settings are `algorithm` (`ppo`, `a2c` or `recurrent`), `steps`, `seed`, `eta`,
    `max_access_delay` and `central_critic`. `resume` goes on from the last checkpoint in `out`,
    with the recorded scenario and settings; only `steps` may change. `command` is recorded.
    """
    if out is None and (resume or tensorboard):
        raise MacMemError("resume and tensorboard need a folder: give out")
    if resume and overwrite:
        raise MacMemError("resume and overwrite exclude each other")
    if resume and out is not None:
        run, chosen = _recorded_run(Path(out), scenario, settings)
    else:
        setting, chosen = load_scenario(scenario), TrainingSettings(**settings)
        if chosen.central_critic and setting.observation is not None:
            raise MacMemError("central_critic: it cannot be used with a custom observation")
        limits = Limits.of(setting, chosen.eta, chosen.max_access_delay)
        run = Run(None if out is None else Path(out), "train", setting, chosen, limits, command)
    require_extra("train", "Training")
    if tensorboard:
        require_extra("tensorboard", "Logging to TensorBoard")
    return _learn(run, chosen, resume, overwrite, tensorboard, progress)


def _learn(
    run: Run,
    settings: TrainingSettings,
    resume: bool,
    overwrite: bool,
    tensorboard: bool,
    progress: bool,
) -> Result:
    import torch
    from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat

    from macmem_agents.algorithms import RECIPES, make_model
    from macmem_agents.callbacks import ConstraintCallback, EvaluationCallback, selection_slots
    from macmem_agents.checkpoints import Keeper

    model, total = make_model(run.scenario, settings), settings.total_steps
    kind = ConstraintCallback if run.scenario.reward == "fair" else EvaluationCallback
    interval = min(RECIPES[settings.algorithm].interval, total // 2)
    evaluation = kind(run.limits, interval, seed=(settings.seed + 1) % 2**32)
    with ExitStack() as stack:
        stack.enter_context(run.claimed(overwrite, resume))
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(1)  # quicker for so small a policy, and the same on every machine
        stack.enter_context(threadpool_limits(1))
        logs = [TensorBoardOutputFormat(f"{run.folder}/tensorboard")] if tensorboard else []
        model.set_logger(Logger(None, [*logs]))
        stack.callback(model.logger.close)
        keeper = Keeper(
            run, evaluation, total, stack.enter_context(progress_bar("train", progress))
        )
        if run.folder and resume:
            keeper.restore(model, run.folder)
        if total > model.num_timesteps:
            model.learn(
                total - model.num_timesteps, [evaluation, keeper], 1, reset_num_timesteps=False
            )
            model.logger.dump(model.num_timesteps)
        chosen: Any = evaluation.best or evaluation.latest
        # Selection used another seed, so a simulated figure here is not flattered by it.
        slots = _LONGER * selection_slots(chosen.policy, run.scenario)
        metrics = evaluate(chosen.policy, run.scenario, seed=settings.seed, slots=slots)
        result = Result(chosen.policy, metrics, run.limits)
        keeper.publish(model, result, finished=True)
    if isinstance(result.policy, Protocol):
        return dataclasses.replace(result, policy=run.stamped(result.policy))
    return result


def recorded_scenario(folder: Path) -> Scenario:
    """The scenario of a training folder, unless it has functions of a user's own."""
    fields = read_record(folder).get("scenario")
    with naming(folder / RECORD):
        if not isinstance(fields, dict):
            raise MacMemError("scenario: missing")
        if any(":" in str(fields.get(name)) for name in COMPONENTS):
            raise MacMemError("its scenario has custom functions; give the same scenario again")
        return scenario_from_data(fields, folder)


def _recorded_run(
    folder: Path, scenario: ScenarioLike, changes: dict[str, Any]
) -> tuple[Run, TrainingSettings]:
    record = read_record(folder)
    if record.get("job") != "train" or not all(
        isinstance(record.get(key), dict) for key in ("scenario", "settings", "limits")
    ):
        raise MacMemError(f"{folder}: not the record of a training run, so it cannot be resumed")
    setting = recorded_scenario(folder) if scenario is None else load_scenario(scenario)
    recorded = TrainingSettings(**record["settings"])
    chosen = recorded.replace(**changes)
    before = record["scenario"] | recorded.model_dump(exclude={"steps"})
    for key, value in (setting.record() | chosen.model_dump()).items():
        if before.get(key, value) != value:
            raise MacMemError(f"{folder} was trained with {key} = {before[key]}, not {value}")
    limits = Limits(**record["limits"])
    return Run(folder, "train", setting, chosen, limits, record.get("command")), chosen
