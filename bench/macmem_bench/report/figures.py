"""The report's figures. Each draws on the axes that it is given."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter
from matplotlib.transforms import Bbox

from macmem_baselines import InfeasibleError, design
from macmem_bench.comparison import REFERENCE, Comparison, Row
from macmem_bench.plotting import BLUE, GREEN, GREY, RED, line_styles
from macmem_bench.report.samples import Sample
from macmem_bench.text import printable
from macmem_env import Scenario

_KINDS = {
    "beats the paper": ("o", GREEN),
    "inside the limits": ("s", BLUE),
    "breaks a limit": ("X", RED),
    "centralised": ("D", GREY),
}
_PLAIN_NUMBERS = FuncFormatter(lambda value, _: f"{value:g}")
_LABEL_PLACES = [(side * 7, rise) for rise in (3, -10, 15, -22, 27, -34) for side in (1, -1)]


def paper_frontier(scenario: Scenario) -> tuple[list[float], list[float]]:
    """`d_crit` and `c_norm` of the optimal (q, r) on the plain channel, as eta falls."""
    n_users, theta = scenario.n_users, scenario.theta
    best = design(n_users, theta).metrics
    try:
        least = design(n_users, theta, 1e-9).metrics.d_crit
    except InfeasibleError as error:
        least = error.min_d_crit
    etas = least + (best.d_crit - least) * np.linspace(0.03, 1, 12) ** 2
    points = [design(n_users, theta, eta).metrics for eta in etas if eta > 0]
    return [point.d_crit for point in points], [point.c_norm for point in points]


def trade_off(
    axes: Axes, comparison: Comparison, frontier: tuple[list[float], list[float]], close: bool
) -> None:
    """Every policy, or with `close` those whose delay is near the paper's."""
    reach = 1.3 * max([*frontier[0], 1.0]) if close else math.inf
    rows = [
        row for row in comparison.rows if row.metrics.d_crit < reach and row.metrics.c_norm >= 0
    ]
    if close:
        rows = [row for row in rows if not row.policy.centralised]
    axes.plot(*frontier, color="#222222", lw=1.2, label="the paper's optimal (q, r)")
    for row in comparison.rows:
        if row.policy.name == REFERENCE and math.isfinite(row.metrics.d_crit):
            axes.axvline(row.metrics.d_crit, color=GREY, ls=":", label="limit on $D_{crit}$")
    for kind, (marker, colour) in _KINDS.items():
        if points := [_point(row) for row in rows if _kind(row) == kind]:
            delays, shares = np.transpose(points)
            axes.scatter(
                delays, shares, 42, colour, marker=marker, label=kind, zorder=3, clip_on=False
            )
    if not close:
        axes.set_xscale("symlog", linthresh=1, linscale=0.8)
        axes.xaxis.set_major_formatter(_PLAIN_NUMBERS)
        axes.set_xlim(0, max(axes.get_xlim()[1] * 2, 1))
    axes.set(xlabel="$D_{crit}$ (slots; lower is better)", ylabel="$C_{norm}$ (higher is better)")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3)
    _label(axes, rows)


def delay_tails(axes: Axes, comparison: Comparison) -> None:
    for row, style in zip(comparison.rows, line_styles(), strict=False):
        if row.metrics.delays:
            tails = np.maximum(row.metrics.delays.tails(), 1e-9)
            delays = np.unique(np.geomspace(1, len(tails), 300).round().astype(int))
            axes.plot(delays, tails[delays - 1], **style)
    axes.set(xscale="log", yscale="log", ylim=(1e-4, 1.3))
    axes.set(xlabel="d (slots)", ylabel="chance that a critical message loses d slots or more")
    axes.xaxis.set_major_formatter(_PLAIN_NUMBERS)
    _name_lines(axes, [row for row in comparison.rows if row.metrics.delays])


def sharing(axes: Axes, comparison: Comparison, samples: Sequence[Sample]) -> None:
    for sample, style in zip(samples, line_styles(), strict=False):
        axes.plot(sample.windows, sample.jain, **style)
    axes.set(xscale="log", ylim=(0, 1.02), xlabel="window (slots)")
    axes.set(ylabel="Jain's index of successes (1 is even)")
    axes.xaxis.set_major_formatter(_PLAIN_NUMBERS)
    _name_lines(axes, comparison.rows)


def _point(row: Row) -> tuple[float, float]:
    return row.metrics.d_crit, row.metrics.c_norm


def _kind(row: Row) -> str:
    if row.policy.centralised or row.verdict.breaks:
        return "centralised" if row.policy.centralised else "breaks a limit"
    return "beats the paper" if row.verdict.beats_paper else "inside the limits"


def _short_name(row: Row) -> str:
    name = printable(row.policy.name)
    return name if len(name) <= 24 else f"{name[:21]}..."


def _name_lines(axes: Axes, rows: Sequence[Row]) -> None:
    names = [_short_name(row) + " (centralised)" * row.policy.centralised for row in rows]
    legend = axes.legend(
        axes.get_lines(), [" "] * len(names), loc="center left", bbox_to_anchor=(1, 0.5)
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)


def _label(axes: Axes, rows: Sequence[Row]) -> None:
    """Give each point its name, in the first place that is free of other names and points."""
    figure = axes.get_figure(root=True)
    if figure is None or not rows:
        return
    figure.draw_without_rendering()
    points = axes.transData.transform([_point(row) for row in rows])
    frame = axes.get_window_extent()
    taken: list[Bbox] = []
    for row in rows:
        label = axes.annotate(
            _short_name(row),
            _point(row),
            (0, 0),
            textcoords="offset points",
            fontsize=9,
            parse_math=False,
        )
        label.set_in_layout(False)
        for place in [*_LABEL_PLACES, _LABEL_PLACES[0]]:
            label.set(position=place, horizontalalignment="left" if place[0] > 0 else "right")
            box = label.get_window_extent()
            inside = frame.x0 < box.x0 and box.x1 < frame.x1
            if (
                inside
                and not box.count_overlaps(taken)
                and not box.padded(4).count_contains(points)
            ):
                break
        taken.append(box)
