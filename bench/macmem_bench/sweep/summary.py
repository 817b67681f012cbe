"""Means over seeds, with Student's t intervals, which stay honest for few seeds."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

_SHORT = ("jain", "d_max")  # every finite run falls short of these, however many seeds there are


def summarise(
    rows: list[dict[str, Any]], keys: list[str], intervals: Sequence[dict[str, Any]] = ()
) -> dict[str, Any]:
    """For the seeds of one policy in one scenario: each figure's mean and 95% interval.
    `intervals` are the seeds' own, where they were simulated."""
    verdicts = [row["beats_paper"] for row in rows if row["beats_paper"] is not None]
    wins = sum(verdicts) if verdicts else None
    summary: dict[str, Any] = {"seeds": len(rows), "beats_paper": wins}
    for column in ("beats_paper_v1", "beats_paper_v2"):
        if older := [row[column] for row in rows if column in row]:
            summary[column] = sum(older)
    for key in keys:
        values, margin = np.array([row.get(key, math.nan) for row in rows]), math.nan
        if (n := len(values)) > 1 and np.isfinite(values).all():
            margin = float(stdtrit(n - 1, 0.975) * values.std(ddof=1) / math.sqrt(n))
        mean = float(values.mean())
        highs = [float(one[key][1] or "nan") for one in intervals if key in one.keys() & _SHORT]
        high = float(np.max([mean + margin, np.mean(highs or mean)]))
        summary |= {key: mean, f"{key}_low": mean - margin, f"{key}_high": high}
    return summary
