"""The course of a run of `learn`: it trains, and now and then judges and stores the network."""

import math
import time
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from macmem_agents import checkpoints
from macmem_agents.checkpoints import Checkpoint
from macmem_agents.goals import rank
from macmem_agents.learner.recipe import RECIPE
from macmem_agents.learner.tasks import Prices, Task
from macmem_agents.learner.trainer import Trainer
from macmem_agents.runs import CHECKPOINT, Result, Run
from macmem_baselines.judging.trial import Trial
from macmem_env.measuring import Options, Report

_EVALUATIONS = 10
_FEWEST_STEPS, _MOST_STEPS = 5 * 10**6, 5 * 10**8  # between two of them


def learn(run: Run, tensorboard: bool, threads: int, report: Report) -> Result:
    with ExitStack() as stack:
        stack.enter_context(checkpoints.torch_on_one_thread())
        course = _Course(run, threads)
        if tensorboard:
            from torch.utils.tensorboard import SummaryWriter

            course.board = stack.enter_context(SummaryWriter(f"{run.folder}/tensorboard"))
        return course.follow(report)


class _Course:
    def __init__(self, run: Run, threads: int) -> None:
        self._run, self._threads, settings = run, threads, run.settings
        tasks = list(map(Task, run.goals, settings.sizes_of(run.given)))
        self._trainer = Trainer(tasks, RECIPE, settings.units, settings.seed, threads)
        self._steps = settings.steps or RECIPE.steps_for(run.scenarios)
        self._began = time.monotonic()
        self._history: list[dict[str, Any]] = []
        self._latest: Checkpoint | None = None
        self._best: Checkpoint | None = None
        self._data: dict[str, Any] = {"latest": None, "best": None}  # those two, to be stored
        self.board: Any = None
        if path := run.stored(CHECKPOINT):
            self._restore(path)

    def follow(self, report: Report) -> Result:
        trainer, status = self._trainer, ""
        while self._latest is None or self._done() < 1:
            since, before = trainer.steps, self._done()
            while not self._is_due(trainer.steps - since, before):
                trainer.advance(min(self._done(), 1))
                report(min(self._done(), 1), status)
            latest = self._evaluate()
            chosen = self._best or latest
            self._publish(self._run.result(chosen.policy, chosen.standings), finished=False)
            status = checkpoints.status_of(latest, self._best, self._run.goals[0].aim)
            trainer.begin_afresh()
        result = self._run.final_result((self._best or self._latest).policy, self._threads)
        self._publish(result, finished=True)
        return result

    def _done(self) -> float:
        """The share of the budget that is spent."""
        if minutes := self._run.settings.minutes:
            return (time.monotonic() - self._began) / (60 * minutes)
        return self._trainer.steps / self._steps

    def _is_due(self, steps: int, before: float) -> bool:
        """Whether to evaluate, so many steps after the last time, when `before` was done."""
        moved = int(self._done() * _EVALUATIONS) > int(before * _EVALUATIONS)
        ended = steps > 0 and self._done() >= 1
        return ended or steps >= _MOST_STEPS or (moved and steps >= _FEWEST_STEPS)

    def _evaluate(self) -> Checkpoint:
        """With near-certain choices rounded, and also without if that may be what fails."""
        trainer = self._trainer
        to_beat = rank(self._best.standings) if self._best else (1, -math.inf)
        rounding = trainer.rounding()
        latest = self._judged(rounding, to_beat)
        if any(
            "wait" in key or "recovery" in key for one in latest.standings for key in one.missed
        ):
            plain = self._judged(0.0, max(to_beat, rank(latest.standings)))
            if rank(plain.standings) > rank(latest.standings):
                latest, rounding = plain, 0.0
        data = latest.as_data(checkpoints.weights_of(trainer.model)) | {"rounding": rounding}
        self._latest, self._data["latest"] = latest, data
        if rank(latest.standings) > to_beat:
            self._best, self._data["best"] = latest, data
        self._log(latest)
        for task, standing in zip(trainer.tasks, latest.standings, strict=True):
            task.correct(standing.missed)
        return latest

    def _judged(self, rounding: float, to_beat: tuple[float, float]) -> Checkpoint:
        network = self._trainer.network(rounding)
        options = Options(seed=(self._run.settings.seed + 1) % 2**32, threads=self._threads)
        trials = [(goal, Trial(network, goal.scenario, options)) for goal in self._run.goals]
        standings = checkpoints.assess_contender(trials, to_beat)
        return Checkpoint(self._trainer.steps, network, standings)

    def _log(self, latest: Checkpoint) -> None:
        """A further task's columns end in its number."""
        row = {**latest.metrics.figures(), "inside_limits": latest.inside_limits}
        for number, (task, one) in enumerate(
            zip(self._trainer.tasks, latest.standings, strict=True)
        ):
            own: dict[str, Any] = {key: one.metrics[key] for key in ("c_norm", "d_crit")}
            own |= {"delay_price": task.prices.delay_price, "run_price": task.prices.run_price}
            own |= {"missed": ", ".join(one.missed)}
            row |= {f"{key}/{number + 1}" if number else key: value for key, value in own.items()}
        row["seconds"] = round(time.monotonic() - self._began, 1)
        self._history.append({"steps": latest.steps, **row})
        for key, value in row.items() if self.board else ():
            if not isinstance(value, str) and math.isfinite(value):
                self.board.add_scalar(f"macmem/{key}", float(value), latest.steps)

    def _publish(self, result: Result, finished: bool) -> None:
        trainer, best_at = self._trainer, self._best and self._best.steps

        def write(folder: Path) -> None:
            own = {"optimizer": trainer.ppo.optimizer.state_dict(), "rollouts": trainer.rollouts}
            prices = [asdict(task.prices) for task in trainer.tasks]
            checkpoints.write_checkpoint(folder, self._history, **self._data, **own, prices=prices)

        self._run.save(result, finished, write, steps=trainer.steps, best_at=best_at)

    def _restore(self, path: Path) -> None:
        trainer = self._trainer

        def taken_up(data: dict[str, Any]) -> Checkpoint:
            trainer.model.load_state_dict(data["weights"])
            return Checkpoint.from_data(data, trainer.network(data["rounding"]), self._run.goals)

        with checkpoints.reading_checkpoint(path) as saved:
            self._best = saved["best"] and taken_up(saved["best"])
            self._latest = taken_up(saved["latest"])
            self._data, self._history = {key: saved[key] for key in self._data}, saved["history"]
            trainer.ppo.optimizer.load_state_dict(saved["optimizer"])
            for task, prices in zip(trainer.tasks, saved["prices"], strict=True):
                task.prices = replace(Prices(), **prices)
            trainer.steps, trainer.rollouts = self._latest.steps, saved["rollouts"]
            self._began -= self._history[-1]["seconds"]
        trainer.begin_afresh()
