"""The single checks of the verdict: one metric of a policy against its limit.

Values are estimates with 95% intervals, so a check has one of three standings: it `holds`, it is
`missed`, or the simulation leaves it `open`.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

from macmem_env.metrics.definitions import LEVEL_KEYS, SAFETY_KEYS, definition_of, sign_of
from macmem_env.metrics.intervals import Estimate
from macmem_env.metrics.result import Metrics

Question = Literal["better", "fair", "safe"]
CheckStanding = Literal["holds", "open", "missed"]
Aim = Literal["c_norm", "d_crit"]  # the metric in which a policy must beat the reference
Estimates = Mapping[str, Estimate]

PAPER_AIM: Aim = "c_norm"
LIVE = "live "  # begins the name of a check under live traffic

# The long-run metrics, besides `c_norm`, in which a policy may be no worse than the reference.
LIMITED_KEYS = ("d_crit", "f_norm", "access_delay", "jain_short", "jain_long")
# The safety metrics that answer the question of fairness. They have less slack than the others.
TURN_KEYS = ("turn", "quiet_turn")

# The shares by which a policy may be worse than the reference.
LIVE_SLACK = 0.05
_SAFETY_SLACK = 0.15
_TURN_SLACK = 0.05

ROUNDING = 1e-9  # exact metrics that differ by less, relatively, are equal
_MAX_OVERSHOOT = 0.01  # how far past a limit, relatively, the worse end of an interval may reach


@dataclass(frozen=True)
class Check:
    """One metric against its limit.

    Attributes:
        name: The metric's key, after `live ` if it was measured under live traffic.
        question: The one that it helps to answer: `better`, `fair` or `safe`.
        figure: The policy's `value`, with the `low` and `high` ends of its interval.
        reference: The reference's value.
        limit: The worst value that passes.
        standing: `holds`, `missed`, or `open` if the simulation could not tell.
        to_beat: Whether the metric must be better than the limit, and not merely as good.
    """

    name: str
    question: Question
    figure: Estimate
    reference: float
    limit: float
    standing: CheckStanding
    to_beat: bool = False

    @property
    def key(self) -> str:
        return self.name.removeprefix(LIVE)

    @property
    def is_live(self) -> bool:
        return self.name.startswith(LIVE)

    @property
    def is_undecidable(self) -> bool:
        """Whether a side is censored or undefined, so that simulating longer would hardly help."""
        return not (math.isfinite(self.figure.value) and math.isfinite(self.limit))


def long_run_checks(
    metrics: Metrics, reference: Metrics, theta: float | None, aim: Aim, *, live: bool = False
) -> Iterator[Check]:
    """The check of the aim, and then those of the limits, for quiet or for `live` metrics."""
    prefix = LIVE if live else ""
    slack = LIVE_SLACK if live else 0.0

    estimate = estimate_of(metrics, aim)
    yield Check(
        name=prefix + aim,
        question="better",
        figure=estimate,
        reference=reference[aim],
        limit=reference[aim],
        standing=lead_standing(aim, estimate, estimate_of(reference, aim)),
        to_beat=True,
    )

    for key, limit in limits_of(reference, theta, aim).items():
        estimate = estimate_of(metrics, key)
        yield Check(
            name=prefix + key,
            question="better" if definition_of(key).topic == "throughput" else "fair",
            figure=estimate,
            reference=reference[key],
            limit=limit_with_slack(key, limit.value, slack),
            standing="open" if metrics.unsettled else standing(key, estimate, limit, slack),
        )


def safety_checks(safety: Estimates, reference: Estimates, theta: float) -> Iterator[Check]:
    """A check of each of a policy's safety metrics."""
    for key, limit in safety_limits(reference, theta).items():
        yield Check(
            name=key,
            question="fair" if key in TURN_KEYS else "safe",
            figure=safety[key],
            reference=reference[key].value,
            limit=limit.value,
            standing=safety_standing(key, safety[key], limit),
        )


def without_absent(checks: list[Check], optional_keys: Collection[str]) -> tuple[Check, ...]:
    """Leave out each optional metric that neither the policy nor the reference has."""

    def is_absent(check: Check) -> bool:
        is_undefined = math.isnan(check.figure.value) and math.isnan(check.reference)
        return is_undefined and check.key in optional_keys

    return tuple(check for check in checks if not is_absent(check))


