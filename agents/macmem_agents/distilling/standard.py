"""What a student must reach to stand in for its teacher."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from macmem_baselines.judging.scorecard import Score, Scorecard
from macmem_env import Policy, Protocol, Scenario
from macmem_env.measuring import CORES, Options, measure
from macmem_env.plugins import renamed
from macmem_env.symbols import Array

_KEYS, _GAPS = ("c_norm", "live c_norm"), (0.01, 0.02)
_GLANCE, _NOISE = 0.15, 0.002  # the length of a simulation against the usual one, and its error


class Standard:
    """A student keeps its teacher's verdict if it passes every check that the teacher passes, and
    its `c_norm` is as near as the gaps allow. That of a winner may be higher."""

    def __init__(self, teacher: Policy, scenarios: Sequence[Scenario], seed: int) -> None:
        self._scenarios = scenarios
        self._options = Options(method="simulate", seed=seed, threads=CORES)
        self._scores = self._scores_of(renamed(teacher, "the teacher"), self._options)
        self._c_norms = _c_norms_of(self._scores)
        self.wins = np.array([score.verdict.beats_paper for score in self._scores])

    def figures(self) -> list[dict[str, Any]]:
        """The teacher's, in each scenario."""
        return [
            {"c_norm": quiet, "live_c_norm": live, "verdict": score.verdict.text}
            for (quiet, live), score in zip(self._c_norms.tolist(), self._scores, strict=True)
        ]

    def glance(self, student: Protocol) -> Array:
        """Its quiet and its live `c_norm` in each scenario, from short simulations."""
        both = [self._options.replace(live=live, threads=1) for live in (False, True)]
        found = [
            [measure(student, one, x, _GLANCE).c_norm for x in both] for one in self._scenarios
        ]
        return np.nan_to_num(found)

    def distance(self, glanced: Array) -> float:
        """By how much such figures seem to lie beyond the gaps."""
        return max(float(self._beyond(glanced, self.wins).max()) - _NOISE, 0)

    def shortfalls(self, student: Protocol, seed: int | None = None) -> list[str]:
        """The figures in which it falls short in any scenario, by the full verdict. With a `seed`,
        they are exact where they can be."""
        scores = self._scores_of(student, self._options if seed is None else Options(seed=seed))
        wins = np.array([score.verdict.beats_paper for score in scores])
        beyond = self._beyond(_c_norms_of(scores), wins).max(axis=0)
        found = [key for key, gap in zip(_KEYS, beyond, strict=True) if gap > 0]
        for own, taught in zip(scores, self._scores, strict=True):
            passed = {one.name for one in taught.verdict.checks if one.standing == "holds"}
            others = (one.name for one in own.verdict.checks if one.standing != "holds")
            found += filter(passed.__contains__, others)
        return list(dict.fromkeys(found)) or ["the verdict"] * bool((self.wins & ~wins).any())

    def _scores_of(self, policy: Policy, options: Options) -> list[Score]:
        return [Scorecard.of(one).score(policy, options) for one in self._scenarios]

    def _beyond(self, c_norms: Array, may_lead: Array) -> Array:
        behind = self._c_norms - c_norms
        return np.where(may_lead[:, None], behind, np.abs(behind)) - _GAPS


def _c_norms_of(scores: Sequence[Score]) -> Array:
    """A jammed network has no normal slots, and counts as 0."""
    return np.nan_to_num([(score.metrics.c_norm, score.live.c_norm) for score in scores])
