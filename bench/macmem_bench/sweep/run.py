"""Running what is missing of a sweep, and gathering all of it."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from macmem_bench.sweep.charts import as_text
from macmem_bench.sweep.entries import Entry, Rows, gather
from macmem_bench.sweep.folder import RESULTS, SUMMARY, SWEEP, TABLES
from macmem_bench.sweep.job import Job
from macmem_bench.sweep.page import write_page
from macmem_bench.sweep.plan import plan
from macmem_bench.sweep.runner import run_jobs
from macmem_env.files.folders import result_folder
from macmem_env.files.paths import shareable
from macmem_env.files.writing import write_bytes, write_csv


@dataclass(frozen=True)
class SweepOutcome:
    ran: int
    reused: int
    failed: dict[str, str]
    results: str
    summary: str
    unjudged: int  # reused jobs from before the present verdict
    page: str


def run_sweep(
    file: Path, out: Path, workers: int | None = None, ray: str | None = None, trust: bool = False
) -> SweepOutcome:
    """Run the jobs that have no file in `out/jobs`, then write the tables and pictures afresh."""
    planned = plan(file, trust)
    jobs = {job.key: job for job in planned}  # two cells of a grid can be the same work
    with result_folder(out, SWEEP, SWEEP.is_in(out), "an empty folder") as folder:
        folder.mark()
        found = run_jobs(jobs, out, workers or 0, ray)
        failed = {str(jobs[key]): found.errors[key] for key in jobs if key in found.errors}
        entries = gather(planned, found.outcomes)
        own = folder.own_files()
        with folder.replacing() as aside:

            def write(wanted: str, content: bytes) -> str:
                name = folder.free_name(wanted, own)  # now, since the page links to it
                write_bytes(aside / name, content)
                return name

            for name, rows in _tables(entries).items():
                write_csv(aside / name, rows)
            command = shlex.join(shareable(["macmem", "sweep", str(file), "--out", str(out)]))
            origin = {"title": file.name, "command": command, "fixed": _fixed_fields(planned)}
            page = write_page(entries, write, failed=shareable(failed), **origin)
    unjudged = sum(one["row"]["beats_paper"] is None for one in found.outcomes.values())
    ran = len(found.outcomes) - found.reused
    tables = (str(out / RESULTS), str(out / SUMMARY))
    return SweepOutcome(ran, found.reused, failed, *tables, unjudged, str(out / page))


def _tables(entries: Sequence[Entry]) -> dict[str, Rows]:
    tables = {
        RESULTS: [one.label | row for one in entries for row in one.results],
        SUMMARY: [one.label | one.summary for one in entries],
        "curves.csv": [
            one.label | {"seed": seed} | row
            for one in entries
            for seed, curve in one.curves.items()
            for row in curve
        ],
        "curves-summary.csv": [one.label | row for one in entries for row in one.mean_curve],
    }
    return {name: rows for name, rows in tables.items() if rows or name in TABLES}


def _fixed_fields(jobs: Sequence[Job]) -> dict[str, str]:
    """The number of users, theta and what else is not the default, if all jobs agree on it."""
    first = jobs[0].scenario
    fields = {"n_users": first.n_users, "theta": first.theta} | first.changes()
    for scenario in {id(job.scenario): job.scenario for job in jobs}.values():
        record = scenario.record()
        fields = {key: value for key, value in fields.items() if record[key] == value}
    return {key: as_text(value) for key, value in fields.items()}