def judged_keys(metrics: Metrics) -> list[str]:
    """The long-run metrics that the verdict judges, with the delay of each level if it has any."""
    level_keys = [key for key in metrics.extras if key in LEVEL_KEYS]
    return ["c_norm", *LIMITED_KEYS, *level_keys]


def limits_of(reference: Metrics, theta: float | None, aim: str) -> dict[str, Estimate]:
    """The long-run limits: the reference's values, except that `f_norm` need not exceed theta."""
    limits = {key: estimate_of(reference, key) for key in judged_keys(reference) if key != aim}
    if theta is not None and not limits["f_norm"].value < theta:  # also if it is undefined
        limits["f_norm"] = Estimate.exactly(theta)
    return limits


def safety_limits(reference: Estimates, theta: float) -> dict[str, Estimate]:
    """The limits on the safety metrics, slack included. A turn may always last 1 / theta slots."""
    limits = {}
    for key in SAFETY_KEYS:
        limit = reference[key]
        slack = _SAFETY_SLACK
        if key in TURN_KEYS:
            slack = _TURN_SLACK
            if limit.value < 1 / theta:
                limit = Estimate.exactly(1 / theta)
        limits[key] = _estimate_with_slack(key, limit, slack)
    return limits


def limit_with_slack(key: str, limit: float, slack: float) -> float:
    """Move a limit towards the worse values of its metric, by the share `slack`."""
    return limit * (1 - sign_of(key) * slack)


def estimate_of(metrics: Metrics, key: str) -> Estimate:
    low, high = metrics.interval(key)
    return Estimate(metrics[key], low, high)


def standing(key: str, estimate: Estimate, limit: Estimate, slack: float = 0.0) -> CheckStanding:
    """Whether a metric keeps to a limit, which it may miss by the share `slack`.

    It is missed if the two intervals are apart, and holds if nearly all of its interval is inside.
    """
    if math.isnan(estimate.value) or math.isnan(limit.value):
        return "open"

    eased_limit = _estimate_with_slack(key, limit, slack)
    worst, best = _signed_interval(key, estimate)
    most_lenient, strictest = _signed_interval(key, eased_limit)
    if math.isinf(estimate.low) or _is_clearly_above(most_lenient, best):
        return "missed"
    if not math.isfinite(estimate.value):
        return "open"

    # A censored limit has no finite value, and so counts by the strict end of its interval.
    threshold = sign_of(key) * eased_limit.value if math.isfinite(limit.value) else strictest
    is_inside = worst >= threshold - _MAX_OVERSHOOT * abs(threshold)
    both_are_zero = threshold == 0 and nearly_equal(estimate.value, limit.value)
    return "holds" if is_inside or both_are_zero else "open"


def safety_standing(key: str, estimate: Estimate, limit: Estimate) -> CheckStanding:
    """Whether a safety metric keeps to its limit.

    That limit has slack for noise, so only the value must be inside, and not its whole interval.
    Where the reference has no such metric, there is no limit.
    """
    if math.isnan(limit.value):
        return "holds"
    if standing(key, estimate, limit) == "missed":
        return "missed"
    return "holds" if sign_of(key) * (estimate.value - limit.value) >= 0 else "open"


def lead_standing(key: str, estimate: Estimate, reference: Estimate) -> CheckStanding:
    """Whether a metric is better than the reference's, by the whole of their intervals."""
    worst, best = _signed_interval(key, estimate)
    reference_worst, reference_best = _signed_interval(key, reference)
    if best <= reference_worst or nearly_equal(best, reference_worst):
        return "missed"
    return "holds" if _is_clearly_above(worst, reference_best) else "open"


def nearly_equal(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=ROUNDING, abs_tol=1e-12)


def _is_clearly_above(a: float, b: float) -> bool:
    return a > b and not nearly_equal(a, b)


def _signed_interval(key: str, estimate: Estimate) -> list[float]:
    """The worse and the better end of an interval, with the sign that makes higher better."""
    sign = sign_of(key)
    return sorted([sign * estimate.low, sign * estimate.high])


def _estimate_with_slack(key: str, limit: Estimate, slack: float) -> Estimate:
    return Estimate(
        value=limit_with_slack(key, limit.value, slack),
        low=limit_with_slack(key, limit.low, slack),
        high=limit_with_slack(key, limit.high, slack),
    )
