"""What it takes to beat the paper."""

import math
from dataclasses import dataclass

from macmem_env import Metrics

# Each limited metric, with +1 if more is better.
LIMITED = {"d_crit": -1, "f_norm": 1, "access_delay": -1}
ROUNDING = 1e-9  # exact figures that differ by less, relatively, are equal


@dataclass(frozen=True)
class Verdict:
    """`breaks` names the limits that are clearly missed, and `unclear` the comparisons that the
    intervals leave open."""

    beats_paper: bool
    text: str
    breaks: tuple[str, ...] = ()
    unclear: tuple[str, ...] = ()


def judge(metrics: Metrics, reference: Metrics) -> Verdict:
    """Compare with `reference`, the metrics of `enhanced` in the same scenario.

    Beating it takes a higher `c_norm`, with `d_crit` and `access_delay` no higher and `f_norm`
    no lower. Simulated figures, on either side, must clear each other by their intervals.
    """
    leads = {key: _lead(metrics, reference, key, sign) for key, sign in LIMITED.items()}
    breaks = tuple(key for key, (_, most) in leads.items() if not most >= 0)
    unclear = tuple(key for key, (least, most) in leads.items() if most >= 0 and not least >= 0)
    least, most = _lead(metrics, reference, "c_norm", 1)
    if breaks:
        return Verdict(False, f"breaks {', '.join(breaks)}", breaks, unclear)
    if not most > 0:
        return Verdict(False, "same c_norm" if most == 0 else "lower c_norm", unclear=unclear)
    if not least > 0:
        unclear = ("c_norm", *unclear)
    if unclear:
        return Verdict(False, f"too close to call: {', '.join(unclear)}", unclear=unclear)
    return Verdict(True, "beats the paper")


def _lead(metrics: Metrics, reference: Metrics, key: str, sign: int) -> tuple[float, float]:
    """The least and the most by which `metrics` can be better in `key`."""
    if math.isinf(metrics[key]):
        return -math.inf, -math.inf
    own, other = (sorted(sign * x for x in side.interval(key)) for side in (metrics, reference))
    least, most = (
        0.0 if math.isclose(a, b, rel_tol=ROUNDING, abs_tol=1e-12) else a - b
        for a, b in ((own[0], other[1]), (own[1], other[0]))
    )
    return least, most
