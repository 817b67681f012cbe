"""Means over seeds, with Student's t intervals, which stay honest for few seeds."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from macmem_env.metrics.definitions import SAFETY_KEYS

COUNTS = ("steps", "judged_users", "unsettled")  # the columns of a curve that are no figures
_SHORT = ("jain", "d_max")  # every finite run falls short of these, however many seeds there are


def summarise(
    rows: list[dict[str, Any]], keys: list[str], intervals: Sequence[dict[str, Any]] = ()
) -> dict[str, Any]:
    """For the seeds of one policy in one scenario: each figure's mean and 95% interval.
    `intervals` are the seeds' own, where they were simulated."""
    verdicts = [row["beats_paper"] for row in rows if row["beats_paper"] is not None]
    wins = sum(verdicts) if verdicts else None
    summary: dict[str, Any] = {"seeds": len(rows), "beats_paper": wins}
    for column in ("beats_paper_v1", "beats_paper_v2", "beats_paper_v3"):
        if older := [row[column] for row in rows if column in row]:
            summary[column] = sum(older)
    for key in keys:
        mean, margin = mean_and_margin([row.get(key, math.nan) for row in rows])
        highs = [float(one[key][1] or "nan") for one in intervals if key in one.keys() & _SHORT]
        high = float(np.max([mean + margin, np.mean(highs or mean)]))
        summary |= {key: mean, f"{key}_low": mean - margin, f"{key}_high": high}
    summary |= _marks_of(rows)
    for key in keys:
        if mark_of(summary, key) == "unsettled":  # seeds agree on how far they got, and no more
            summary[f"{key}_low"] = summary[f"{key}_high"] = math.nan
        elif mark_of(summary, key) == "censored":
            seen = [float(one[key][0] or 0) for one in intervals if key in one]
            summary |= {f"{key}_low": float(np.mean(seen or 0)), f"{key}_high": math.inf}
    return summary


def mark_of(row: Mapping[str, Any], key: str) -> str:
    """`censored` or `unsettled` if a figure of a summary, or of a point of a curve, is that."""
    if key in SAFETY_KEYS:  # which are about a fixed time after a start or a disturbance
        return ""
    prefix = "live_" if key.startswith("live_") else ""
    if key.removeprefix(prefix) in row.get(f"{prefix}censored", "").split():
        return "censored"
    return "unsettled" if row.get(f"{prefix}unsettled") and key != "c_cold" else ""


def _marks_of(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """A mean has every mark that one of its seeds has."""
    marks: dict[str, Any] = {}
    for prefix in ("", "live_"):
        censored = {key for row in rows for key in row.get(f"{prefix}censored", "").split()}
        marks[f"{prefix}unsettled"] = any(row.get(f"{prefix}unsettled") for row in rows)
        marks[f"{prefix}censored"] = " ".join(sorted(censored))
    return marks


def summarise_curves(curves: Sequence[Sequence[dict[str, Any]]]) -> list[dict[str, Any]]:
    """The same for the learning curves of some seeds, at each step at which any was evaluated once
    all had been. A curve is linear between its evaluations, and level after its last."""
    steps = [[row["steps"] for row in curve] for curve in curves]
    first = max(own[0] for own in steps)
    common = sorted({step for own in steps for step in own if step >= first})
    rows: list[dict[str, Any]] = [{"steps": step, "seeds": len(curves)} for step in common]
    for key in [key for key in curves[0][0] if key not in COUNTS]:
        lines = [
            np.interp(common, own, [row.get(key, math.nan) for row in curve])
            for own, curve in zip(steps, curves, strict=True)
        ]
        for row, values in zip(rows, np.transpose(lines), strict=True):
            mean, margin = mean_and_margin(values)
            row |= {key: mean, f"{key}_low": mean - margin, f"{key}_high": mean + margin}
    unsettled = {row["steps"] for curve in curves for row in curve if row.get("unsettled")}
    return [row | {"unsettled": row["steps"] in unsettled} for row in rows]


def mean_and_margin(values: Any) -> tuple[float, float]:
    """The margin is half the 95% interval. One seed has none, nor have infinite figures."""
    values = np.asarray(values, float)
    margin = math.nan
    if (n := len(values)) > 1 and np.isfinite(values).all():
        margin = float(stats.t.ppf(0.975, df=n - 1) * values.std(ddof=1) / math.sqrt(n))
    return float(values.mean()), margin
