"""Drawing one chart of a sweep."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np

from macmem_bench.display.plotting import (
    PLAIN_NUMBERS,
    Axes,
    canvas,
    line_styles,
    plain_legend,
    rendered,
    ticker,
)
from macmem_bench.display.text import shortened
from macmem_bench.sweep.charts import Chart, Line

_WIDE_RANGE = 15  # an axis whose values span this factor is logarithmic
_MOST_TICKS = 8
_LABELS = {
    "c_norm": "throughput, $C_{norm}$",
    "live_c_norm": "throughput under live traffic",
    "d_crit": "critical delay, $D_{crit}$ (slots)",
    "jain_short": "Jain's index over one round",
}
_MARKS: dict[str, dict[str, Any]] = {
    "unsettled": {"marker": "o", "markersize": 11, "fillstyle": "none"},
    "censored (at least)": {"marker": r"$\uparrow$", "markersize": 12},
}


def styles_for(names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """A policy looks the same in every picture, and can be told apart without colour."""
    looks = zip(names, line_styles(), cycle("os^DvPX<>*h"), strict=False)
    return {name: style | {"marker": marker} for name, style, marker in looks}


def draw(chart: Chart, styles: Mapping[str, dict[str, Any]], kinds: Sequence[str]) -> list[bytes]:
    """The picture as a file of each kind."""
    count = len(chart.panels)
    across = 2 if count == 4 else min(count, 3)
    down = math.ceil(count / across)
    names = {x.name for one in chart.panels.values() for x in one}
    beside = 3 if max(map(len, names)) <= 20 else 2  # names in a row of the legend
    height = (3.4 if count == 1 else 0.4 + 2.3 * down) + 0.22 * math.ceil(len(names) / beside)
    with canvas(6.4, height + 0.6 * (not chart.is_numeric)) as figure:
        grid = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
        handles: dict[str, Any] = {}
        marks: dict[str, Any] = {}
        for axes, (title, lines) in zip(grid, chart.panels.items(), strict=False):
            for place, line in enumerate(lines):
                shift = 0.5 * ((place + 0.5) / len(lines) - 0.5)
                handles[line.name] = _plot(axes, chart, line, styles[line.name], shift)
                marks |= _plot_marks(axes, chart, line, styles[line.name]["color"], shift)
            words = textwrap.fill(shortened(title, 120), 75 // across)
            axes.set_title(words, fontsize=9, parse_math=False)
            _mark_x(axes, chart, across)
        for axes in grid[count:]:
            axes.remove()
        _mark_y(grid[0], chart)
        for axes in grid[:count:across]:
            axes.set_ylabel(_LABELS.get(chart.key, chart.key), fontsize=10 if count == 1 else 9)
        named = [(handles[name], shortened(name, 36)) for name in styles if name in handles]
        named += [(handle, words) for words, handle in marks.items()]
        plain_legend(figure, named, loc="outside lower center", ncols=beside, handlelength=3)
        return [rendered(figure, kind) for kind in kinds]


def _plot(axes: Axes, chart: Chart, line: Line, style: dict[str, Any], shift: float) -> Any:
    """An infinite figure leaves a gap. Points at a named value stand side by side, by `shift`."""
    parts = np.array([line.mean, line.low, line.high], float)
    mean, low, high = np.where(np.isfinite(parts), parts, np.nan)
    low = np.maximum(low, 0)  # no figure is negative
    if line.level:
        style = style | {"marker": "", "linewidth": 1}
        return axes.axhline(mean[0], **style)
    if not chart.ticks:
        axes.fill_between(line.x, low, high, color=style["color"], alpha=0.18, linewidth=0)
        return axes.plot(line.x, mean, markersize=3, markevery=len(mean) // 12 + 1, **style)[0]
    x = _places(chart, line, shift)
    style = style if chart.is_numeric else style | {"linestyle": ""}
    bars = np.abs([mean - low, high - mean])
    return axes.errorbar(x, mean, bars, markersize=4, capsize=2.5, elinewidth=1, **style)[0]


def _plot_marks(axes: Axes, chart: Chart, line: Line, colour: str, shift: float) -> dict[str, Any]:
    """Ring each unsettled point, and show what was seen of a censored one. Returns what the legend
    needs for the kinds that occur."""
    handles = {}
    for (words, look), heights in zip(_MARKS.items(), (line.mean, line.low), strict=True):
        chosen = np.array([bool(mark) and words.startswith(mark) for mark in line.marks])
        if chosen.any():
            x = _places(chart, line, shift)[chosen]
            y = np.array(heights)[chosen]
            axes.plot(x, y, color=colour, linestyle="", **look)
            handles[words] = axes.plot([], [], color="black", linestyle="", **look)[0]
    return handles


def _places(chart: Chart, line: Line, shift: float) -> Any:
    return np.array(line.x) if chart.is_numeric else np.arange(len(line.x)) + shift


def _mark_x(axes: Axes, chart: Chart, across: int) -> None:
    axes.set_xlabel(chart.against, parse_math=False)
    ticks = chart.ticks
    if not ticks:
        axes.set_xlim(left=0)
        axes.xaxis.set_major_locator(ticker.MaxNLocator(9 // across + 1, integer=True))
        axes.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
    elif not chart.is_numeric:
        words = [shortened(tick, 24) for tick in ticks]
        axes.set_xticks(range(len(ticks)), words, rotation=30, ha="right", parse_math=False)
        axes.set_xlim(-0.5, len(ticks) - 0.5)
    else:
        if _is_wide(ticks):
            axes.set_xscale("log")
            axes.xaxis.set_minor_locator(ticker.NullLocator())
        if _can_label(np.log(ticks) if _is_wide(ticks) else ticks, _MOST_TICKS * 2 / across):
            axes.set_xticks(ticks)
        elif not _is_wide(ticks):
            whole = all(isinstance(tick, int) for tick in ticks)
            axes.xaxis.set_major_locator(ticker.MaxNLocator(9 // across + 1, integer=whole))
        axes.xaxis.set_major_formatter(PLAIN_NUMBERS)


def _mark_y(axes: Axes, chart: Chart) -> None:
    lines = [line for panel in chart.panels.values() for line in panel]
    means = np.concatenate([np.where(np.isinf(line.mean), line.low, line.mean) for line in lines])
    if _is_wide(means := means[np.isfinite(means)]) and means.max() > 1:
        axes.set_yscale("log")
        axes.set_ylim(means.min() / 1.5, means.max() * 1.5)
        marks = (1, 2, 5) if means.max() < 1000 * means.min() else (1,)
        axes.yaxis.set(major_locator=ticker.LogLocator(subs=marks), major_formatter=PLAIN_NUMBERS)
        axes.yaxis.set_minor_locator(ticker.NullLocator())
    else:
        axes.ticklabel_format(axis="y", useOffset=False)


def _is_wide(values: Any) -> bool:
    return len(values) > 0 and 0 < _WIDE_RANGE * min(values) <= max(values)


def _can_label(places: Any, room: float) -> bool:
    """Whether no two places are closer than a label's width, of which the axis has `room`."""
    return bool(np.diff(places).min() * room >= np.ptp(places))
