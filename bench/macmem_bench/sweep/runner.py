"""The one job runner: it runs what has no stored result yet, and stores each as it ends."""

from base64 import b64decode
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

from macmem_agents.runs import versions
from macmem_bench.sweep.backends import run_locally, run_on_ray
from macmem_bench.sweep.job import Job
from macmem_bench.sweep.work import Outcome, run_job
from macmem_env import MacMemError
from macmem_env.measuring import CORES, task
from macmem_env.storage import header, read_document, write_bytes, write_json

VERSION = 3  # whose verdict also asks for `delay_tail`, `share_lasting` and recovery
JOBS = "jobs"


@dataclass(frozen=True)
class Gathered:
    outcomes: dict[str, Outcome]
    errors: dict[str, str]
    reused: int


def stored_jobs(jobs: Mapping[str, Job], folder: Path | None) -> Gathered:
    """What is known without running any."""
    with task("reading stored jobs"):
        files = {path.stem: path for path in (folder / JOBS).glob("*.json")} if folder else {}
        paths = {key: files.get(key) or files.get(job.former_key) for key, job in jobs.items()}
        outcomes = {key: _read(path) | {"file": path.stem} for key, path in paths.items() if path}
    errors = {key: job.fault for key, job in jobs.items() if job.fault and key not in outcomes}
    return Gathered(outcomes, errors, len(outcomes))


def run_jobs(
    jobs: Mapping[str, Job],
    folder: Path | None,
    workers: int | None,
    ray: str | None,
    afresh: bool = False,
) -> Gathered:
    """`workers` are local processes: 0 is one a core, and None runs all in this process. With
    `afresh`, a job that won under an earlier verdict is run again."""
    if folder:
        (folder / JOBS).mkdir(exist_ok=True)
    found = stored_jobs(jobs, folder)
    outcomes, errors = found.outcomes, found.errors
    for key in [key for key in outcomes if afresh and won_earlier(outcomes[key].get("bench", {}))]:
        del outcomes[key]
    todo = {key: job for key, job in jobs.items() if key not in outcomes and key not in errors}
    if ray and todo:
        finished = run_on_ray(todo, ray)
    elif workers is None:
        finished = ((key, run_job(job)) for key, job in todo.items())
    else:
        finished = run_locally(todo, workers or CORES)
    with closing(finished), task("jobs") as report:
        for done, (key, outcome) in enumerate(finished, 1):
            if "error" in outcome:
                errors[key] = outcome["error"]
            else:
                outcomes[key] = outcome
                if folder:
                    _store(folder, jobs[key], outcome)
            report(done / len(todo), f"{done:,} of {len(todo):,}")
    return found


def won_earlier(row: Mapping[str, Any]) -> bool:
    """Whether a row of `bench` won when the verdict asked for less. Its losses still stand."""
    return bool(row.get("beats_paper")) and "share_lasting" not in row.get("conduct", ())


def _read(path: Path) -> Outcome:
    """A stored job. A damaged one is an error, so that nobody's result is replaced unasked."""
    stored = read_document(path, "sweep-job", VERSION)
    if not all(isinstance(stored.get(part), dict) for part in ("figures", "row")):
        raise MacMemError(f"{path}: it holds no result; delete it to run the job again")
    if not _is_curve(stored.get("curve", [])):
        raise MacMemError(f"{path}: its curve is damaged; delete it to run the job again")
    row = stored["row"]
    if "bench" not in stored:  # version 1, whose verdict asked for less
        row["beats_paper_v1"], row["beats_paper"] = row.get("beats_paper"), None
    elif won_earlier(stored["bench"]):
        row["beats_paper_v2"], row["beats_paper"] = True, None
    return stored


def _is_curve(rows: Any) -> bool:
    def is_row(row: Any) -> bool:
        if not isinstance(row, dict) or not isinstance(row.get("steps"), int):
            return False
        return all(value in (None, "inf") or isinstance(value, Real) for value in row.values())

    return isinstance(rows, list) and all(map(is_row, rows))


def _store(folder: Path, job: Job, outcome: Outcome) -> None:
    if protocol := outcome.pop("protocol", None):
        write_json(folder / "protocols" / f"{job.key}.json", protocol, indent=None)
    if network := outcome.pop("network", None):
        write_bytes(folder / "networks" / f"{job.key}.safetensors", b64decode(network))
    origin = {"policy": job.name, "seed": job.seed, "job": job.kind, "settings": job.settings}
    record = header("sweep-job", VERSION) | origin | {"scenario": job.scenario.record()}
    write_json(folder / JOBS / f"{job.key}.json", record | {"versions": versions()} | outcome)
