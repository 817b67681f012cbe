"""What a run strives for in one scenario: its limits, and the rest of the scorecard."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from macmem_agents.limits import Limits, excess, keeps, scorecard_for, worse_end
from macmem_baselines.judging.checks import (
    LIVE_SLACK,
    eased,
    estimate_of,
    lead_standing,
    limits_of,
    safety_limits,
    safety_standing,
)
from macmem_baselines.judging.scorecard import CONTENDER_EFFORT, SECOND_LOOK, Scorecard
from macmem_baselines.judging.trial import Trial, differs_live
from macmem_env.metrics.intervals import Estimate
from macmem_env.metrics.result import Metrics
from macmem_env.scenarios.model import Scenario

_LEAST_MISS = 0.02  # so that a near miss still ranks below a policy that is inside
_MEANS = {"wait_tail": "access_delay", "wait_recovery": "access_delay", "delay_tail": "d_crit"}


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
        return -min(excess("d_crit", value, self.limits.most_delay), 10)

    @cached_property
    def quiet(self) -> dict[str, float]:
        """The limits, and those on each level of priority that occurs."""
        levels = {}
        if self._whole and self.limits.d_crit and self.scenario.priorities > 1:
            scale = self.limits.d_crit / self._card.metrics.interval("d_crit")[0]
            keys = (f"d_crit_{level + 1}" for level in range(self.scenario.priorities))
            levels = {key: scale * self._card.metrics.interval(key)[0] for key in keys}
        return dict(self.limits) | {key: x for key, x in levels.items() if not math.isnan(x)}

    @cached_property
    def live(self) -> dict[str, float]:
        """Under live traffic, each limit moves as the reference's own figure does."""
        scenario = self.scenario
        if not self._whole or not differs_live(scenario):
            return {}
        quiet = limits_of(self._card.metrics, scenario.theta, self.aim)
        live = limits_of(self._card.live, scenario.theta, self.aim)
        moved = {
            key: eased(key, limit * live[key].value / quiet[key].value, LIVE_SLACK)
            for key, limit in self.limits
            if key in quiet and quiet[key].value > 0
        }
        return {key: limit for key, limit in moved.items() if 0 < limit < math.inf}

    @cached_property
    def conduct(self) -> dict[str, float]:
        return self._conduct_over(0) if self._whole else {}

    @property
    def quiet_safety(self) -> dict[str, float]:
        """Those of these that a search can measure without live traffic, by their keys there."""
        names = {"turn": "quiet_turn", "delay_tail": "delay_tail"}
        return {key: self.conduct[name] for key, name in names.items() if name in self.conduct}

    def quietly(self, trial: Trial) -> Standing:
        """How a policy stands to the quiet limits alone."""
        metrics = trial.quiet
        return Standing(metrics, _missed(metrics, self.quiet), self.merit(metrics.figures()))

    def assess(self, trial: Trial, closely: bool = True) -> Standing:
        """The one meaning of being inside the limits: this misses none, be it quiet, live or of
        conduct. The last two are measured only for a policy that meets the first. Conduct is
        watched `closely`, as in the verdict, or else as long as the trial's effort says."""
        quiet = self.quietly(trial)
        if quiet.missed or not self._whole:
            return quiet
        ahead = self.is_ahead(quiet.metrics)
        limits = dict(self.live)
        if limits and ahead:  # a lead must last
            limits.setdefault("c_norm", self._card.live.interval("c_norm")[1])
        live = _missed(trial.live(), limits) if limits else {}
        missed = {f"live {key}": value for key, value in live.items()}
        first = CONTENDER_EFFORT if closely else trial.effort
        efforts = [first] if missed else [first, SECOND_LOOK]
        return replace(quiet, missed=missed | self._misconduct(trial, ahead, efforts))

    def is_ahead(self, metrics: Metrics) -> bool:
        """Of the reference, in `c_norm`."""
        return metrics.c_norm > self._card.metrics.c_norm

    @property
    def c_norm_to_reach(self) -> float:
        """The reference's, or the limit where the aim is a low delay."""
        return self._card.metrics.c_norm if self.limits.c_norm is None else self.limits.c_norm

    def is_won(self, standing: Standing) -> bool:
        """Whether a policy is inside the limits, and also clearly ahead of the reference."""
        own, other = (estimate_of(one, self.aim) for one in (standing.metrics, self._card.metrics))
        return lead_standing(self.aim, own, other) == "holds" and not standing.missed

    def _misconduct(self, trial: Trial, ahead: bool, efforts: Sequence[float]) -> dict[str, float]:
        """A figure that is too close to call is looked at again, with the next of the efforts."""
        held = self._conduct_over(trial.stretch)
        if not ahead:  # then it need not start as well, and need only recover its own c_norm
            held.pop("c_early", None)
            if "c_recovery" in held:
                held["c_recovery"] *= trial.quiet.c_norm / self._card.metrics.c_norm
        for effort in efforts:
            found = trial.conduct(effort)
            stands = {k: safety_standing(k, found[k], Estimate.exactly(x)) for k, x in held.items()}
            if "open" not in stands.values() or "missed" in stands.values():
                break
        return {k: excess(k, found[k].value, held[k]) for k in held if stands[k] != "holds"}

    def _conduct_over(self, stretch: int) -> dict[str, float]:
        """Each tail may grow as much as the limit on its mean was raised."""
        found = safety_limits(self._card.conduct(stretch), self.scenario.theta)
        limits = {key: limit.value for key, limit in found.items()}
        for tail, mean in _MEANS.items():
            if self._card.metrics[mean] > 0:
                most = getattr(self.limits, mean) or math.inf
                limits[tail] *= max(most / self._card.metrics[mean], 1)
        return {key: limit for key, limit in limits.items() if 0 < limit < math.inf}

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
