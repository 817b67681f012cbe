"""The stored jobs of a sweep, gathered over their seeds."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from macmem_bench.ranking.rows import HEADLINES
from macmem_bench.sweep.job import Job
from macmem_bench.sweep.summary import COUNTS, summarise, summarise_curves
from macmem_bench.sweep.work import Outcome
from macmem_env.files.writing import strict_json
from macmem_env.metrics.definitions import SAFETY_KEYS, STANDARD_KEYS

Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class Entry:
    """One policy or trainer in one cell of the grid, with the outcome of each seed."""

    cell: dict[str, Any]
    name: str
    kind: str
    n_users: int
    outcomes: dict[int, Outcome]

    @property
    def label(self) -> dict[str, Any]:
        """The first columns of its rows."""
        return {**self.cell, "policy": self.name}

    @cached_property
    def results(self) -> Rows:
        return [
            {"seed": seed, **_as_numbers(own["figures"]), **own["row"], "job": own["file"]}
            for seed, own in self.outcomes.items()
        ]

    @cached_property
    def keys(self) -> list[str]:
        return list({key: None for own in self.outcomes.values() for key in own["figures"]})

    @cached_property
    def summary(self) -> dict[str, Any]:
        intervals = [_intervals_of(own.get("bench", {})) for own in self.outcomes.values()]
        return summarise(self.results, self.keys, intervals)

    @cached_property
    def curves(self) -> dict[int, Rows]:
        """By seed. A job that an earlier release stored has none."""
        stored = {seed: own["curve"] for seed, own in self.outcomes.items() if own.get("curve")}
        return {seed: list(map(_as_numbers, rows)) for seed, rows in stored.items()}

    @cached_property
    def mean_curve(self) -> Rows:
        return summarise_curves(list(self.curves.values())) if self.curves else []


def gather(jobs: Iterable[Job], stored: Mapping[str, Outcome]) -> list[Entry]:
    """In the order of the jobs. A value that a grid lists twice counts once."""
    entries: dict[str, Entry] = {}
    for job in jobs:
        if job.key in stored:
            blank = Entry(job.cell, job.title, job.kind, job.scenario.n_users, {})
            entry = entries.setdefault(strict_json(blank.label), blank)
            entry.outcomes[job.seed] = {"file": job.key} | stored[job.key]
    return list(entries.values())


def headline_keys(entries: Sequence[Entry]) -> list[str]:
    """Those of a ranking, and the figures that the variants add."""
    found = {key: None for entry in entries for key in entry.keys}
    usual = [key.replace(" ", "_") for key in HEADLINES]
    added = [key for key in found if key not in (*usual, *STANDARD_KEYS, *SAFETY_KEYS)]
    return [key for key in usual if key in found] + added


def _intervals_of(bench: Mapping[str, Any]) -> dict[str, Any]:
    live = bench.get("live", {}).get("ci95", {})
    return bench.get("ci95", {}) | {f"live_{key}": ends for key, ends in live.items()}


def _as_numbers(figures: Mapping[str, Any]) -> dict[str, Any]:
    """JSON holds an infinite figure as text, and an undefined one as null."""
    return {
        key: math.nan if value is None else value if key in COUNTS else float(value)
        for key, value in figures.items()
    }
