"""What a run strives for in one scenario: its limits, and the rest of the scorecard."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from macmem_agents.limits import Limits, excess, keeps, scorecard_for, worse_end
from macmem_baselines.judging.scorecard import Scorecard
from macmem_baselines.judging.trial import Trial, differs_live
from macmem_baselines.judging.verdict import LIVE_SLACK, eased, estimate_of, limits_of, misconduct
from macmem_env import Metrics, Scenario
from macmem_env.measuring import Estimate

_LEAST_MISS = 0.02  # so that a near miss still ranks below a policy that is inside


@dataclass(frozen=True)
class Standing:
    """A policy's figures, and the excess of each limit that it misses."""

    metrics: Metrics
    missed: dict[str, float]
    merit: float


@dataclass(frozen=True)
class Goal:
    scenario: Scenario
    limits: Limits

    @property
    def aim(self) -> str:
        return "c_norm" if self.limits.c_norm is None else "d_crit"

    def merit(self, figures: Mapping[str, float]) -> float:
        """Higher is better."""
        value = float(figures[self.aim])
        if self.aim == "c_norm":
            return 0.0 if math.isnan(value) else value
        return -min(excess("d_crit", value, self.limits.d_crit), 10)

    @cached_property
    def quiet(self) -> dict[str, float]:
        """The limits, and those on each level of priority."""
        levels = {}
        if self._whole and self.scenario.priorities > 1:
            scale = self.limits.d_crit / self._card.metrics.interval("d_crit")[0]
            keys = (f"d_crit_{level + 1}" for level in range(self.scenario.priorities))
            levels = {key: scale * self._card.metrics.interval(key)[0] for key in keys}
        return dict(self.limits) | levels

    @cached_property
    def live(self) -> dict[str, float]:
        """Under live traffic, each limit moves as the reference's own figure does."""
        scenario = self.scenario
        if not self._whole or not differs_live(scenario):
            return {}
        assert self._card.standard is not None
        quiet = limits_of(self._card.metrics, scenario.theta, self.aim)
        live = limits_of(self._card.standard.live, scenario.theta, self.aim)
        moved = {
            key: eased(key, limit * live[key].value / quiet[key].value, LIVE_SLACK)
            for key, limit in self.limits
            if key in quiet and quiet[key].value > 0
        }
        return {key: limit for key, limit in moved.items() if 0 < limit < math.inf}

    @cached_property
    def conduct(self) -> dict[str, float]:
        if not self._whole:
            return {}
        limits = {key: limit.value for key, limit in self._card.conduct_limits.items()}
        limits["wait_tail"] *= max(self.limits.access_delay / self._card.metrics.access_delay, 1)
        return {key: limit for key, limit in limits.items() if 0 < limit < math.inf}

    def quietly(self, trial: Trial) -> Standing:
        """How a policy stands to the quiet limits alone."""
        metrics = trial.quiet
        return Standing(metrics, _missed(metrics, self.quiet), self.merit(metrics.figures()))

    def assess(self, trial: Trial) -> Standing:
        """The one meaning of being inside the limits: this misses none, be it quiet, live or of
        conduct. The last two are measured only for a policy that meets the first."""
        quiet = self.quietly(trial)
        if quiet.missed or not self._whole:
            return quiet
        ahead, limits = quiet.metrics.c_norm > self._card.metrics.c_norm, dict(self.live)
        if limits and ahead and self._card.standard:  # a lead must last
            limits.setdefault("c_norm", self._card.standard.live.interval("c_norm")[1])
        live = _missed(trial.live(), limits) if limits else {}
        missed = {f"live {key}": value for key, value in live.items()}
        held = {k: Estimate.exactly(x) for k, x in self.conduct.items() if ahead or k != "c_early"}
        if loss := misconduct(trial.conduct, held):
            for key in (*loss.breaks, *loss.unclear):
                ends = trial.conduct[key].low, trial.conduct[key].high
                missed[key] = min(excess(key, end, self.conduct[key]) for end in ends)
        return replace(quiet, missed=missed)

    @property
    def _whole(self) -> bool:
        return self.limits.jain_short is not None

    @cached_property
    def _card(self) -> Scorecard:
        return scorecard_for(self.scenario)


def rank(standings: Sequence[Standing]) -> tuple[int, float]:
    """Higher is better: inside in more scenarios, then by merit less what is missed."""
    worth = sum(
        one.merit - sum(min(max(value, 0), 10) + _LEAST_MISS for value in one.missed.values())
        for one in standings
    )
    return sum(not one.missed for one in standings), worth


def _missed(metrics: Metrics, limits: Mapping[str, float]) -> dict[str, float]:
    broken = (key for key in limits if not keeps(key, estimate_of(metrics, key), limits[key]))
    return {key: excess(key, worse_end(metrics, key), limits[key]) for key in broken}
