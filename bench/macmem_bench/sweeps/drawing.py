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
    needs_log_scale,
    plain_legend,
    rendered,
    ticker,
)
from macmem_bench.display.text import shortened
from macmem_bench.ranking.columns import LIVE_C_NORM, Column
from macmem_bench.sweeps.charts import Chart, Series
from macmem_env.metrics.definitions import DEFINITIONS
from macmem_env.symbols import Array

Style = dict[str, Any]  # keywords of matplotlib's `plot`

_AXIS_LABELS = {
    "c_norm": "slots with a success, $C_{norm}$",
    LIVE_C_NORM.field: "$C_{norm}$ under live traffic",
    "d_crit": "critical delay, $D_{crit}$ (slots)",
    "jain_short": "Jain's index over one round",
}
_MARKERS = "os^DvPX<>*h"
_UNSETTLED_STYLE: Style = {"marker": "o", "markersize": 11, "fillstyle": "none"}
_CENSORED_STYLE: Style = {"marker": r"$\uparrow$", "markersize": 12}

_MAX_RATIO_FOR_SUBTICKS = 1000  # below it, a logarithmic axis also has ticks at 2 and 5
_LOG_MARGIN = 1.5  # the factor between the extreme values and the ends of a logarithmic axis
_MARKERS_PER_CURVE = 12

# What fits across the figure, to be shared by the panels of a row.
_TITLE_CHARACTERS = 75
_TICK_LABELS = 16
_AUTOMATIC_TICKS = 9

_TICK_WIDTH = 24  # characters in one line of a tick's label
_MAX_TICK_LINES = 3

# Names and titles are shortened to these many characters.
_MAX_TITLE_LENGTH = 120
_MAX_LEGEND_NAME = 36
_MAX_LABEL_LENGTH = 32
_MAX_NAME_IN_THREE_COLUMNS = 20  # a longer name makes the legend one of two columns


def styles_for(names: Sequence[str]) -> dict[str, Style]:
    """A style for each policy, for all charts alike, that can be told apart without colour."""
    styles = zip(names, line_styles(), cycle(_MARKERS), strict=False)
    return {name: style | {"marker": marker} for name, style, marker in styles}


def draw_chart(
    chart: Chart, styles: Mapping[str, Style], file_formats: Sequence[str]
) -> dict[str, bytes]:
    """The chart as the content of a file in each format."""
    n_panels = len(chart.panels)
    n_columns = 2 if n_panels == 4 else min(n_panels, 3)
    n_rows = math.ceil(n_panels / n_columns)

    names = {series.name for series in chart.all_series}
    legend_columns = 3 if max(map(len, names)) <= _MAX_NAME_IN_THREE_COLUMNS else 2
    legend_rows = math.ceil(len(names) / legend_columns)

    with canvas(height=_height(chart, n_rows, legend_rows)) as figure:
        grid = figure.subplots(n_rows, n_columns, sharey=True, squeeze=False).ravel()
        policy_lines: dict[str, Any] = {}
        mark_lines: dict[str, Any] = {}
        for axes, (title, panel) in zip(grid, chart.panels.items(), strict=False):
            for index, series in enumerate(panel):
                style = styles[series.name]
                x = _x_positions(chart, series, index, len(panel))
                policy_lines[series.name] = _plot_series(axes, chart, series, x, style)
                mark_lines |= _plot_marks(axes, series, x, style["color"])
            _set_title(axes, title, n_columns)
            _set_up_x_axis(axes, chart, n_columns)

        for axes in grid[n_panels:]:
            axes.remove()
        _set_up_y_axis(grid[0], chart)
        y_label = _AXIS_LABELS.get(chart.key, shortened(chart.key, _MAX_LABEL_LENGTH))
        for axes in grid[:n_panels:n_columns]:  # the first of each row
            axes.set_ylabel(y_label, fontsize=10 if n_panels == 1 else 9)

        legend = [
            (policy_lines[name], shortened(name, _MAX_LEGEND_NAME))
            for name in styles
            if name in policy_lines
        ]
        legend += [(line, label) for label, line in mark_lines.items()]
        plain_legend(
            figure, legend, loc="outside lower center", ncols=legend_columns, handlelength=3
        )
        return {file_format: rendered(figure, file_format) for file_format in file_formats}


def _height(chart: Chart, n_rows: int, legend_rows: int) -> float:
    """The figure's height in inches."""
    panels = 3.4 if len(chart.panels) == 1 else 0.4 + 2.3 * n_rows
    legend = 0.22 * legend_rows
    slanted_ticks = 0 if chart.is_numeric else 0.6
    return panels + legend + slanted_ticks


def _x_positions(chart: Chart, series: Series, index: int, n_series: int) -> Array:
    """Where a series has its points. At a named value, those of a panel stand side by side."""
    if chart.is_numeric:
        return np.array(series.x)
    offset = (index + 0.5) / n_series - 0.5
    return np.arange(len(series.x)) + offset / 2


