"""Writing the report's folder."""

import io
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from PIL import Image

from macmem_agents.runs import versions
from macmem_bench.display import rules
from macmem_bench.display.pages import render_page
from macmem_bench.display.plotting import Axes, canvas, embedded, save
from macmem_bench.display.terminal import describe, known, settling_time
from macmem_bench.display.text import number
from macmem_bench.ranking import trade_off
from macmem_bench.ranking.comparison import Comparison
from macmem_bench.ranking.rows import (
    COLUMNS,
    HEADLINES,
    Row,
    caution_on_interference,
    meaning_of,
)
from macmem_bench.ranking.workings import questions_beside, workings
from macmem_bench.report import curves, exports
from macmem_bench.report.samples import Sample, sample
from macmem_bench.report.words import in_words
from macmem_env.files.folders import ResultFolder, result_folder
from macmem_env.files.ownership import ResultKind, peek
from macmem_env.files.paths import shareable
from macmem_env.files.reading import PathLike
from macmem_env.files.writing import strict_json, write_bytes, write_csv, write_json
from macmem_env.metrics.definitions import SAFETY_KEYS
from macmem_env.policies.automata.diagram import as_svg
from macmem_env.policies.protocol import is_protocol
from macmem_env.render.picture import draw_picture
from macmem_env.runtime.numerics import ignoring_underflow
from macmem_env.runtime.progress import progress_task
from macmem_env.scenarios.model import Scenario

_MOST_RULES = 256
_PLOTS = "trade-off", "trade-off-close", "sharing", "settling", "delay-tail"
_FILES = ["index.html", "results.json", "results.csv", "table.tex"]
_FILES += [f"{plot}.{kind}" for plot in _PLOTS for kind in ("svg", "pdf")]


def write_report(
    comparison: Comparison, folder: PathLike, *, overwrite: bool = False, command: str | None = None
) -> Path:
    """Write `index.html`, with `results.csv`, `results.json`, `table.tex` and the plots.

    Args:
        comparison: The ranking. The plot of delay tails needs `distribution=True`.
        folder: Where to write.
        overwrite: Whether to replace a report that is there, once the new one is whole.
        command: What to record as the command.

    Returns:
        The page's path. The page needs no other file.
    """
    with report_folder(folder, overwrite) as held:
        return fill_report(comparison, held, command)


def report_folder(folder: PathLike, overwrite: bool) -> AbstractContextManager[ResultFolder]:
    return result_folder(folder, ResultKind("report", _FILES, _unlisted), overwrite)


def _unlisted(folder: Path) -> list[str] | None:
    """What `bench --json` prints has no versions, and may have been saved under the same name."""
    return _FILES if "versions" in peek(folder / "results.json", "bench") else None


@ignoring_underflow
def fill_report(comparison: Comparison, folder: ResultFolder, command: str | None) -> Path:
    origin = {"command": shareable(command), "versions": versions()}
    samples = []
    with progress_task("sampling") as report:
        for done, row in enumerate(comparison.rows):
            report(done / len(comparison.rows), row.policy.name)
            samples.append(sample(row, comparison.scenario, comparison.seed))
    with folder.replacing() as out, progress_task("drawing"):
        write_json(out / "results.json", comparison.to_dict() | origin)
        write_csv(out / "results.csv", exports.csv_rows(comparison))
        write_bytes(out / "table.tex", exports.latex_table(comparison).encode())
        page = _page(comparison, samples, _figures(comparison, samples, out), origin)
        write_bytes(out / "index.html", page.encode())
    return folder.path / "index.html"


def _figures(comparison: Comparison, samples: list[Sample], out: Path) -> dict[str, str]:
    rows = comparison.rows
    frontier = trade_off.paper_frontier(comparison.scenario)
    drawings: dict[str, Callable[[Axes], None]] = {
        "trade-off": lambda axes: trade_off.draw(axes, rows, frontier, close=False),
        "trade-off-close": lambda axes: trade_off.draw(axes, rows, frontier, close=True),
        "sharing": lambda axes: curves.sharing(axes, rows, samples),
        "settling": lambda axes: curves.settling(axes, rows, samples),
    }
    if any(row.metrics.delays for row in rows):
        drawings["delay-tail"] = lambda axes: curves.delay_tails(axes, rows)
    for name, draw in drawings.items():
        with canvas(6.4, 4.6) as figure:
            draw(figure.subplots())
            save(figure, out / name, "svg", "pdf")
    return {name: embedded("svg+xml", (out / f"{name}.svg").read_bytes()) for name in drawings}


def _page(
    comparison: Comparison, samples: list[Sample], figures: dict[str, str], origin: dict[str, Any]
) -> str:
    scenario = comparison.scenario
    rows = comparison.rows
    keys = [*HEADLINES, *rows[0].metrics.extras]
    return render_page(
        "report/page.html",
        title=describe(scenario),
        caution=caution_on_interference(rows),
        keys=keys,
        meanings={key: meaning_of(key) for key in (*COLUMNS, *SAFETY_KEYS)},
        questions=comparison.reference and questions_beside(comparison.reference),
        rows=[_shown(row, run, keys, scenario) for row, run in zip(rows, samples, strict=True)],
        figures=figures,
        round_length=scenario.round_length,
        comparison=comparison,
        fields={key: strict_json(value) for key, value in scenario.record().items()},
        rule_legend=rules.LEGEND,
        most_rules=_MOST_RULES,
        **origin,
    )


def _shown(row: Row, run: Sample, columns: list[str], scenario: Scenario) -> dict[str, Any]:
    policy = row.policy
    picture = io.BytesIO()
    protocol = policy if is_protocol(policy) else None
    diagram = protocol and as_svg(rules.outline_of(protocol, scenario))
    Image.fromarray(draw_picture(run.timeline, run.first_slot)).save(picture, "png")

    def cell(column: str) -> dict[str, Any]:
        metrics, key = row.behind(column)
        ends = () if key == "d_max" else metrics.ci95.get(key, ())
        span = "\u2013".join(number(end, 3) for end in ends)
        interval = metrics.mark(key) or span
        broken = column in row.verdict.breaks
        return {"value": known(metrics, key), "interval": interval, "broken": broken}

    return {
        "policy": policy,
        "metrics": row.metrics,
        "beats": row.verdict.beats_paper,
        "cells": list(map(cell, columns)),
        "d_max": known(row.metrics, "d_max"),
        "answers": row.verdict.answers,
        "workings": list(workings(row)),
        "words": in_words(row),
        "settles": settling_time(run.settling),
        "timeline": embedded("png", picture.getvalue()),
        "rules": rules.rule_table(protocol, _MOST_RULES + 1)
        if protocol and policy.learned
        else None,
        "diagram": diagram and embedded("svg+xml", diagram.encode()),
        "command": shareable(getattr(policy, "provenance", {}).get("command")),
    }
