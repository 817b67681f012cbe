"""The scatter plot of a ranking: its aim against its price, as `c_norm` against `d_crit`."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from macmem_baselines.paper.optimal import InfeasibleError, design
from macmem_bench.display.plotting import BLUE, GREEN, GREY, PLAIN_NUMBERS, RED, Axes, Bbox
from macmem_bench.display.text import shortened
from macmem_bench.ranking.headlines import trade_off_keys
from macmem_bench.ranking.plot_labels import is_highlighted, plot_label
from macmem_bench.ranking.rows import Ranking, RankingRow
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array


class _PaperFrontier(NamedTuple):
    """The metrics of the paper's optimal (q, r), at each of some limits on the delay."""

    d_crit: list[float]
    c_norm: list[float]


class _Point(NamedTuple):
    row: RankingRow
    x: float
    y: float

    @property
    def place(self) -> tuple[float, float]:
        return self.x, self.y


class _Marker(NamedTuple):
    shape: str
    colour: str
    area: int


_MARKERS = {
    "the reference": _Marker("*", "black", area=150),
    "wins": _Marker("o", GREEN, area=48),
    "inside the limits": _Marker("s", BLUE, area=24),
    "breaks a limit": _Marker("X", RED, area=28),
    "not judged": _Marker("D", GREY, area=20),
}
_SYMBOLS = {"c_norm": "$C_{norm}$", "d_crit": "$D_{crit}$"}
_MAX_KEY_LENGTH = 40
_NO_FRONTIER = _PaperFrontier(d_crit=[], c_norm=[])
_FRONTIER_POINTS = 12
_CLOSE_UP_REACH = 1.3  # a close-up ends at this multiple of the reference's or the frontier's delay

_HIGHLIGHTED_FONT: dict[str, Any] = {"fontsize": 9, "color": "black", "fontweight": "bold"}
_PLAIN_FONT: dict[str, Any] = {"fontsize": 8, "color": GREY}

# Where a label may stand, as (right, up) in points from its marker. The nearest come first.
_NEAR_OFFSETS = [(7, 3), (-7, 3), (7, -10), (-7, -10)]
_FAR_OFFSETS = [
    (right, up)
    for rise in range(15, 100, 12)
    for up in (rise, -7 - rise)
    for right in (7, -7, 30, -30)
]
_SAME_PLACE = 6  # pixels between two markers that cannot be told apart
_MARKER_CLEARANCE = 4  # pixels between a label and any marker
_MAX_OVERHANG = 8  # pixels by which a label may rise above the axes


def _paper_frontier(scenario: Scenario) -> _PaperFrontier:
    """The best that the paper's 1-slot protocols reach on one plain channel."""
    n_users = math.ceil(scenario.users_per_channel)
    theta = scenario.theta
    max_d_crit = design(n_users, theta).metrics.d_crit
    try:
        min_d_crit = design(n_users, theta, eta=1e-9).metrics.d_crit
    except InfeasibleError as error:
        min_d_crit = error.min_d_crit

    # The limits lie closer together at the short delays, where the curve is steep.
    fractions = np.linspace(0.03, 1, _FRONTIER_POINTS) ** 2
    etas = min_d_crit + (max_d_crit - min_d_crit) * fractions
    optima = [design(n_users, theta, eta).metrics for eta in etas if eta > 0]
    return _PaperFrontier(
        d_crit=[metrics.d_crit for metrics in optima],
        c_norm=[metrics.c_norm for metrics in optima],
    )


class TradeOff:
    """Draws every policy of a ranking by two of its metrics.

    Attributes:
        title: What it shows, in words.
        has_frontier: Whether it has the paper's axes and receiver, and so shows what its design
            reaches.
        has_close_up: Whether the x axis is a delay, on which a few policies lie far out.
    """

    def __init__(self, ranking: Ranking) -> None:
        self._ranking = ranking
        self._x_key, self._y_key = trade_off_keys(ranking.criteria)
        self._x_is_delay = ranking.criteria.definitions[self._x_key].unit in ("slots", "time")

        self.title = f"{self._y_key} against {self._x_key}"
        has_the_papers_axes = (self._x_key, self._y_key) == ("d_crit", "c_norm")
        self.has_frontier = has_the_papers_axes and not ranking.scenario.has_several_packets
        self.has_close_up = self._x_is_delay and ranking.has_verdict
        self._frontier = _paper_frontier(ranking.scenario) if self.has_frontier else _NO_FRONTIER

    def draw(self, axes: Axes, *, close_up: bool) -> None:
        """Plot every policy, or in a `close_up` those whose delay is near the reference's."""
        rows = self._ranking.rows
        points = [_Point(row, row.metrics[self._x_key], row.metrics[self._y_key]) for row in rows]
        points = [point for point in points if np.isfinite(point.place).all()]
        limits = self._limits_on_x(points)

        frontier = self._frontier
        if close_up:
            if self._ranking.scenario.models:  # which may put every policy far from the frontier
                frontier = _NO_FRONTIER
            max_delay = _CLOSE_UP_REACH * max([*frontier.d_crit, *limits, 1.0])
            points = [point for point in points if point.row.is_judged and point.x < max_delay]

        if frontier.d_crit:
            label = "the paper's optimal (q, r)"
            axes.plot(frontier.d_crit, frontier.c_norm, color="#222222", lw=1.2, label=label)
        for limit in limits:
            axes.axvline(limit, color=GREY, ls=":", label=f"limit on {_symbol(self._x_key)}")
        _draw_markers(axes, points)

        if self._x_is_delay and not close_up:
            self._spread_delays(axes, points)
        axes.set(xlabel=self._axis_label(self._x_key), ylabel=self._axis_label(self._y_key))
        if axes.has_data():
            axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3)
        _draw_labels(axes, points, rows)

    def _limits_on_x(self, points: Sequence[_Point]) -> list[float]:
        """The verdict's limit, if it has one."""
        criteria = self._ranking.criteria
        if self._x_key in criteria.given and self._ranking.has_verdict:
            return [criteria.given[self._x_key]]
        if self._x_key not in criteria.long_run_keys:
            return []
        return [point.x for point in points if point.row.is_reference]

    def _spread_delays(self, axes: Axes, points: Sequence[_Point]) -> None:
        """Make the x axis logarithmic, with room for the last label."""
        if self._ranking.criteria.definitions[self._x_key].unit == "slots":
            axes.set_xscale("symlog", linthresh=1, linscale=0.8)
            _, right = axes.get_xlim()
            axes.set_xlim(0, max(2 * right, 1))
        elif points:  # a delay in time is never 0, and may have any scale
            axes.set_xscale("log")
            left, right = axes.get_xlim()
            axes.set_xlim(left / 2, 2 * right)
            axes.xaxis.set_minor_formatter("")
        axes.xaxis.set_major_formatter(PLAIN_NUMBERS)

    def _axis_label(self, key: str) -> str:
        definition = self._ranking.criteria.definitions[key]
        notes = ["slots"] if definition.unit == "slots" else []
        if definition.better:
            notes.append(f"{definition.better} is better")
        return f"{_symbol(key)} ({'; '.join(notes)})" if notes else _symbol(key)


