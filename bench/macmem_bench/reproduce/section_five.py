"""The data behind the figures of Section V."""

import math
from typing import Any

import numpy as np

from macmem_baselines.paper.analysis import Rounds
from macmem_baselines.paper.optimal import InfeasibleError, design

Rows = list[dict[str, Any]]
USERS = 10
THETA = 0.1


def contours() -> Rows:
    axis = np.linspace(0.01, 0.99, 99).round(2)
    return [
        {"q": q, "r": r, "c_norm": c_norm, "d_crit": d_crit}
        for r in axis
        for rounds in [Rounds(USERS, axis, r)]
        for q, c_norm, d_crit in zip(axis, rounds.c_norm(THETA), rounds.d_crit(THETA), strict=True)
    ]


def sweeps() -> dict[str, Rows]:
    """Optimal designs by the quantity that varies. `eta` is infinite for no limit."""
    thetas = [*np.arange(1, 10) / 100, *np.arange(10, 100, 5) / 100, 0.99]
    return {
        "eta": [optimum(eta=eta) for eta in np.arange(10, 201) / 100],
        "n_users": [optimum(n_users=n, eta=eta) for eta in (math.inf, 1) for n in range(3, 51)],
        "theta": [optimum(theta=theta, eta=eta) for eta in (math.inf, 0.8) for theta in thetas],
        "estimated_users": [
            optimum(estimated_users=n, eta=eta) for eta in (math.inf, 1) for n in range(5, 16)
        ],
    }


def optimum(
    n_users: int = USERS, theta: float = THETA, eta: float = math.inf, estimated_users: int = 0
) -> dict[str, Any]:
    assumed = estimated_users or n_users
    row = {"n_users": n_users, "theta": theta, "eta": eta, "estimated_users": assumed}
    try:
        best = design(n_users, theta, eta if eta < math.inf else None, estimated_users=assumed)
    except InfeasibleError:
        undefined = dict.fromkeys(("q", "r", "c_norm", "d_crit", "t_c"), math.nan)
        return row | {"feasible": False} | undefined
    figures = {key: best.metrics[key] for key in ("c_norm", "d_crit", "t_c")}
    return row | {"feasible": True, "q": best.q, "r": best.r} | figures
