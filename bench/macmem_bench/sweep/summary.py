"""Means over seeds, with bootstrap intervals."""

import math
from typing import Any

import numpy as np
from scipy.stats import bootstrap

_RESAMPLES = 9999


def summarise(rows: list[dict[str, Any]], keys: list[str]) -> dict[str, Any]:
    """For the seeds of one policy in one scenario: each figure's mean and percentile interval."""
    summary = {"seeds": len(rows), "beats_paper": sum(row["beats_paper"] for row in rows)}
    for key in keys:
        values = np.array([row[key] for row in rows])
        low = high = math.nan
        if len(values) > 1 and np.isfinite(values).all():
            rng = np.random.default_rng(0)
            low, high = bootstrap(
                [values], np.mean, n_resamples=_RESAMPLES, method="percentile", rng=rng
            ).confidence_interval
        summary |= {key: float(values.mean()), f"{key}_low": float(low), f"{key}_high": float(high)}
    return summary