def _symbol(key: str) -> str:
    return _SYMBOLS.get(key, shortened(key, _MAX_KEY_LENGTH))


def _category(row: RankingRow) -> str:
    """The row's entry in the legend, which is a key of `_MARKERS`."""
    answers = row.verdict.answers
    if not row.is_judged:
        return "not judged"
    if row.verdict.breaks or "no" in (answers["fair"], answers["safe"]):
        return "breaks a limit"
    if row.is_reference:
        return "the reference"
    return "wins" if row.verdict.beats_paper else "inside the limits"


def _draw_markers(axes: Axes, points: Sequence[_Point]) -> None:
    for category, marker in _MARKERS.items():
        members = [point for point in points if _category(point.row) == category]
        if not members:
            continue
        axes.scatter(
            [point.x for point in members],
            [point.y for point in members],
            s=[2 * marker.area if point.row.requested else marker.area for point in members],
            c=marker.colour,
            marker=marker.shape,
            label=category,
            zorder=3,
            clip_on=False,
        )


def _draw_labels(axes: Axes, points: Sequence[_Point], ranked: Sequence[RankingRow]) -> None:
    """Name the markers. The user's policies choose their places first, and then the highlighted."""
    figure = axes.get_figure(root=True)
    if figure is None or not points:
        return

    figure.draw_without_rendering()  # which fixes the layout, and with it the positions in pixels
    points = sorted(
        points, key=lambda point: (not point.row.requested, not is_highlighted(point.row, ranked))
    )
    markers = axes.transData.transform([point.place for point in points])
    label_boxes: list[Bbox] = []
    for first, *others in _clusters(points, markers):
        name = plot_label(first.row, note_centralised=False)
        if len(others) == 1:
            name += f", {plot_label(others[0].row, note_centralised=False)}"
        elif others:
            name += f" and {len(others)} more"

        highlighted = is_highlighted(first.row, ranked)
        box = _draw_label(axes, first, name, markers, label_boxes, highlighted=highlighted)
        if box is not None:
            label_boxes.append(box)


def _clusters(points: Sequence[_Point], markers: Array) -> Iterable[list[_Point]]:
    """Points whose markers cover each other share a label. Each of the user's keeps its own."""
    clusters: dict[int, list[_Point]] = {}  # by the index of the first point
    for index, point in enumerate(points):
        near = (first for first in clusters if math.dist(*markers[[first, index]]) < _SAME_PLACE)
        first = index if point.row.requested else next(near, index)
        clusters.setdefault(first, []).append(point)
    return clusters.values()


def _draw_label(
    axes: Axes,
    point: _Point,
    name: str,
    markers: Array,
    label_boxes: list[Bbox],
    *,
    highlighted: bool,
) -> Bbox | None:
    """Put a label in the first free place and return its box, or leave it out if there is none."""
    font = _HIGHLIGHTED_FONT if highlighted else _PLAIN_FONT
    label = axes.annotate(
        name, point.place, xytext=(0, 0), textcoords="offset points", parse_math=False, **font
    )
    label.set_in_layout(False)

    for right, up in _NEAR_OFFSETS + _FAR_OFFSETS:
        label.set(position=(right, up), horizontalalignment="left" if right > 0 else "right")
        box = label.get_window_extent()
        if _fits(box, axes.get_window_extent(), markers, label_boxes):
            break
    else:
        label.remove()
        return None

    if (right, up) in _FAR_OFFSETS:  # a line joins the label to its marker
        line = {"arrowstyle": "-", "color": GREY, "lw": 0.5, "shrinkA": 0}
        end = (right, up + 3)
        axes.annotate("", point.place, xytext=end, textcoords="offset points", arrowprops=line)
    return box


def _fits(box: Bbox, frame: Bbox, markers: Array, label_boxes: list[Bbox]) -> bool:
    fits_across = frame.x0 < box.x0 and box.x1 < frame.x1
    is_inside = fits_across and frame.y0 < box.y0 and box.y1 < frame.y1 + _MAX_OVERHANG
    covers_a_marker = box.padded(_MARKER_CLEARANCE).count_contains(markers)
    return is_inside and not covers_a_marker and not box.count_overlaps(label_boxes)
