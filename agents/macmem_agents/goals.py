"""What a run optimises in one scenario, and how a policy is assessed against that."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from macmem_agents.limits import Limits, excess, meets_limit, scorecard_for, worse_end
from macmem_baselines.durations import typical_durations
from macmem_baselines.judging.checks import LIVE
from macmem_baselines.judging.criteria import Criteria
from macmem_baselines.judging.limits import LIVE_SLACK, long_run_limits, safety_limits
from macmem_baselines.judging.scorecard import CONTENDER_EFFORT, SECOND_LOOK_EFFORT, Scorecard
from macmem_baselines.judging.shares import share_checks
from macmem_baselines.judging.standings import (
    estimate_of,
    lead_standing,
    safety_standing,
    with_slack,
)
from macmem_baselines.judging.trial import Trial, differs_live
from macmem_env.metrics.definitions import LEVEL_KEYS
from macmem_env.metrics.intervals import Estimate
from macmem_env.metrics.result import Metrics
from macmem_env.metrics.units import access_key, delay_key, throughput_key
from macmem_env.scenarios.model import Scenario

_MAX_EXCESS = 10  # so that a jam, whose excess is infinite, can still be ranked
_MISS_PENALTY = 0.02  # for each missed limit, so that a near miss ranks below a policy inside

_MIN_DELAY_IN_SLOTS = 0.1  # to which a limit in time is converted

# The safety metrics that need no live traffic: the key in a quiet measurement, and in the verdict.
_QUIET_SAFETY_KEYS = {"turn": "quiet_turn", "delay_tail": "delay_tail"}


@dataclass(frozen=True)
class Assessment:
    """How a policy does against one goal.

    Attributes:
        metrics: Its quiet metrics.
        missed: The excess over each limit that it misses, by the name of the check.
        objective_value: The value of the goal's objective, where higher is better.
    """

    metrics: Metrics
    missed: dict[str, float]
    objective_value: float


@dataclass(frozen=True)
class Goal:
    """A constrained problem: optimise the metric `aim` in a scenario, within limits.

    The user's `limits` are on quiet metrics. Those on live metrics and on safety follow from
    them, in proportion to the metrics of the reference.

    Attributes:
        scenario: Where the policy is judged.
        limits: What it must keep to.
        fixed_aim: The aim, if it is not to follow from those two.
    """

    scenario: Scenario
    limits: Limits
    fixed_aim: str | None = None

    @cached_property
    def aim(self) -> str:
        """The key of the metric to optimise, which is usually the verdict's aim.

        `min_c_norm` turns the paper's problem round: it asks for the lowest critical delay at that
        throughput. A limit on `c_norm` in the scenario's field `limits` is a mere limit.
        """
        if self.fixed_aim:
            return self.fixed_aim
        criteria = self._criteria
        if self.limits.c_norm and self.scenario.aim is None and "c_norm" not in criteria.given:
            return "d_crit" if self.limits.d_crit else delay_key(self.scenario)
        return criteria.aim

    @property
    def aims_at_delay(self) -> bool:
        return self.aim in ("d_crit", "d_crit_time")

    def sign(self, key: str) -> int:
        """+1 if a higher value of the metric is better, and -1 if a lower one is."""
        return self._criteria.sign(key)

    def objective_value(self, metrics: Mapping[str, float]) -> float:
        """The metric `aim` as a finite number to maximise, in which 0.01 is about one percent."""
        value = float(metrics[self.aim])
        if self.aim in ("c_norm", "throughput"):
            return 0.0 if math.isnan(value) else value
        shortfall = excess(self.sign(self.aim), value, self._usual_value_of_aim)
        return -min(max(shortfall, -_MAX_EXCESS), _MAX_EXCESS)

    @cached_property
    def most_delay(self) -> float:
        """The slots that a critical message may lose on average. Without a limit, it is infinite.

        A limit in time allows for half a packet, in which the message arose, and for collisions.
        """
        time_limit = dict(self.limits).get("d_crit_time")
        if self.limits.d_crit or time_limit is None:
            return self.limits.d_crit or math.inf
        durations = typical_durations(self.scenario)
        assert durations is not None
        slots = (time_limit - durations.success / 2) / durations.collision
        return max(slots, _MIN_DELAY_IN_SLOTS)

    @property
    def c_norm_to_reach(self) -> float:
        """The reference's throughput, or the limit on it where the aim is another."""
        return self.limits.c_norm or self._reference.c_norm

    @cached_property
    def quiet_limits(self) -> dict[str, float]:
        """The user's limits, and one on the delay of each level of priority that occurs."""
        limits = dict(self.limits)
        if not (self._needs_full_verdict and self.scenario.priorities > 1):
            return limits

        scale = self._delay_easing()
        for key in LEVEL_KEYS[: self.scenario.priorities]:
            limit = scale * self._reference.interval(key)[0]
            if math.isfinite(limit):
                limits.setdefault(key, limit)
        return limits

    @cached_property
    def live_limits(self) -> dict[str, float]:
        """The limits under live traffic. Each moves as the reference's own metric does, unless it
        is one of the scenario's own."""
        if not self._needs_full_verdict or not differs_live(self.scenario):
            return {}

        criteria = self._criteria
        quiet_limits = long_run_limits(criteria, self._reference)
        live_limits = long_run_limits(criteria, self._scorecard.reference_live)

        limits = {}
        for key, limit in self.limits:
            if key == "d_max" or (key == self.aim and key not in criteria.given):
                continue
            quiet = quiet_limits.get(key) or estimate_of(self._reference, key)
            live = live_limits.get(key) or estimate_of(self._scorecard.reference_live, key)
            if quiet.value > 0:
                scaled = Estimate.exactly(limit * live.value / quiet.value)
                limits[key] = with_slack(self.sign(key), scaled, LIVE_SLACK).value
        return _positive_and_finite(limits)

    @cached_property
    def safety_limits(self) -> dict[str, float]:
        """The limits on the safety metrics, over the reference's own window."""
        return self._safety_limits_over(window=0) if self._needs_full_verdict else {}

    @property
    def quiet_safety_limits(self) -> dict[str, float]:
        """The safety limits that a search can check without live traffic, by their keys there."""
        return {
            quiet_key: self.safety_limits[key]
            for quiet_key, key in _QUIET_SAFETY_KEYS.items()
            if key in self.safety_limits
        }

    def assess_quiet(self, trial: Trial) -> Assessment:
        """Assess a policy against the quiet limits alone."""
        metrics = trial.quiet
        missed = self._missed_limits(metrics, self.quiet_limits)
        if self._needs_full_verdict:
            for check in share_checks(self._criteria, metrics, self._reference):
                if check.standing != "holds":
                    missed[check.name] = excess(1, check.figure.value, check.limit)
        return Assessment(metrics, missed, self.objective_value(metrics.figures()))

    def assess(self, trial: Trial, *, closely: bool = True) -> Assessment:
        """Assess a policy against all limits. It is "inside the limits" if this misses none.

        The live and the safety metrics are measured only if it meets the quiet limits. With
        `closely`, safety is simulated for as long as in the verdict, and otherwise for as long as
        the trial's effort says.
        """
        assessment = self.assess_quiet(trial)
        if assessment.missed or not self._needs_full_verdict:
            return assessment

        is_ahead = self.is_ahead(assessment.metrics)
        missed_live = self._missed_live_limits(trial, is_ahead=is_ahead)

        efforts = [CONTENDER_EFFORT if closely else trial.effort]
        if not missed_live:
            efforts.append(SECOND_LOOK_EFFORT)
        missed_safety = self._missed_safety_limits(trial, efforts, is_ahead=is_ahead)
        return replace(assessment, missed=missed_live | missed_safety)

    def is_ahead(self, metrics: Metrics) -> bool:
        """Whether it leads the reference: in the aim or, if that is the delay, in throughput."""
        key = self._lead_key
        return self.sign(key) * (metrics[key] - self._reference[key]) > 0

    def is_won(self, assessment: Assessment) -> bool:
        """Whether a policy is inside the limits, and also clearly ahead of the reference."""
        estimate = estimate_of(assessment.metrics, self.aim)
        reference = estimate_of(self._reference, self.aim)
        is_clear_lead = lead_standing(self.sign(self.aim), estimate, reference) == "holds"
        return is_clear_lead and not assessment.missed

    def _missed_limits(self, metrics: Metrics, limits: Mapping[str, float]) -> dict[str, float]:
        """The excess over each limit that the metrics do not meet."""
        missed = {}
        for key, limit in limits.items():
            sign = self.sign(key)
            if not meets_limit(metrics, key, sign, limit):
                missed[key] = excess(sign, worse_end(metrics, key, sign), limit)
        return missed

    def _missed_live_limits(self, trial: Trial, *, is_ahead: bool) -> dict[str, float]:
        limits = dict(self.live_limits)
        if not limits:
            return {}
        if is_ahead:  # then it must stay ahead under live traffic
            key = self._lead_key
            low, high = self._scorecard.reference_live.interval(key)
            limits.setdefault(key, high if self.sign(key) > 0 else low)
        missed = self._missed_limits(trial.live(), limits)
        return {LIVE + key: value for key, value in missed.items()}

    def _missed_safety_limits(
        self, trial: Trial, efforts: Sequence[float], *, is_ahead: bool
    ) -> dict[str, float]:
        """If a metric is too close to call, safety is measured again with the next effort."""
        limits = self._safety_limits_over(trial.window)
        if not is_ahead:  # then it need not start as well, and need only recover its own rate
            adjustable = limits.keys() - self._criteria.given.keys()
            if "c_early" in adjustable:
                del limits["c_early"]
            if "c_recovery" in adjustable:
                key = throughput_key(self.scenario)
                limits["c_recovery"] *= min(trial.quiet[key] / self._reference[key], 1)

        for effort in efforts:
            estimates = trial.safety(effort)
            outcomes = {
                key: safety_standing(self.sign(key), estimates[key], Estimate.exactly(limit))
                for key, limit in limits.items()
            }
            is_decided = "missed" in outcomes.values() or "open" not in outcomes.values()
            if is_decided:
                break
        return {
            key: excess(self.sign(key), estimates[key].value, limit)
            for key, limit in limits.items()
            if outcomes[key] != "holds"
        }

    def _safety_limits_over(self, window: int) -> dict[str, float]:
        """The safety limits for shares over `window` slots, or over the reference's window if 0."""
        # Each tail may grow as much as the limit on its mean was raised.
        means = {
            delay_key(self.scenario): self._limit_on_mean("d_crit", delay_key(self.scenario)),
            access_key(self.scenario): self._limit_on_mean(
                "access_delay", access_key(self.scenario)
            ),
        }
        criteria = replace(self._criteria, given={**self._criteria.given, **means})
        limits = safety_limits(criteria, self._scorecard.reference_safety(window), self._reference)
        return _positive_and_finite({key: limit.value for key, limit in limits.items()})

    def _limit_on_mean(self, key_in_slots: str, key: str) -> float:
        """The limit on a mean delay `key`, which may follow from that on its namesake in slots."""
        limits = dict(self.limits)
        if key in limits:
            return limits[key]
        if key == self.aim:  # in which it must beat the reference
            return self._reference[key]
        if key_in_slots in limits and self._reference[key_in_slots] > 0:
            return self._reference[key] * limits[key_in_slots] / self._reference[key_in_slots]
        return math.inf

    def _delay_easing(self) -> float:
        """The limit on the critical delay, as a multiple of the reference's."""
        key = delay_key(self.scenario)
        least_delay, _ = self._reference.interval(key)
        return self._limit_on_mean("d_crit", key) / least_delay if least_delay > 0 else math.inf

    @cached_property
    def _usual_value_of_aim(self) -> float:
        """What the objective compares the aim with: its limit, or else the reference's value."""
        value = dict(self.limits).get(self.aim) or self._reference[self.aim]
        return value if math.isfinite(value) else 1.0

    @property
    def _lead_key(self) -> str:
        return throughput_key(self.scenario) if self.aims_at_delay else self.aim

    @cached_property
    def _needs_full_verdict(self) -> bool:
        """Whether live traffic and safety count too.

        They do unless the user has taken the verdict's limit on `jain_short` out of the `Limits`,
        which poses a problem in the quiet metrics alone, as the paper does.
        """
        criteria = self._criteria
        reference_sets_it = "jain_short" in criteria.limited and "jain_short" not in criteria.given
        return self.limits.jain_short is not None or not reference_sets_it

    @property
    def _criteria(self) -> Criteria:
        return self._scorecard.criteria

    @property
    def _reference(self) -> Metrics:
        return self._scorecard.reference_metrics

    @cached_property
    def _scorecard(self) -> Scorecard:
        """The scorecard that holds the reference's metrics."""
        return scorecard_for(self.scenario)


def rank(assessments: Sequence[Assessment]) -> tuple[int, float]:
    """A sort key for a policy with an assessment in each scenario, where higher is better.

    First comes the number of scenarios in which it is inside the limits, and then the objective
    less a penalty for each missed limit.
    """
    n_inside = sum(not assessment.missed for assessment in assessments)
    score = sum(assessment.objective_value - _penalty(assessment) for assessment in assessments)
    return n_inside, score


def _penalty(assessment: Assessment) -> float:
    excesses = assessment.missed.values()
    return sum(min(max(value, 0), _MAX_EXCESS) + _MISS_PENALTY for value in excesses)


def _positive_and_finite(limits: Mapping[str, float]) -> dict[str, float]:
    return {key: limit for key, limit in limits.items() if 0 < limit < math.inf}
