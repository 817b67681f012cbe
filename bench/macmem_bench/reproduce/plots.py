"""The plots of the paper's Section V."""

import math
from pathlib import Path

import numpy as np

from macmem_bench.display.plotting import BLUE, RED, Axes, canvas, save_figure
from macmem_bench.reproduce.section_five import Rows, optimum
from macmem_env.symbols import Array

_SYMBOLS = {
    "q": "q",
    "r": "r",
    "c_norm": "$C_{norm}$",
    "d_crit": "$D_{crit}$",
    "n_users": "N",
    "eta": r"$\eta$",
    "theta": r"$\theta$",
    "estimated_users": r"$\hat{N}$",
}
_COLOURS = {"c_norm": BLUE, "d_crit": RED, "q": BLUE, "r": RED}
_CONTOUR_DASHES = {"c_norm": "-", "d_crit": "--"}
_CONTOUR_LEVELS = {
    "c_norm": [0.1, 0.3, 0.5, 0.6, 0.7, 0.75, 0.78, 0.8],
    "d_crit": [0.7, 1, 1.5, 2, 3, 5, 10],
}

# The corner of the (q, r) plane that holds the optimal protocols.
_MAP_MAX_Q = 0.4
_MAP_MAX_R = 0.8

_HALF_STEP = 0.005  # between two values of eta or of theta


def draw_contours(grid: Rows, folder: Path) -> None:
    """A plot of each metric over the (q, r) plane."""
    for key in _CONTOUR_LEVELS:
        with canvas(width=5.2, height=4.8) as figure:
            axes = figure.subplots()
            _draw_contour_lines(axes, grid, key)
            title = rf"{_SYMBOLS[key]} for N = 10, $\theta$ = 0.1"
            if key == "d_crit":
                axes.contourf(*_surface(grid, key), levels=[0, 1], colors="#e4e4e4")
                title += r"; shaded: $D_{crit} \leq 1$"
            axes.set_title(title)
            save_figure(figure, folder / f"contour-{key}", "png", "pdf")


def draw_optimal_map(grid: Rows, optima_by_eta: Rows, folder: Path) -> None:
    """The path of the optimal (q, r) as eta varies, over the contours of both metrics."""
    corner = [row for row in grid if row["q"] <= _MAP_MAX_Q and row["r"] <= _MAP_MAX_R]
    with canvas(width=5.6, height=5.2) as figure:
        axes = figure.subplots()
        for key, dashes in _CONTOUR_DASHES.items():
            _draw_contour_lines(axes, corner, key)
            axes.plot([], [], color=_COLOURS[key], ls=dashes, label=_SYMBOLS[key])  # for the legend

        q = _column(optima_by_eta, "q")
        r = _column(optima_by_eta, "r")
        axes.plot(q, r, "k", lw=2, label="optimal protocols")
        for eta, marker in ((1, "+"), (2, "x")):
            best = optimum(eta=eta)
            axes.plot(best["q"], best["r"], f"k{marker}", ms=13, mew=2, label=rf"$\eta$ = {eta}")

        axes.set(xlim=(0, _MAP_MAX_Q), ylim=(0, _MAP_MAX_R))
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=3)
        save_figure(figure, folder / "optimal-map", "png", "pdf")


def draw_sweep(varied: str, rows: Rows, folder: Path) -> None:
    """The optimal parameters, and beside them their metrics, against the quantity `varied`."""
    with canvas(width=9.6, height=4) as figure:
        parameter_axes, metric_axes = figure.subplots(ncols=2)
        _draw_sweep_panel(parameter_axes, varied, rows, ("q", "r"))
        _draw_sweep_panel(metric_axes, varied, rows, ("c_norm", "d_crit"))
        save_figure(figure, folder / f"sweep-{varied}", "png", "pdf")


def _draw_sweep_panel(axes: Axes, varied: str, rows: Rows, keys: tuple[str, str]) -> None:
    series = {"": rows} if varied == "eta" else _split_by_limit(rows)
    for key, marker in zip(keys, "os", strict=True):
        for (suffix, optima), dashes in zip(series.items(), ("-", "--"), strict=False):
            axes.plot(
                _column(optima, varied),
                _column(optima, key),
                label=_SYMBOLS[key] + suffix,
                color=_COLOURS[key],
                ls=dashes,
                marker=marker,
                ms=3,
            )

    infeasible = [row[varied] for row in rows if not row["feasible"]]
    if infeasible:
        start = min(infeasible) - _HALF_STEP
        end = max(infeasible) + _HALF_STEP
        axes.axvspan(start, end, color="#dddddd", label="infeasible")
    axes.set(xlabel=_SYMBOLS[varied], ylim=(0, None))
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=3)


def _split_by_limit(rows: Rows) -> dict[str, Rows]:
    """The rows of each eta, the loosest first, by the suffix of their label in the legend."""
    series = {}
    for eta in sorted(set(_column(rows, "eta")), reverse=True):
        suffix = ", no limit" if math.isinf(eta) else rf", $\eta$ = {eta:g}"
        series[suffix] = [row for row in rows if row["eta"] == eta]
    return series


def _draw_contour_lines(axes: Axes, grid: Rows, key: str) -> None:
    lines = axes.contour(
        *_surface(grid, key),
        levels=_CONTOUR_LEVELS[key],
        colors=_COLOURS[key],
        linestyles=_CONTOUR_DASHES[key],
        linewidths=1,
    )
    axes.clabel(lines, fmt="%g", fontsize=8)
    axes.set(xlabel="q", ylabel="r")


def _surface(grid: Rows, key: str) -> list[Array]:
    """The values of q, of r and of the metric, each as an array by (r, q)."""
    width = len(set(_column(grid, "q")))
    return [np.reshape(_column(grid, name), (-1, width)) for name in ("q", "r", key)]


def _column(rows: Rows, key: str) -> list[float]:
    return [row[key] for row in rows]
