"""Running what is missing of a sweep, and gathering all of it."""

import itertools
import json
import math
import os
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle

from macmem_agents.progress import progress_bar
from macmem_agents.runs import versions
from macmem_bench.sweep.backends import run_locally, run_on_ray
from macmem_bench.sweep.plan import Job, plan
from macmem_bench.sweep.summary import summarise
from macmem_bench.tables import write_csv
from macmem_env import MacMemError
from macmem_env.files import claim_folder, header, locked, read_document, strict_json, write_text

VERSION = 1


@dataclass(frozen=True)
class SweepOutcome:
    ran: int
    reused: int
    failed: dict[str, str]
    results: str
    summary: str


def run_sweep(
    file: Path,
    out: Path,
    workers: int | None = None,
    ray: str | None = None,
    progress: bool = False,
) -> SweepOutcome:
    """Run the jobs that have no file in `out/jobs`, then write the two tables afresh."""
    jobs = {job.key: job for job in plan(file)}
    store = claim_folder(out, (out / "jobs").is_dir(), "an empty folder") / "jobs"
    store.mkdir(exist_ok=True)
    with locked(out):
        stored = {key: found for key in jobs if (found := _read(store / f"{key}.json"))}
        reused, missing = len(stored), [key for key in jobs if key not in stored]
        errors = {key: fault for key in missing if (fault := jobs[key].fault)}
        payloads = {key: cloudpickle.dumps(jobs[key]) for key in missing if key not in errors}
        workers = workers or os.cpu_count() or 1
        finished = run_on_ray(payloads, ray) if ray and payloads else run_locally(payloads, workers)
        with closing(finished), progress_bar("sweep", progress) as report:
            for done, (key, outcome) in enumerate(finished, 1):
                if "error" in outcome:
                    errors[key] = outcome["error"]
                else:
                    _store(out, key, jobs[key], outcome)
                    stored[key] = outcome
                report(done / len(payloads), f"{done} of {len(payloads)} jobs")
        results, summary = _write_tables(
            out, {key: jobs[key] for key in jobs if key in stored}, stored
        )
    failed = {str(jobs[key]): errors[key] for key in jobs if key in errors}
    return SweepOutcome(len(stored) - reused, reused, failed, str(results), str(summary))


def _read(path: Path) -> dict[str, Any] | None:
    """A stored job. A damaged one is an error, so that nobody's result is replaced unasked."""
    if not path.exists():
        return None
    stored = read_document(path, "sweep-job", VERSION)
    if not all(isinstance(stored.get(part), dict) for part in ("figures", "row")):
        raise MacMemError(f"{path}: it holds no result; delete it to run the job again")
    return stored


def _store(out: Path, key: str, job: Job, outcome: dict[str, Any]) -> None:
    if protocol := outcome.pop("protocol", None):
        write_text(out / "protocols" / f"{key}.json", json.dumps(protocol) + "\n")
    origin = {"policy": job.name, "seed": job.seed, "job": job.kind, "settings": job.settings}
    record = header("sweep-job", VERSION) | origin | {"scenario": job.scenario.record()}
    write_text(
        out / "jobs" / f"{key}.json", strict_json(record | {"versions": versions()} | outcome, 2)
    )


def _write_tables(
    out: Path, jobs: dict[str, Job], stored: dict[str, dict[str, Any]]
) -> tuple[Path, Path]:
    results, summaries = [], []
    for (cell, name), group in itertools.groupby(
        jobs, lambda key: (jobs[key].cell, jobs[key].name)
    ):
        keys, label = list(group), {**cell, "policy": name}
        figures = [
            {k: math.nan if v is None else float(v) for k, v in stored[key]["figures"].items()}
            for key in keys
        ]
        rows = [
            label | {"seed": jobs[key].seed} | own | stored[key]["row"] | {"job": key}
            for key, own in zip(keys, figures, strict=True)
        ]
        results += rows
        summaries.append(label | summarise(rows, list(figures[0])))
    write_csv(out / "results.csv", results)
    write_csv(out / "summary.csv", summaries)
    return out / "results.csv", out / "summary.csv"
