"""What a student must reach to stand in for its teacher."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from macmem_baselines.judging.checks import standing
from macmem_baselines.judging.scorecard import Score, Scorecard
from macmem_env.metrics.definitions import sign_of
from macmem_env.policies.base import Policy
from macmem_env.policies.protocol import Protocol
from macmem_env.policies.resolve import renamed
from macmem_env.runtime.jit import CORES
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.options import EvaluationOptions
from macmem_env.simulation.plan import SimulationPlan, needs_live_traffic
from macmem_env.simulation.safety import point_metrics
from macmem_env.symbols import Array

C_NORMS = ("c_norm", "live c_norm")
_GAPS = (0.01, 0.02)
_FOLLOWED = ("d_crit", "access_delay", "f_norm", "jain_short")
_SLACK = 1.15
_BOUNDS = 2, 5  # the least and the most that a bound on the delay may be
# a glance is so many times shorter than a usual run; its error
_SHORTER = 16
_NOISE = 0.002


class Standard:
    """A student keeps its teacher's verdict if it wins where that does, misses no further check,
    and has a `c_norm` as near as the gaps allow. That of a winner may be higher."""

    def __init__(self, teacher: Policy, scenarios: Sequence[Scenario], seed: int) -> None:
        self._scenarios = scenarios
        self._options = EvaluationOptions(method="simulate", seed=seed, threads=CORES)
        self._scores = self._scores_of(renamed(teacher, "the teacher"), self._options)
        self._c_norms = _c_norms_of(self._scores)
        self.wins = np.array([score.verdict.beats_paper for score in self._scores])

    @property
    def max_delay(self) -> int | None:
        """A bound on `d_max` that the teacher seems to keep, where tables can prove one. Rare long
        delays escape a short simulation, so a student is made to keep it too."""
        worst = np.max([score.metrics.d_max for score in self._scores])
        plain = not any(one.departures() for one in self._scenarios)
        return max(int(worst), _BOUNDS[0]) if plain and worst <= _BOUNDS[1] else None

    def figures(self) -> list[dict[str, Any]]:
        """The teacher's, in each scenario."""
        return [
            {"c_norm": quiet, "live_c_norm": live, "verdict": score.verdict.text}
            for (quiet, live), score in zip(self._c_norms.tolist(), self._scores, strict=True)
        ]

    def glance(self, student: Protocol) -> Array:
        """Its quiet and its live `c_norm` in each scenario, from short simulations."""
        options = self._options.replace(live=True, threads=1)
        return np.nan_to_num(
            [_glance(SimulationPlan(student, one, options)) for one in self._scenarios]
        )

    def distance(self, glanced: Array) -> float:
        """By how much such figures seem to lie beyond the gaps."""
        return max(float(self._beyond(glanced, self.wins).max()) - _NOISE, 0)

    def shortfalls(self, student: Protocol, seed: int | None = None) -> list[str]:
        """The figures in which it falls short in any scenario, by the full verdict. With a `seed`,
        they are exact where they can be."""
        scores = self._scores_of(
            student, self._options if seed is None else EvaluationOptions(seed=seed)
        )
        wins = np.array([score.verdict.beats_paper for score in scores])
        beyond = self._beyond(_c_norms_of(scores), wins).max(axis=0)
        gaps = [key for key, gap in zip(C_NORMS, beyond, strict=True) if gap > 0]
        worse = [key for pair in zip(scores, self._scores, strict=True) for key in _worse_in(*pair)]
        lost = ["the verdict"] * bool((self.wins & ~wins).any())
        return list(dict.fromkeys(gaps + (worse or lost)))

    def _scores_of(self, policy: Policy, options: EvaluationOptions) -> list[Score]:
        return [Scorecard.of(one).score(policy, options) for one in self._scenarios]

    def _beyond(self, c_norms: Array, may_lead: Array) -> Array:
        behind = self._c_norms - c_norms
        return np.where(may_lead[:, None], behind, np.abs(behind)) - _GAPS


def _worse_in(student: Score, teacher: Score) -> Iterator[str]:
    """A miss counts if the teacher passes, or leaves the check open with a clearly better figure.
    Where the teacher misses a limit or there is none, its own figure sets one."""
    taught = {one.name: one for one in teacher.verdict.checks}
    for one in student.verdict.checks:
        if one.standing == "missed" and (same := taught.get(one.name)):
            as_good = standing(one.key, one.figure, same.figure) != "missed"
            if same.standing == "holds" or not (same.standing == "missed" or as_good):
                yield one.name
    for key in _FOLLOWED:
        own = student.metrics[key]
        other = teacher.metrics[key]
        worse = own < other / _SLACK if sign_of(key) > 0 else own > other * _SLACK
        if worse and (key not in taught or taught[key].standing == "missed"):
            yield key


def _glance(runs: SimulationPlan) -> tuple[float, float]:
    """The quiet and the live `c_norm`, of networks that were in use first."""
    simulator = runs.simulator()
    slots = runs.usual // _SHORTER

    def settled(measured: int) -> float:
        simulator.run(slots // 3)
        simulator.measure(measured)
        return point_metrics(simulator)["c_norm"]

    live = settled(slots)
    if needs_live_traffic(runs.scenario):
        return live, live
    simulator.stop_events()
    return settled(slots // 2), live


def _c_norms_of(scores: Sequence[Score]) -> Array:
    """A jammed network has no normal slots, and counts as 0."""
    return np.nan_to_num([(score.metrics.c_norm, score.live.c_norm) for score in scores])
