"""The figures of Section V."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from macmem_bench.display.plotting import BLUE, RED, Axes, canvas, save
from macmem_bench.reproduce.section_five import Rows, optimum

_SYMBOLS = {"q": "q", "r": "r", "c_norm": "$C_{norm}$", "d_crit": "$D_{crit}$", "n_users": "N"}
_SYMBOLS |= {"eta": r"$\eta$", "theta": r"$\theta$", "estimated_users": r"$\hat{N}$"}
_LEVELS = {
    "c_norm": [0.1, 0.3, 0.5, 0.6, 0.7, 0.75, 0.78, 0.8],
    "d_crit": [0.7, 1, 1.5, 2, 3, 5, 10],
}
_COLOURS = {"c_norm": BLUE, "d_crit": RED, "q": BLUE, "r": RED}


def draw_contours(grid: Rows, by_eta: Rows, folder: Path) -> None:
    for key in _LEVELS:
        with canvas(5.2, 4.8) as figure:
            axes = figure.subplots()
            _contour(axes, grid, key)
            if key == "d_crit":
                axes.contourf(*_surface(grid, key), [0, 1], colors="#e4e4e4")
            shaded = r"; shaded: $D_{crit} \leq 1$" * (key == "d_crit")
            axes.set_title(rf"{_SYMBOLS[key]} for N = 10, $\theta$ = 0.1{shaded}")
            save(figure, folder / f"contour-{key}", "png", "pdf")
    with canvas(5.6, 5.2) as figure:
        axes = figure.subplots()
        for key in _LEVELS:
            _contour(axes, [row for row in grid if row["q"] <= 0.4 and row["r"] <= 0.8], key)
            axes.plot([], [], color=_COLOURS[key], ls=_dashes(key), label=_SYMBOLS[key])
        axes.plot(_column(by_eta, "q"), _column(by_eta, "r"), "k", lw=2, label="optimal protocols")
        for eta, marker in ((1, "+"), (2, "x")):
            best = optimum(eta=eta)
            axes.plot(best["q"], best["r"], f"k{marker}", ms=13, mew=2, label=rf"$\eta$ = {eta}")
        axes.set(xlim=(0, 0.4), ylim=(0, 0.8))
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=3)
        save(figure, folder / "optimal-map", "png", "pdf")


def draw_sweep(varied: str, rows: Rows, folder: Path) -> None:
    etas = sorted({row["eta"] for row in rows}, reverse=True)
    limits = {eta: ", no limit" if math.isinf(eta) else rf", $\eta$ = {eta:g}" for eta in etas}
    by_limit = {text: [row for row in rows if row["eta"] == eta] for eta, text in limits.items()}
    series = {"": rows} if varied == "eta" else by_limit
    with canvas(9.6, 4) as figure:
        panels = ("q", "r"), ("c_norm", "d_crit")
        for axes, keys in zip(figure.subplots(1, 2), panels, strict=True):
            for key, marker in zip(keys, "os", strict=True):
                for (limit, own), dashes in zip(series.items(), ("-", "--"), strict=False):
                    style = {"color": _COLOURS[key], "ls": dashes, "marker": marker, "ms": 3}
                    line = _column(own, varied), _column(own, key)
                    axes.plot(*line, label=_SYMBOLS[key] + limit, **style)
            if refused := [row[varied] for row in rows if not row["feasible"]]:
                span = min(refused) - 0.005, max(refused) + 0.005
                axes.axvspan(*span, color="#dddddd", label="infeasible")
            axes.set(xlabel=_SYMBOLS[varied], ylim=(0, None))
            axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=3)
        save(figure, folder / f"sweep-{varied}", "png", "pdf")


def _column(rows: Rows, key: str) -> list[float]:
    return [row[key] for row in rows]


def _surface(grid: Rows, key: str) -> list[np.ndarray]:
    width = len(set(_column(grid, "q")))
    return [np.reshape(_column(grid, name), (-1, width)) for name in ("q", "r", key)]


def _dashes(key: str) -> str:
    return "-" if key == "c_norm" else "--"


def _contour(axes: Axes, grid: Rows, key: str) -> None:
    style: dict[str, Any] = {"colors": _COLOURS[key], "linestyles": _dashes(key), "linewidths": 1}
    axes.clabel(axes.contour(*_surface(grid, key), _LEVELS[key], **style), fmt="%g", fontsize=8)
    axes.set(xlabel="q", ylabel="r")
