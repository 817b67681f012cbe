"""What each picture of a sweep shows. Figures are never averaged over a field of the grid."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from macmem_bench.sweep.entries import Entry
from macmem_bench.sweep.summary import mark_of
from macmem_env.files.writing import strict_json

# at most so many in a picture, and so many pictures of one kind
_PANELS = 12
_SHEETS = 4
# What the steps of a trainer's curve are, and the end of its pictures' names.
_STEPS = {
    ("user-steps", "learning"): ("learn", "train"),
    ("stages of the search", "search"): ("synthesize",),
}


@dataclass(frozen=True)
class Line:
    """Means, with the ends of their intervals and their marks. A `level` one holds at every x."""

    name: str
    x: Sequence[Any]
    mean: Sequence[float]
    low: Sequence[float]
    high: Sequence[float]
    marks: Sequence[str]
    level: bool = False


@dataclass(frozen=True)
class Chart:
    """One figure against one quantity, with a panel for each setting of the grid's other fields.

    Attributes:
        ticks: The values of the field that is on the x axis. A curve has none.
        left_out: The panels that no chart of this kind has room for.
    """

    name: str
    key: str
    against: str
    panels: dict[str, list[Line]]
    ticks: Sequence[Any] = ()
    left_out: int = field(default=0, kw_only=True)

    @property
    def is_numeric(self) -> bool:
        return not any(isinstance(tick, str) for tick in self.ticks)


def grid_charts(entries: Sequence[Entry], keys: Sequence[str]) -> Iterator[Chart]:
    """Each figure against each field that has several values."""
    fields = varying_fields(entries)
    for name in fields:
        values = [entry.cell[name] for entry in entries]
        numeric = all(type(value) in (int, float) for value in values)
        places = values if numeric else list(map(as_text, values))
        ticks = sorted(set(places)) if numeric else list(dict.fromkeys(places))
        others = [other for other in fields if other != name]
        rows: dict[str, dict[str, dict[Any, Any]]] = {}
        for entry, place in zip(entries, places, strict=True):
            panel = rows.setdefault(_title(entry, others), {})
            panel.setdefault(entry.name, {})[place] = entry.summary
        for key in keys:
            panels = {
                title: [
                    _line(policy, ticks, [found.get(tick, {}) for tick in ticks], key)
                    for policy, found in panel.items()
                    if any(key in row for row in found.values())
                ]
                for title, panel in rows.items()
            }
            yield from _sheets(Chart(f"{key}-by-{name}", key, name, panels, ticks))


def curve_charts(entries: Sequence[Entry], keys: Sequence[str]) -> Iterator[Chart]:
    """Each figure as the trainers learn, beside the levels of the sweep's fixed policies."""
    fields = varying_fields(entries)
    for (unit, suffix), kinds in _STEPS.items():
        for key in keys:
            panels: dict[str, list[Line]] = {}
            for entry in entries:
                if entry.kind in kinds and (rows := entry.mean_curve) and key in rows[0]:
                    line = _line(entry.name, [row["steps"] for row in rows], rows, key)
                    panels.setdefault(_title(entry, fields), []).append(line)
            for entry in entries:
                if entry.kind == "evaluate" and key in entry.summary:
                    line = replace(_line(entry.name, [0], [entry.summary], key), level=True)
                    panels.get(_title(entry, fields), []).append(line)
            yield from _sheets(Chart(f"{key}-{suffix}-curve", key, unit, panels))


def varying_fields(entries: Sequence[Entry]) -> list[str]:
    names = entries[0].cell if entries else ()
    return [name for name in names if len({as_text(one.cell[name]) for one in entries}) > 1]


def as_text(value: Any) -> str:
    return value if isinstance(value, str) else strict_json(value)


def _title(entry: Entry, fields: Sequence[str]) -> str:
    return ", ".join(f"{name} = {as_text(entry.cell[name])}" for name in fields)


def _line(name: str, x: Sequence[Any], rows: Sequence[Mapping[str, Any]], key: str) -> Line:
    mean, low, high = (
        [row.get(key + end, np.nan) for row in rows] for end in ("", "_low", "_high")
    )
    return Line(name, x, mean, low, high, [mark_of(row, key) for row in rows])


def _sheets(chart: Chart) -> Iterator[Chart]:
    """Many panels are dealt out over several pictures. Of too many, some are spread evenly."""
    titles = [title for title, lines in chart.panels.items() if lines]
    count = min(len(titles), _PANELS * _SHEETS)
    shown = [titles[place] for place in np.linspace(0, len(titles) - 1, count).round().astype(int)]
    for sheet, first in enumerate(range(0, count, _PANELS), 1):
        panels = {title: chart.panels[title] for title in shown[first : first + _PANELS]}
        name = f"{chart.name}-{sheet}" if count > _PANELS else chart.name
        yield replace(chart, name=name, panels=panels, left_out=len(titles) - count)
