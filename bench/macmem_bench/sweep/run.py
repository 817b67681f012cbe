"""Running what is missing of a sweep, and gathering all of it."""

import itertools
import math
from dataclasses import dataclass
from pathlib import Path

from macmem_bench.sweep.job import Job
from macmem_bench.sweep.plan import plan
from macmem_bench.sweep.runner import JOBS, run_jobs
from macmem_bench.sweep.summary import summarise
from macmem_bench.sweep.work import Outcome
from macmem_env.storage import result_folder, write_csv

_RESULTS, _SUMMARY = _TABLES = "results.csv", "summary.csv"


@dataclass(frozen=True)
class SweepOutcome:
    ran: int
    reused: int
    failed: dict[str, str]
    results: str
    summary: str
    unjudged: int  # reused jobs from before the present verdict


def run_sweep(
    file: Path, out: Path, workers: int | None = None, ray: str | None = None
) -> SweepOutcome:
    """Run the jobs that have no file in `out/jobs`, then write the two tables afresh."""
    planned = plan(file)
    jobs = {job.key: job for job in planned}  # two cells of a grid can be the same work
    resumable = (out / JOBS).is_dir() and not (out / "suite.json").exists()
    with result_folder(out, _TABLES, resumable, "an empty folder") as folder:
        found = run_jobs(jobs, out, workers or 0, ray)
        with folder.replacing() as aside:
            done = [job for job in planned if job.key in found.outcomes]
            _write_tables(aside, done, found.outcomes)
    failed = {str(jobs[key]): found.errors[key] for key in jobs if key in found.errors}
    unjudged = sum(one["row"]["beats_paper"] is None for one in found.outcomes.values())
    ran, tables = len(found.outcomes) - found.reused, (str(out / _RESULTS), str(out / _SUMMARY))
    return SweepOutcome(ran, found.reused, failed, *tables, unjudged)


def _write_tables(folder: Path, jobs: list[Job], stored: dict[str, Outcome]) -> None:
    results, summaries = [], []
    for (cell, name), group in itertools.groupby(jobs, lambda job: (job.cell, job.name)):
        label, rows, seen = {**cell, "policy": name}, [], []
        keys: dict[str, float] = {}
        for job in group:
            own = stored[job.key]
            figures = {k: math.nan if v is None else float(v) for k, v in own["figures"].items()}
            file = {"job": own.get("file", job.key)}
            rows.append(label | {"seed": job.seed} | figures | own["row"] | file)
            keys |= figures
            seen.append(own.get("bench", {}).get("ci95", {}))
        results += rows
        summaries.append(label | summarise(rows, list(keys), seen))
    write_csv(folder / _RESULTS, results)
    write_csv(folder / _SUMMARY, summaries)
