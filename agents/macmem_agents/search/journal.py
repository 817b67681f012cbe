"""A search as a row of steps, each of which is stored, so that a stopped search can go on."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from macmem_agents.run_folder import STEPS
from macmem_agents.runs import Run
from macmem_baselines.judging.trial import Trial
from macmem_env.errors import MacMemError
from macmem_env.files.reading import header, read_document
from macmem_env.files.writing import write_json
from macmem_env.policies.protocol import Protocol
from macmem_env.runtime.progress import ReportProgress
from macmem_env.simulation.options import EvaluationOptions
from macmem_env.symbols import Array

VERSION = 1
_GLANCE = 0.1  # the length of a simulation of the best so far, against the usual one


class Steps:
    """Each step has random numbers of its own, so a resumed search ends as an unbroken one."""

    def __init__(self, run: Run, report: ReportProgress) -> None:
        self._run = run
        self.report = report
        self._done: list[Any] = []
        self._taken = 0
        self._fresh = False
        self.curve: dict[int, dict[str, Any]] = {}  # a row for the best after so many steps
        if path := run.stored(STEPS):
            self._done = read_document(path, "search", VERSION).get("steps", ())
            if not isinstance(self._done, list):
                raise MacMemError(f"{path}: it holds no steps, so it cannot be resumed from")

    def take(self, work: Callable[[np.random.Generator], Any]) -> Array:
        """The numbers that `work` gives, or gave before the search was stopped."""
        if self._taken == len(self._done):
            rng = np.random.default_rng([self._run.settings.seed, 1, self._taken])
            self._done.append(np.array(work(rng), np.float64))
            self._fresh = True
        self._taken += 1
        return np.array(self._done[self._taken - 1], np.float64)

    def keep(self, best: Protocol) -> None:
        """Store the steps so far, with the best protocol that they found."""
        run = self._run
        trials = self.glance_at(best)
        if run.folder and self._fresh:
            pairs = zip(run.goals, trials, strict=True)
            standings = [goal.assess(trial, closely=False) for goal, trial in pairs]
            run.save(run.result(best, standings), False, self._write)
            self._fresh = False

    def glance_at(self, best: Protocol) -> list[Trial]:
        """Put the best protocol so far on the curve, and return its trial in each scenario."""
        options = EvaluationOptions(method="simulate", seed=self._run.settings.seed, brief=True)
        trials = [Trial(best, goal.scenario, options, _GLANCE) for goal in self._run.goals]
        self.curve[self._taken] = {"steps": self._taken, **trials[0].quiet.on_a_curve()}
        return trials

    def _write(self, folder: Path) -> None:
        write_json(folder / STEPS, header("search", VERSION) | {"steps": self._done}, indent=None)