def _plot_series(axes: Axes, chart: Chart, series: Series, x: Array, style: Style) -> Any:
    """Plot a series, with a gap at each infinite value. Returns its line for the legend."""
    values = np.array([series.mean, series.low, series.high], float)
    mean, low, high = np.where(np.isfinite(values), values, np.nan)
    if definition := DEFINITIONS.get(Column.parse(chart.key).key):
        lowest, _ = definition.bounds
        low = np.maximum(low, lowest)

    if series.is_level:
        style = style | {"marker": "", "linewidth": 1}
        return axes.axhline(mean[0], **style)

    if not chart.ticks:  # a learning curve
        axes.fill_between(x, low, high, color=style["color"], alpha=0.18, linewidth=0)
        marker_step = len(mean) // _MARKERS_PER_CURVE + 1
        (line,) = axes.plot(x, mean, markersize=3, markevery=marker_step, **style)
        return line

    if not chart.is_numeric:
        style = style | {"linestyle": ""}
    errors = np.abs([mean - low, high - mean])
    bars = axes.errorbar(x, mean, errors, markersize=4, capsize=2.5, elinewidth=1, **style)
    return bars.lines[0]


def _plot_marks(axes: Axes, series: Series, x: Array, colour: str) -> dict[str, Any]:
    """Ring each unsettled point, and put an arrow at the lower bound of each censored one.

    Returns the legend's line for each of those marks that occurs, by its label.
    """
    lines = {}
    for mark, label, y, style in (
        ("unsettled", "unsettled", series.mean, _UNSETTLED_STYLE),
        ("censored", "censored (at least)", series.low, _CENSORED_STYLE),
    ):
        marked = np.array(series.marks) == mark
        if marked.any():
            axes.plot(x[marked], np.array(y)[marked], color=colour, linestyle="", **style)
            (lines[label],) = axes.plot([], [], color="black", linestyle="", **style)
    return lines


def _set_title(axes: Axes, title: str, n_columns: int) -> None:
    wrapped = textwrap.fill(shortened(title, _MAX_TITLE_LENGTH), _TITLE_CHARACTERS // n_columns)
    axes.set_title(wrapped, fontsize=9, parse_math=False)


def _set_up_x_axis(axes: Axes, chart: Chart, n_columns: int) -> None:
    axes.set_xlabel(chart.against, parse_math=False)
    ticks = chart.ticks
    max_ticks = _AUTOMATIC_TICKS // n_columns + 1

    if not ticks:  # a learning curve
        axes.set_xlim(left=0)
        axes.xaxis.set_major_locator(ticker.MaxNLocator(max_ticks, integer=True))
        axes.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
        return

    if not chart.is_numeric:
        labels = [_tick_label(tick) for tick in ticks]
        axes.set_xticks(range(len(ticks)), labels, rotation=30, ha="right", parse_math=False)
        axes.set_xlim(-0.5, len(ticks) - 0.5)
        return

    logarithmic = needs_log_scale(ticks)
    if logarithmic:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(ticker.NullLocator())

    positions = np.log(ticks) if logarithmic else ticks
    if _labels_fit(positions, max_labels=_TICK_LABELS / n_columns):
        axes.set_xticks(ticks)
    elif not logarithmic:
        whole = all(isinstance(tick, int) for tick in ticks)
        axes.xaxis.set_major_locator(ticker.MaxNLocator(max_ticks, integer=whole))
    axes.xaxis.set_major_formatter(PLAIN_NUMBERS)


def _tick_label(text: str) -> str:
    """A long value takes several lines, since models may differ only in their last parameter."""
    return textwrap.fill(shortened(text, _MAX_TICK_LINES * _TICK_WIDTH), _TICK_WIDTH)


def _set_up_y_axis(axes: Axes, chart: Chart) -> None:
    # A censored mean is infinite, and is drawn at its lower bound.
    heights = np.concatenate(
        [np.where(np.isinf(series.mean), series.low, series.mean) for series in chart.all_series]
    )
    heights = heights[np.isfinite(heights)]
    is_built_in = Column.parse(chart.key).key in DEFINITIONS
    is_fraction = is_built_in and (heights <= 1).all()
    if is_fraction or not needs_log_scale(heights):
        axes.ticklabel_format(axis="y", useOffset=False)
        return

    axes.set_yscale("log")
    axes.set_ylim(heights.min() / _LOG_MARGIN, heights.max() * _LOG_MARGIN)
    subticks = (1, 2, 5) if heights.max() < _MAX_RATIO_FOR_SUBTICKS * heights.min() else (1,)
    axes.yaxis.set(major_locator=ticker.LogLocator(subs=subticks), major_formatter=PLAIN_NUMBERS)
    axes.yaxis.set_minor_locator(ticker.NullLocator())


def _labels_fit(positions: Sequence[float] | Array, max_labels: float) -> bool:
    """Whether no two positions are closer than one label, on an axis of `max_labels` labels."""
    return bool(np.diff(positions).min() * max_labels >= np.ptp(positions))
