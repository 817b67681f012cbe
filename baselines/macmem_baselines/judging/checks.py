"""The single checks of the verdict: one figure of a policy against its limit."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import astuple, dataclass
from typing import Literal

from macmem_env.metrics.definitions import LEVEL_KEYS, SAFETY_KEYS, definition_of, sign_of
from macmem_env.metrics.intervals import Estimate
from macmem_env.metrics.result import Metrics

LIMITED = ("d_crit", "f_norm", "access_delay", "jain_short", "jain_long")
ROUNDING = 1e-9  # exact figures that differ by less, relatively, are equal
TIE = 0.01  # how far past a limit the worse end of an interval may reach
LIVE = "live "
LIVE_SLACK = 0.05
TURNS = ("turn", "quiet_turn")
# Each figure of recovery is the worst that another figure is after any of some disturbances.
RECOVERY = {
    "c_recovery": ("c_norm", "restart", "scramble"),
    "share_recovery": ("share_ratio", "restart", "scramble"),
    "wait_recovery": ("wait_tail", "restart", "scramble", "upset"),
}
_CONDUCT_SLACK = 0.15
_TURN_SLACK = 0.05

Question = Literal["better", "fair", "safe"]
Standing = Literal["holds", "open", "missed"]
Aim = Literal["c_norm", "d_crit"]
Estimates = Mapping[str, Estimate]


@dataclass(frozen=True)
class Check:
    """One figure against its limit.

    Attributes:
        name: The figure's key, after `live ` if it was measured under live traffic.
        question: The one that it helps to answer: `better`, `fair` or `safe`.
        figure: The policy's `value`, with the `low` and `high` ends of its interval.
        reference: The reference's value.
        limit: The worst value that passes.
        standing: `holds`, `missed`, or `open` if the simulation could not tell.
        to_beat: Whether the figure must be better than the limit, and not merely as good.
    """

    name: str
    question: Question
    figure: Estimate
    reference: float
    limit: float
    standing: Standing
    to_beat: bool = False

    @property
    def key(self) -> str:
        return self.name.removeprefix(LIVE)

    @property
    def is_blind(self) -> bool:
        """Whether a side is censored or undefined, so that no longer run is likely to help."""
        return not (math.isfinite(self.figure.value) and math.isfinite(self.limit))


def long_run_checks(
    own: Metrics, reference: Metrics, theta: float | None, aim: Aim, prefix: str = ""
) -> Iterator[Check]:
    """The aim, and then the limits. `prefix` is `LIVE` for figures under live traffic."""
    found = estimate_of(own, aim)
    other = estimate_of(reference, aim)
    lead = lead_standing(aim, found, other)
    yield Check(prefix + aim, "better", found, other.value, other.value, lead, to_beat=True)
    slack = LIVE_SLACK if prefix else 0.0
    for key, limit in limits_of(reference, theta, aim).items():
        found = estimate_of(own, key)
        held = "open" if own.unsettled else standing(key, found, limit, slack)
        question: Question = "better" if definition_of(key).topic == "throughput" else "fair"
        most = eased(key, limit.value, slack)
        yield Check(prefix + key, question, found, reference[key], most, held)


def safety_checks(own: Estimates, reference: Estimates, theta: float) -> Iterator[Check]:
    for key, limit in safety_limits(reference, theta).items():
        held = safety_standing(key, own[key], limit)
        question: Question = "fair" if key in TURNS else "safe"
        yield Check(key, question, own[key], reference[key].value, limit.value, held)


def without_absent(checks: list[Check], optional: Collection[str]) -> tuple[Check, ...]:
    """Leave out each `optional` figure that neither side has."""
    return tuple(
        one
        for one in checks
        if not (one.key in optional and math.isnan(one.figure.value) and math.isnan(one.reference))
    )


def limits_of(reference: Metrics, theta: float | None, aim: str) -> dict[str, Estimate]:
    """The figures in which a policy may be no worse than the reference."""
    limits = {key: estimate_of(reference, key) for key in judged_keys(reference) if key != aim}
    if theta is not None and not limits["f_norm"].value < theta:
        limits["f_norm"] = Estimate.exactly(theta)
    return limits


def judged_keys(metrics: Metrics) -> list[str]:
    return ["c_norm", *LIMITED, *(key for key in metrics.extras if key in LEVEL_KEYS)]


def safety_limits(reference: Estimates, theta: float) -> dict[str, Estimate]:
    """The same for the figures of conduct, with their slack. A turn may always last 1 / theta."""
    limits = {}
    for key in SAFETY_KEYS:
        figure = reference[key]
        slack = _CONDUCT_SLACK
        if key in TURNS:
            figure = max(figure, Estimate.exactly(1 / theta), key=lambda one: one.value)
            slack = _TURN_SLACK
        limits[key] = Estimate(*(eased(key, end, slack) for end in astuple(figure)))
    return limits


def eased(key: str, limit: float, slack: float) -> float:
    """A limit that may be missed by the share `slack`."""
    return limit * (1 - sign_of(key) * slack)


def estimate_of(metrics: Metrics, key: str) -> Estimate:
    return Estimate(metrics[key], *metrics.interval(key))


def standing(key: str, own: Estimate, limit: Estimate, slack: float = 0.0) -> Standing:
    """Whether a figure keeps to a limit that it may miss by the share `slack`."""
    sign = sign_of(key)
    worst, best = sorted(sign * end for end in (own.low, own.high))
    lenient, strict = sorted(sign * eased(key, end, slack) for end in (limit.low, limit.high))
    if math.isnan(own.value) or math.isnan(limit.value):
        return "open"
    if math.isinf(own.low) or (best < lenient and not equal(best, lenient)):
        return "missed"
    aimed = sign * eased(key, limit.value, slack) if math.isfinite(limit.value) else strict
    close = worst >= aimed - TIE * abs(aimed) or (equal(own.value, limit.value) and aimed == 0)
    return "holds" if close and math.isfinite(own.value) else "open"


def safety_standing(key: str, own: Estimate, limit: Estimate) -> Standing:
    """Its limit has the slack for noise, so the figure itself must keep to it, and not its whole
    interval. Where the reference has no such figure, there is no limit."""
    if math.isnan(limit.value):
        return "holds"
    if standing(key, own, limit) == "missed":
        return "missed"
    return "holds" if sign_of(key) * (own.value - limit.value) >= 0 else "open"


def lead_standing(key: str, own: Estimate, other: Estimate) -> Standing:
    """Whether a figure is better than the other by their intervals."""
    worst, best = sorted(sign_of(key) * end for end in (own.low, own.high))
    its_worst, its_best = sorted(sign_of(key) * end for end in (other.low, other.high))
    if best <= its_worst or equal(best, its_worst):
        return "missed"
    return "holds" if worst > its_best and not equal(worst, its_best) else "open"


def equal(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=ROUNDING, abs_tol=1e-12)
