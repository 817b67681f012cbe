"""The one job runner: it runs what has no stored result yet, and stores each as it ends."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from macmem_bench.sweep.backends import run_locally, run_on_ray
from macmem_bench.sweep.folder import JOBS
from macmem_bench.sweep.job import Job
from macmem_bench.sweep.job_file import read_job, store_job
from macmem_bench.sweep.work import Outcome, run_job
from macmem_env.runtime.jit import CORES
from macmem_env.runtime.progress import progress_task


@dataclass(frozen=True)
class Gathered:
    outcomes: dict[str, Outcome]
    errors: dict[str, str]
    reused: int


def stored_jobs(jobs: Mapping[str, Job], folder: Path | None) -> Gathered:
    """What is known without running any."""
    with progress_task("reading stored jobs"):
        files = {path.stem: path for path in (folder / JOBS).glob("*.json")} if folder else {}
        outcomes = {}
        for key, job in jobs.items():
            if name := next((one for one in (key, *job.former_keys) if one in files), None):
                outcomes[key] = read_job(files[name], job) | {"file": name}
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
    `afresh`, a stored job whose verdict no longer stands is run again."""
    if folder:
        (folder / JOBS).mkdir(exist_ok=True)
    found = stored_jobs(jobs, folder)
    outcomes = found.outcomes
    errors = found.errors
    for key in [key for key in outcomes if afresh and outcomes[key].get("outdated")]:
        del outcomes[key]
    todo = {key: job for key, job in jobs.items() if key not in outcomes and key not in errors}
    if ray and todo:
        finished = run_on_ray(todo, ray)
    elif workers is None:
        finished = ((key, run_job(job)) for key, job in todo.items())
    else:
        finished = run_locally(todo, workers or CORES)
    with closing(finished), progress_task("jobs") as report:
        for done, (key, outcome) in enumerate(finished, 1):
            if "error" in outcome:
                errors[key] = outcome["error"]
            else:
                outcomes[key] = outcome
                if folder:
                    store_job(folder, jobs[key], outcome)
            report(done / len(todo), f"{done:,} of {len(todo):,}")
    return found
