"""The report's figures with a line for each policy. Each draws on the axes that it is given."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from macmem_bench.display.plotting import PLAIN_NUMBERS, Axes, line_styles, plain_legend
from macmem_bench.display.text import shortened
from macmem_bench.ranking.rows import Row, stands_out
from macmem_bench.report.samples import Sample

_REFERENCE: dict[str, Any] = {"color": "black", "linewidth": 2.6, "zorder": 4}
_BACKGROUND: dict[str, Any] = {"color": "#c8c8c8", "linewidth": 0.9, "zorder": 1}


def delay_tails(axes: Axes, rows: Sequence[Row]) -> None:
    def line(row: Row) -> Any:
        if row.metrics.delays is None:
            return [], []
        tails = np.maximum(np.append(row.metrics.delays.tails(), row.metrics.delays.beyond), 1e-9)
        delays = np.unique(np.geomspace(1, len(tails), 300).round().astype(int))
        return delays, tails[delays - 1]

    _lines(axes, rows, list(map(line, rows)))
    axes.set(yscale="log", ylim=(1e-4, 1.3), xlabel="d (slots)")
    axes.set(ylabel="probability that a critical message loses d slots or more")


def sharing(axes: Axes, rows: Sequence[Row], samples: Sequence[Sample]) -> None:
    _lines(axes, rows, [(sample.windows, sample.jain) for sample in samples])
    axes.set(ylim=(0, 1.02), xlabel="window (normal slots)")
    axes.set(ylabel="Jain's index of successes (1 is even)")


def settling(axes: Axes, rows: Sequence[Row], samples: Sequence[Sample]) -> None:
    curves = [sample.settling for sample in samples]
    colours = _lines(axes, rows, [(curve.slots, curve.c_norm) for curve in curves])
    for index, colour in colours.items():
        curve = curves[index]
        axes.fill_between(curve.slots, curve.low, curve.high, color=colour, alpha=0.15, lw=0)
    axes.set(ylim=(0, 1.02), xlabel="slots since a cold start", ylabel="$C_{norm}$")


def _lines(axes: Axes, rows: Sequence[Row], lines: Sequence[Any]) -> dict[int, Any]:
    """The reference, the winners and the user's own get a name, and their colours are returned."""
    styles = line_styles()
    named = []
    colours = {}
    faint = []
    for index, (row, line) in enumerate(zip(rows, lines, strict=True)):
        if not stands_out(row, rows):
            faint = axes.plot(*line, **_BACKGROUND)
            continue
        weight = {"linewidth": 1.5 + row.own, "zorder": 3}
        style = _REFERENCE if row.is_reference else next(styles) | weight
        name = shortened(row.policy.name, 24) + " (centralised)" * row.policy.centralised
        name += " (unsettled)" * row.metrics.unsettled
        named.append((axes.plot(*line, **style)[0], name))
        colours[index] = style["color"]
    named += [(line, "the others") for line in faint]
    plain_legend(axes, named, loc="center left", bbox_to_anchor=(1, 0.5))
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter(PLAIN_NUMBERS)
    return colours
