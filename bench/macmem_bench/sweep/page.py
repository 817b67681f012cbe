"""The page of a sweep, with its pictures as files of their own."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from macmem_agents.runs import versions
from macmem_bench.display.pages import render_page
from macmem_bench.display.plotting import embedded
from macmem_bench.display.text import number
from macmem_bench.ranking.rows import COLUMNS, meaning_of
from macmem_bench.sweep.charts import Chart, as_text, curve_charts, grid_charts
from macmem_bench.sweep.drawing import draw, styles_for
from macmem_bench.sweep.entries import Entry, headline_keys
from macmem_bench.sweep.summary import mark_of
from macmem_env.runtime.progress import progress_task

PAGE = "index.html"
_KINDS = ("svg", "pdf")
_MOST_ROWS = 500
_MEANINGS = {key.replace(" ", "_"): meaning_of(key) for key in COLUMNS}

Write = Callable[[str, bytes], str]  # stores a file, and returns the name that it got


def write_page(entries: Sequence[Entry], write: Write, **origin: Any) -> str:
    """Returns the page's name. `origin` is the sweep's `title`, its `fixed` fields, and the reason
    for each job that `failed`."""
    keys = headline_keys(entries)
    charts = [*grid_charts(entries, keys), *curve_charts(entries, keys)]
    styles = styles_for(list({entry.name: None for entry in entries}))
    sections: dict[tuple[bool, str], list[dict[str, Any]]] = {}
    with progress_task("drawing") as report:
        for done, chart in enumerate(charts):
            report(done / len(charts), chart.name)
            contents = dict(zip(_KINDS, draw(chart, styles, _KINDS), strict=True))
            files = {kind: write(f"{chart.name}.{kind}", one) for kind, one in contents.items()}
            picture = {"chart": chart, "files": files, "gaps": _gaps(chart)}
            picture["source"] = embedded("svg+xml", contents["svg"])
            sections.setdefault((bool(chart.ticks), chart.against), []).append(picture)
    page = render_page(
        "sweep/page.html",
        keys=keys,
        meanings=_MEANINGS,
        sections=sections,
        seeds=sorted({seed for entry in entries for seed in entry.outcomes}),
        fields=list(entries[0].cell) if entries else [],
        rows=[_row(entry, keys) for entry in entries[:_MOST_ROWS]],
        more_rows=len(entries[_MOST_ROWS:]),
        remarks=list(dict.fromkeys(_remarks_on_curves(entries))),
        versions=versions(),
        **origin,
    )
    return write(PAGE, page.encode())


def _gaps(chart: Chart) -> list[str]:
    """The policies of which a chart cannot show every point."""
    lines = (line for panel in chart.panels.values() for line in panel)
    gaps = (
        line.name
        for line in lines
        for mean, mark in zip(line.mean, line.marks, strict=True)
        if not math.isfinite(mean) and mark != "censored"
    )
    return list(dict.fromkeys(gaps))


def _row(entry: Entry, keys: Sequence[str]) -> Mapping[str, Any]:
    summary = entry.summary

    def cell(key: str) -> tuple[str, str]:
        mean, low, high = (summary.get(key + end, math.nan) for end in ("", "_low", "_high"))
        if mark := mark_of(summary, key):
            return f">{number(low, 3)}" if mark == "censored" else f"{number(mean, 3)}?", mark
        return number(mean, 3), f"{number(low, 3)} to {number(high, 3)}" * (high - low > 1e-9)

    first = entry.results[0]
    wins = summary["beats_paper"]
    if first.get("centralised") or first.get("verdict") == "the reference":
        wins = None
    return {
        "cell": list(map(as_text, entry.cell.values())),
        "name": entry.name,
        "kind": "learned"
        if first.get("learned")
        else "centralised" * bool(first.get("centralised")),
        "figures": list(map(cell, keys)),
        "marked": any(mark_of(summary, key) for key in keys),
        "wins": "not judged" if wins is None else f"{wins} of {summary['seeds']} seeds",
        "verdicts": list({str(row.get("verdict")): None for row in entry.results}),
    }


def _remarks_on_curves(entries: Sequence[Entry]) -> Iterator[str]:
    for entry in entries:
        if entry.kind != "evaluate" and len(entry.curves) < len(entry.outcomes):
            yield (
                f"Some jobs of {entry.name} were stored before sweeps kept learning curves, and "
                "are in no curve. Use a new folder to train them again."
            )
        for curve in entry.curves.values():
            if (users := curve[0].get("judged_users", entry.n_users)) != entry.n_users:
                yield (
                    f"{entry.name} learns on several sizes. Its curve for {entry.n_users} users "
                    f"shows the nearest size at which it was evaluated, {users}."
                )
