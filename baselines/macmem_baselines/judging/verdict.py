"""Comparing a policy's figures with the reference's."""

import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass
from typing import Literal

from macmem_env import Metrics
from macmem_env.measuring import Estimate

LIMITED = ("d_crit", "f_norm", "access_delay", "jain_short", "jain_long")
ROUNDING = 1e-9  # exact figures that differ by less, relatively, are equal
TIE = 0.01  # how far past a limit the worse end of an interval may reach
LIVE_SLACK = 0.05
TURNS = ("turn", "quiet_turn")
CONDUCT_SLACK = dict.fromkeys(("c_early", "share_ratio", "wait_tail"), 0.15)
CONDUCT_SLACK |= dict.fromkeys(TURNS, 0.05)

Standing = Literal["holds", "open", "missed"]
Figures = Mapping[str, Estimate]
Kind = Literal[
    "wins", "ref", "breaks", "same", "lower", "higher", "close", "open", "central", "ids", "-"
]


@dataclass(frozen=True)
class Verdict:
    """How a policy stands to the reference.

    Attributes:
        beats_paper: Whether it beats the reference.
        text: The outcome in a few words, which name what was missed.
        breaks: The limits that are clearly missed. Those of live traffic begin with `live`.
        unclear: The comparisons that are left open, by intervals or by a censored figure.
        kind: The outcome as one fixed word: `wins`, `ref` for the reference, `breaks`, `same`,
            `lower` or `higher` in the aim, too `close` to call, left `open`, or else not judged:
            `central`, `ids` for a list of policies, and `-` without a reference.
    """

    beats_paper: bool
    text: str
    breaks: tuple[str, ...] = ()
    unclear: tuple[str, ...] = ()
    kind: Kind = "-"


def sign_of(key: str) -> int:
    """+1 if more of a figure is better, and -1 if less is."""
    return -1 if key.startswith("d_") or key in ("access_delay", "wait_tail", *TURNS) else 1


def judge(
    metrics: Metrics,
    reference: Metrics,
    *,
    live: Metrics | None = None,
    live_reference: Metrics | None = None,
    theta: float | None = None,
    aim: Literal["c_norm", "d_crit"] = "c_norm",
) -> Verdict:
    """Compare figures that you already have. `macmem_bench.compare` gives the full verdict.

    Args:
        metrics: The policy's figures.
        reference: Those of the reference in the same scenario.
        live: The policy's figures under live traffic. Without them, that part is not judged.
        live_reference: The reference's.
        theta: The scenario's. `f_norm` need be no higher than it, whatever the reference has.
        aim: The figure that must be better, while the others are no worse.
    """
    pairs = [("", metrics, reference, 0.0)]
    if live is not None and live_reference is not None and live is not metrics:
        pairs.append(("live ", live, live_reference, LIVE_SLACK))
    limits: dict[str, Standing] = {}
    leads: dict[str, Standing] = {}
    blind = []
    for prefix, own, other, slack in pairs:
        for key, limit in limits_of(other, theta, aim).items():
            if limits.get(key) != "missed":
                found = estimate_of(own, key)
                held = "open" if own.unsettled else standing(key, found, limit, slack)
                limits[prefix + key] = held
                if not all(math.isfinite(side.value) for side in (found, limit)):
                    blind.append(prefix + key)
        leads[prefix + aim] = _lead(aim, estimate_of(own, aim), estimate_of(other, aim))
    breaks, unclear = (tuple(k for k in limits if limits[k] == s) for s in ("missed", "open"))
    if breaks:
        return _breaking(breaks, unclear)
    if behind := [key for key in leads if leads[key] == "missed"]:
        same = _equal(metrics[aim], reference[aim]) and behind[0] == aim
        kind: Kind = "same" if same else "lower" if aim == "c_norm" else "higher"
        return Verdict(False, f"{kind} {behind[0]}", (), unclear, kind)
    unclear = (*(key for key in leads if leads[key] == "open"), *unclear)
    if any(own.unsettled for _, own, _, _ in pairs):
        return Verdict(False, "undecided: not settled", (), unclear, "open")
    if unknown := [key for key in unclear if key in blind]:
        return Verdict(False, f"undecided: {', '.join(unknown)}", (), unclear, "open")
    if unclear:
        return Verdict(False, f"too close to call: {', '.join(unclear)}", (), unclear, "close")
    return Verdict(True, "beats the paper", kind="wins")


def _breaking(breaks: tuple[str, ...], unclear: tuple[str, ...]) -> Verdict:
    return Verdict(False, f"breaks {', '.join(breaks)}", breaks, unclear, "breaks")


def limits_of(reference: Metrics, theta: float | None, aim: str) -> dict[str, Estimate]:
    """The figures in which a policy may be no worse than the reference."""
    levels = [key for key in reference.extras if key.startswith("d_crit_")]
    keys = (key for key in ("c_norm", *LIMITED, *levels) if key != aim)
    limits = {key: estimate_of(reference, key) for key in keys}
    if theta is not None and not limits["f_norm"].value < theta:
        limits["f_norm"] = Estimate.exactly(theta)
    return limits


def conduct_limits(reference: Figures, theta: float) -> dict[str, Estimate]:
    """The same for the figures of `conduct`, with their slack. A turn may always last 1 / theta."""
    shortest = Estimate.exactly(1 / theta)
    turns = {key: max(reference[key], shortest, key=lambda one: one.value) for key in TURNS}
    return {
        key: Estimate(*(eased(key, end, slack) for end in astuple({**reference, **turns}[key])))
        for key, slack in CONDUCT_SLACK.items()
    }


def misconduct(own: Figures, limits: Figures) -> Verdict | None:
    """The loss, if a figure of `conduct` clearly misses its limit, or lacks a value to meet it."""
    breaks = tuple(key for key in limits if standing(key, own[key], limits[key]) == "missed")
    unknown = tuple(k for k in limits if math.isnan(own[k].value) > math.isnan(limits[k].value))
    if breaks or not unknown:
        return _breaking(breaks, unknown) if breaks else None
    return Verdict(False, f"undecided: {', '.join(unknown)}", (), unknown, "open")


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
    if math.isinf(own.low) or (best < lenient and not _equal(best, lenient)):
        return "missed"
    aimed = sign * eased(key, limit.value, slack) if math.isfinite(limit.value) else strict
    close = worst >= aimed - TIE * abs(aimed) or (_equal(own.value, limit.value) and aimed == 0)
    return "holds" if close and math.isfinite(own.value) else "open"


def _lead(key: str, own: Estimate, other: Estimate) -> Standing:
    """Whether a figure is better than the other by their intervals."""
    worst, best = sorted(sign_of(key) * end for end in (own.low, own.high))
    its_worst, its_best = sorted(sign_of(key) * end for end in (other.low, other.high))
    if best <= its_worst or _equal(best, its_worst):
        return "missed"
    return "holds" if worst > its_best and not _equal(worst, its_best) else "open"


def _equal(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=ROUNDING, abs_tol=1e-12)
