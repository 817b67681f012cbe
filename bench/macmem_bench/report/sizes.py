"""The picture of `macmem distil`: size against `c_norm`."""

from pathlib import Path
from typing import Any

from macmem_agents.distilling.distillation import Distillation
from macmem_agents.run_folder import kind_of
from macmem_bench.display.plotting import (
    BLUE,
    GREEN,
    PLAIN_NUMBERS,
    RED,
    Axes,
    canvas,
    save,
    ticker,
)
from macmem_bench.display.terminal import describe
from macmem_bench.display.text import shortened
from macmem_env.files.folders import result_folder

_MOST_PANELS = 8
_FIGURES = ("c_norm", "quiet", BLUE, "."), ("live_c_norm", "live", GREEN, "+")


def draw_sizes(result: Distillation, folder: Path) -> None:
    results = (result, *result.others)[:_MOST_PANELS]
    with (
        result_folder(folder, kind_of("distil"), overwrite=True) as held,
        held.replacing(keep=lambda name: True) as aside,
        canvas(6.4, 0.8 + 3.2 * len(results)) as figure,
    ):
        for place, one in enumerate(results):
            assert one.scenario is not None
            axes = figure.add_subplot(len(results), 1, place + 1)
            rows = [row for row in result.sizes if row["scenario"] == place + 1]
            _draw(axes, rows, result.teacher["scenarios"][place])
            axes.set_title(shortened(describe(one.scenario), 70), fontsize=10, parse_math=False)
        figure.axes[0].legend(loc="lower right")
        save(figure, aside / "sizes", "png", "pdf")


def _draw(axes: Axes, rows: list[dict[str, Any]], teacher: dict[str, Any]) -> None:
    sizes = [row["states"] for row in rows]
    (chosen,) = (row for row in rows if row["chosen"])
    for key, words, colour, mark in _FIGURES:
        values = [row[key] for row in rows]
        axes.plot(sizes, values, mark, color=colour, markersize=5, label=f"students, {words}")
        axes.axhline(teacher[key], color=colour, linewidth=0.8, label=f"the teacher, {words}")
    ring: dict[str, Any] = {"color": RED, "fillstyle": "none", "markersize": 10}
    axes.plot(chosen["states"], chosen["c_norm"], "o", label="the one chosen", **ring)
    axes.set(xscale="log", xlabel="states", ylabel="$C_{norm}$")
    axes.xaxis.set(major_locator=ticker.LogLocator(subs=(1, 2, 5)), major_formatter=PLAIN_NUMBERS)
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())
