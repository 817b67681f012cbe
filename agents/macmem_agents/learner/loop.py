"""The course of a run of `learn`: it trains, and now and then judges and stores the network."""

import math
import time
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from macmem_agents import checkpoints
from macmem_agents.learner.hyperparameters import DEFAULT_HYPERPARAMETERS
from macmem_agents.learner.screening import Scout
from macmem_agents.learner.selection import Candidate, Selection
from macmem_agents.learner.tasks import Steering, Task
from macmem_agents.learner.trainer import Trainer
from macmem_agents.run_folder import CHECKPOINT
from macmem_agents.runs import Result, Run
from macmem_agents.torch_state import training_state
from macmem_env.errors import MacMemError
from macmem_env.runtime.progress import ReportProgress
from macmem_env.simulation.options import EvaluationOptions

_EVALUATIONS = 10
# between two of them
_FEWEST_STEPS = 5 * 10**6
_MOST_STEPS = 5 * 10**8


def learn(run: Run, tensorboard: bool, threads: int, report: ReportProgress) -> Result:
    with ExitStack() as stack:
        stack.enter_context(training_state())
        board = None
        if tensorboard:
            from torch.utils.tensorboard import SummaryWriter

            with run.opening_log() as folder:
                board = stack.enter_context(SummaryWriter(folder))
        return _Course(run, threads, board).follow(report)


class _Course:
    def __init__(self, run: Run, threads: int, board: Any) -> None:
        self._run = run
        self._threads = threads
        self._board = board
        settings = run.settings
        sizes = settings.sizes_of(run.given)
        tasks = list(map(partial(Task, most=max(map(max, sizes))), run.goals, sizes))
        self._trainer = Trainer(tasks, DEFAULT_HYPERPARAMETERS, settings.units, settings.seed, threads)
        options = EvaluationOptions(seed=(settings.seed + 1) % 2**32, threads=threads)
        self._selection = Selection(tasks, options)
        self._scout = Scout(tasks, DEFAULT_HYPERPARAMETERS.glance_steps, options.seed, self._trainer.threads)
        self._steps = settings.steps or DEFAULT_HYPERPARAMETERS.steps * math.sqrt(len(tasks))
        self._began = time.monotonic()
        self._notes: list[dict[str, float]] = []  # for each candidate, what else the curve shows
        if path := run.stored(CHECKPOINT):
            self._restore(path)

    def follow(self, report: ReportProgress) -> Result:
        trainer = self._trainer
        selection = self._selection
        status = ""
        while not selection.candidates or self._done() < 1:
            since = trainer.steps
            before = self._done()
            self._scout.start(since)
            while not self._is_due(trainer.steps - since, before):
                if self._scout.is_due(trainer.steps):
                    self._scout.look(trainer.steps, trainer.lstm(trainer.rounding()))
                trainer.run_iteration(self._done())
                report(self._done(), status)
            latest = self._evaluate()
            chosen = selection.best or latest
            self._publish(self._run.result(chosen.policy, chosen.standings), finished=False)
            status = checkpoints.status_of(latest, selection.best, self._run.goals[0].aim)
            trainer.begin_afresh()
        selection.confirm()
        chosen = selection.best or selection.candidates[-1]
        result = self._run.final_result(chosen.policy, self._threads)
        result = replace(result, missed=(*result.missed, *selection.biases(chosen)))
        if self._board:
            self._board.close()
        self._publish(result, finished=True)
        return replace(result, curve=tuple(self._curve()))

    def _curve(self) -> list[dict[str, Any]]:
        return list(map(_row, self._selection.candidates, self._notes))

    def _done(self) -> float:
        """The share of the budget that is spent."""
        if minutes := self._run.settings.minutes:
            return min((time.monotonic() - self._began) / (60 * minutes), 1)
        return min(self._trainer.steps / self._steps, 1)

    def _is_due(self, steps: int, before: float) -> bool:
        """Whether to evaluate, so many steps after the last time, when `before` was done."""
        moved = int(self._done() * _EVALUATIONS) > int(before * _EVALUATIONS)
        ended = steps > 0 and self._done() >= 1
        return ended or steps >= _MOST_STEPS or (moved and steps >= _FEWEST_STEPS)

    def _evaluate(self) -> Candidate:
        trainer = self._trainer
        note = {}
        scouted = self._scout.choose(trainer.steps, trainer.lstm(trainer.rounding()))
        latest = self._selection.add(*scouted)
        for place, (task, one) in enumerate(zip(trainer.tasks, latest.standings, strict=True)):
            for key in ("delay_price", "longest_run") if task.steered else ():
                note[_column(key, place)] = getattr(task.steering, key)
            task.correct(one, self._done(), shared=len(trainer.tasks) > 1)
        self._notes.append(note | {"seconds": round(time.monotonic() - self._began, 1)})
        if self._board:
            for key, value in _row(latest, self._notes[-1]).items():
                if not isinstance(value, str) and math.isfinite(value):
                    self._board.add_scalar(f"macmem/{key}", float(value), latest.steps)
            self._board.flush()
        return latest

    def _publish(self, result: Result, finished: bool) -> None:
        trainer = self._trainer
        selection = self._selection

        def write(folder: Path) -> None:
            checkpoints.write_checkpoint(
                folder,
                self._curve(),
                weights=trainer.model.state_dict(),
                optimizer=trainer.ppo.optimizer.state_dict(),
                steps=trainer.steps,
                rollouts=trainer.rollouts,
                steering=[asdict(task.steering) for task in trainer.tasks],
                candidates=selection.as_data(),
                notes=self._notes,
            )

        best_at = selection.best and selection.best.steps
        self._run.save(result, finished, write, steps=trainer.steps, best_at=best_at)

    def _restore(self, path: Path) -> None:
        trainer = self._trainer
        selection = self._selection
        with checkpoints.reading_checkpoint(path) as saved:
            trainer.model.load_state_dict(saved["weights"])
            trainer.ppo.optimizer.load_state_dict(saved["optimizer"])
            for task, steering in zip(trainer.tasks, saved["steering"], strict=True):
                task.steering = Steering(**steering)
            selection.take_up(saved["candidates"], trainer.lstm())
            trainer.steps = saved["steps"]
            trainer.rollouts = saved["rollouts"]
            self._notes = saved["notes"]
            self._began -= self._notes[-1]["seconds"]
        if self._run.new_budget and self._done() >= 1:
            spent = f"{trainer.steps:,} steps in {self._notes[-1]['seconds'] / 60:.3g} minutes"
            raise MacMemError(f"a budget is for the whole run, and this one has had {spent}")
        trainer.begin_afresh()


def _row(candidate: Candidate, note: dict[str, float]) -> dict[str, Any]:
    """Of the curve."""
    row: dict[str, Any] = {"steps": candidate.steps, **candidate.metrics.on_a_curve()}
    row["inside_limits"] = candidate.inside_limits
    for place, one in enumerate(candidate.standings):
        row |= {_column(key, place): one.metrics[key] for key in ("c_norm", "d_crit")}
        row[_column("missed", place)] = ", ".join(one.missed)
    return row | note


def _column(key: str, place: int) -> str:
    """Those of a further scenario end in its number."""
    return f"{key}/{place + 1}" if place else key
