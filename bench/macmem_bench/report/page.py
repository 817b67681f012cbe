"""Writing the report's folder."""

import base64
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.axes import Axes
from PIL import Image

from macmem_agents.runs import versions
from macmem_bench import rules
from macmem_bench.comparison import REFERENCE, Comparison, Row
from macmem_bench.plotting import canvas, save
from macmem_bench.report import exports, figures
from macmem_bench.report.samples import Sample, sample
from macmem_bench.report.words import in_words
from macmem_bench.tables import write_csv
from macmem_bench.terminal import RANKED_KEYS, describe
from macmem_bench.text import number, printable
from macmem_env import Metrics, Protocol
from macmem_env.files import PathLike, claim_folder, strict_json, write_text
from macmem_env.render.picture import draw_picture

_MOST_RULES = 1024


def write_report(
    comparison: Comparison, folder: PathLike, *, overwrite: bool = False, command: str | None = None
) -> Path:
    """Write `index.html`, which needs no other file, with `results.csv`, `results.json`,
    `table.tex` and the figures as SVG and PDF. Returns the page's path.

    The figure of delay tails needs a comparison that was made with `distribution=True`.
    """
    out, scenario, rows = claim_folder(folder, overwrite), comparison.scenario, comparison.rows
    origin = {"command": command, "versions": versions()}
    write_text(out / "results.json", strict_json(comparison.to_dict() | origin, indent=2) + "\n")
    write_csv(out / "results.csv", exports.csv_rows(comparison))
    write_text(out / "table.tex", exports.latex_table(comparison))

    samples = [sample(row.policy, scenario, comparison.seed) for row in rows]
    frontier = figures.paper_frontier(scenario)
    drawings: dict[str, Callable[[Axes], None]] = {
        "trade-off": lambda axes: figures.trade_off(axes, comparison, frontier, close=False),
        "trade-off-close": lambda axes: figures.trade_off(axes, comparison, frontier, close=True),
        "sharing": lambda axes: figures.sharing(axes, comparison, samples),
    }
    if any(row.metrics.delays for row in rows):
        drawings["delay-tail"] = lambda axes: figures.delay_tails(axes, comparison)
    reference = next((row.metrics for row in rows if row.policy.name == REFERENCE), None)
    pages = Environment(
        loader=PackageLoader("macmem_bench.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    keys = [*RANKED_KEYS, *rows[0].metrics.extras]
    html = pages.get_template("page.html").render(
        title=describe(scenario),
        keys=keys,
        rows=[_shown(row, run, reference, keys) for row, run in zip(rows, samples, strict=True)],
        figures={name: _figure(draw, out / name) for name, draw in drawings.items()},
        settled=samples[0].first_slot // 2,
        comparison=comparison,
        fields={key: strict_json(value) for key, value in scenario.record().items()},
        rule_legend=rules.LEGEND,
        most_rules=_MOST_RULES,
        **origin,
    )
    write_text(out / "index.html", html)
    return out / "index.html"


def _figure(draw: Callable[[Axes], None], stem: Path) -> str:
    with canvas(6.4, 4.6) as figure:
        draw(figure.subplots())
        save(figure, stem, "svg", "pdf")
    return _embedded("svg+xml", stem.with_suffix(".svg").read_bytes())


def _embedded(kind: str, content: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def _shown(row: Row, run: Sample, reference: Metrics | None, keys: list[str]) -> dict[str, Any]:
    policy, metrics, picture = row.policy, row.metrics, io.BytesIO()
    Image.fromarray(draw_picture(run.timeline, run.first_slot)).save(picture, "png")
    cells = [
        {
            "value": number(metrics[key]),
            "interval": " to ".join(map(number, metrics.ci95.get(key, ()))),
            "broken": key in row.verdict.breaks,
        }
        for key in keys
    ]
    return {
        "policy": policy,
        "metrics": metrics,
        "beats": row.verdict.beats_paper,
        "cells": cells,
        "words": in_words(row, reference),
        "timeline": _embedded("png", picture.getvalue()),
        "rules": rules.rule_table(policy)
        if policy.learned and isinstance(policy, Protocol)
        else None,
        "command": getattr(policy, "provenance", {}).get("command"),
    }
