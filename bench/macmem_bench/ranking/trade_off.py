"""The figure of `c_norm` against `d_crit`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from macmem_baselines.paper.optimal import InfeasibleError, design
from macmem_bench.display.plotting import BLUE, GREEN, GREY, PLAIN_NUMBERS, RED, Axes, Bbox
from macmem_bench.display.text import shortened
from macmem_bench.ranking.rows import Row, stands_out
from macmem_env.scenarios.model import Scenario

_KINDS = {
    "the reference": ("*", "black", 150),
    "wins": ("o", GREEN, 48),
    "inside the limits": ("s", BLUE, 24),
    "breaks a limit": ("X", RED, 28),
    "not judged": ("D", GREY, 20),
}
_FOREMOST: dict[str, Any] = {"fontsize": 9, "color": "black", "fontweight": "bold"}
_OTHERS: dict[str, Any] = {"fontsize": 8, "color": GREY}
_OFFSET: dict[str, Any] = {"textcoords": "offset points"}
_LABEL_PLACES = [(side * 7, rise) for rise in (3, -10, 15, -22, 27, -34) for side in (1, -1)]


def paper_frontier(scenario: Scenario) -> tuple[list[float], list[float]]:
    """`d_crit` and `c_norm` of the optimal (q, r) on one plain channel, as eta falls."""
    n_users = math.ceil(scenario.users_per_channel)
    theta = scenario.theta
    best = design(n_users, theta).metrics
    try:
        least = design(n_users, theta, 1e-9).metrics.d_crit
    except InfeasibleError as error:
        least = error.min_d_crit
    etas = least + (best.d_crit - least) * np.linspace(0.03, 1, 12) ** 2
    points = [design(n_users, theta, eta).metrics for eta in etas if eta > 0]
    return [point.d_crit for point in points], [point.c_norm for point in points]


def draw(
    axes: Axes, ranked: Sequence[Row], frontier: tuple[list[float], list[float]], close: bool
) -> None:
    """Every policy, or with `close` those whose delay is near the reference's."""
    limits = [row.metrics.d_crit for row in ranked if row.is_reference]
    limits = list(filter(math.isfinite, limits))
    reach = 1.3 * max([*frontier[0], *limits, 1.0]) if close else math.inf
    rows = [row for row in ranked if row.metrics.d_crit < reach and row.metrics.c_norm >= 0]
    if close:
        rows = [row for row in rows if row.is_judged]
    axes.plot(*frontier, color="#222222", lw=1.2, label="the paper's optimal (q, r)")
    for limit in limits:
        axes.axvline(limit, color=GREY, ls=":", label="limit on $D_{crit}$")
    for kind, (marker, colour, size) in _KINDS.items():
        if chosen := [row for row in rows if _kind(row) == kind]:
            delays, shares = np.transpose(list(map(_point, chosen)))
            sizes = [size * (2 if row.own else 1) for row in chosen]
            look: dict[str, Any] = {"marker": marker, "label": kind, "zorder": 3, "clip_on": False}
            axes.scatter(delays, shares, sizes, colour, **look)
    if not close:
        axes.set_xscale("symlog", linthresh=1, linscale=0.8)
        axes.xaxis.set_major_formatter(PLAIN_NUMBERS)
        axes.set_xlim(0, max(axes.get_xlim()[1] * 2, 1))
    axes.set(xlabel="$D_{crit}$ (slots; lower is better)", ylabel="$C_{norm}$ (higher is better)")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3)
    _label(axes, rows, [row for row in rows if stands_out(row, ranked)])


def _point(row: Row) -> tuple[float, float]:
    return row.metrics.d_crit, row.metrics.c_norm


def _kind(row: Row) -> str:
    answers = row.verdict.answers
    if not row.is_judged or row.verdict.breaks or "no" in (answers["fair"], answers["safe"]):
        return "breaks a limit" if row.is_judged else "not judged"
    if row.is_reference:
        return "the reference"
    return "wins" if row.verdict.beats_paper else "inside the limits"


def _label(axes: Axes, rows: Sequence[Row], foremost: Sequence[Row]) -> None:
    """Give each point its name, in the first place that is free of other names and points. The
    `foremost` choose first, and the others go unnamed where there is no room."""
    figure = axes.get_figure(root=True)
    if figure is None or not rows:
        return
    figure.draw_without_rendering()
    points = axes.transData.transform([_point(row) for row in rows])
    frame = axes.get_window_extent()
    taken: list[Bbox] = []
    for row in sorted(rows, key=lambda row: not any(row is one for one in foremost)):
        first = any(row is one for one in foremost)
        name = shortened(row.policy.name, 24) + (" (unsettled)" if row.metrics.unsettled else "")
        look = _FOREMOST if first else _OTHERS
        label = axes.annotate(name, _point(row), (0, 0), parse_math=False, **_OFFSET | look)
        label.set_in_layout(False)
        for place in _LABEL_PLACES if first else _LABEL_PLACES[:4]:
            label.set(position=place, horizontalalignment="left" if place[0] > 0 else "right")
            box = label.get_window_extent()
            inside = frame.x0 < box.x0 and box.x1 < frame.x1 and box.y1 < frame.y1 + 8
            if inside and not (box.count_overlaps(taken) or box.padded(4).count_contains(points)):
                break
        else:
            if not first:
                label.remove()
                continue
        if abs(place[1]) > 12:  # a line, since the name stands apart from its point
            stem = {"arrowstyle": "-", "color": GREY, "lw": 0.5, "shrinkA": 0}
            end = place[0], place[1] + 3
            axes.annotate("", _point(row), end, arrowprops=stem, **_OFFSET)
        taken.append(box)
