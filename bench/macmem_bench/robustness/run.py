"""Running the suite."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from macmem_baselines.judging.scorecard import PAPER
from macmem_baselines.judging.tasks import VERSION, suite_tasks
from macmem_bench.ranking.comparison import entries, named
from macmem_bench.robustness.standings import Entry, SuiteResult
from macmem_bench.sweep.folder import SUITE
from macmem_bench.sweep.job import Job, tables_of
from macmem_bench.sweep.runner import Gathered, run_jobs, stored_jobs
from macmem_env.errors import MacMemError
from macmem_env.files.fingerprint import fingerprint
from macmem_env.files.folders import current, result_folder
from macmem_env.files.paths import shareable
from macmem_env.files.reading import PathLike, read_document
from macmem_env.files.writing import write_bytes, write_csv, write_json
from macmem_env.metrics.definitions import STANDARD_KEYS
from macmem_env.policies.lstm.model import is_lstm
from macmem_env.runtime.numerics import ignoring_underflow
from macmem_env.runtime.progress import progress_task
from macmem_env.scenarios.registry import policy_named
from macmem_env.simulation.options import EvaluationOptions

_DESIGNS = ("token-ring", "queue", "frame", "split-queue", "estimating")
_REPAIRS = ("healing-queue", "elastic-frame")
BASELINES = (*_DESIGNS, "ppo-turns", "specialist", "generalist", *_REPAIRS, "lstm")


@ignoring_underflow
def suite(
    policies: Iterable[Any] | Mapping[str, Any] = (),
    out: PathLike | None = None,
    *,
    baselines: bool = True,
    seed: int = 0,
    slots: int | None = None,
    workers: int | None = None,
    ray: str | None = None,
    overwrite: bool = False,
    trust: bool = False,
) -> SuiteResult:
    """Give policies the full verdict on each of eight fixed tasks.

    Args:
        policies: Each is anything that `load_policy` takes. A mapping gives them their names.
        out: A folder for the report and for each finished job. A rerun does only what is missing.
        baselines: Whether to add the best hand designs and the shipped agents.
        seed: Of the simulations.
        slots: The measured length of each simulation.
        workers: Local processes, or 0 for one a core. By default all runs in this process.
        ray: The address of a Ray cluster to run on instead.
        overwrite: Whether to write into a folder that holds another result, or something else.
            Stored jobs whose verdict no longer stands are then judged afresh.
        trust: Whether a saved SB3 model may bring classes of its own, which runs its code.
    """
    options = EvaluationOptions(seed=seed, slots=slots)
    own = entries(policies)
    given = [source for name, source in own if name is None and _is_name(source)]
    added = [(None, f"{name}:") for name in (PAPER, *BASELINES * baselines) if name not in given]
    folder = None if out is None else Path(out)
    allowed = overwrite or (folder is not None and SUITE.is_in(folder))
    claim = result_folder(folder, SUITE, allowed) if folder else nullcontext()
    with progress_task("suite"), claim as held:
        names: Counter[str] = Counter()
        blanks = [Job({"task": key}, "", one, options) for key, one in suite_tasks().items()]
        plans = [
            (source, _jobs(name, source, blanks, names, trust)) for name, source in [*added, *own]
        ]
        tasks = tuple(blank.cell["task"] for blank in blanks)
        jobs = {one[index].key: one[index] for index in range(len(tasks)) for _, one in plans}

        def result_of(found: Gathered) -> SuiteResult:
            rows = (_entry(source, its_jobs, found) for source, its_jobs in plans)
            return SuiteResult(tasks, tuple(sorted(rows, key=Entry.rank)), seed)

        if folder and not overwrite and (earlier := current(folder, "suite.json")).exists():
            again = result_of(stored_jobs(jobs, folder)).to_dict()
            if _figures_in(again) != _figures_in(read_document(earlier, "suite", VERSION)):
                raise MacMemError(f"{folder} holds another result; --overwrite replaces it")
        if held:
            held.mark()
        result = result_of(run_jobs(jobs, folder, workers, ray, overwrite))
        if held:
            with held.replacing() as aside:
                write_json(aside / "suite.json", result.to_dict())
                write_csv(aside / "suite.csv", result.records())
                for kind in ("png", "svg", "pdf"):
                    write_bytes(aside / f"suite.{kind}", result.picture(kind))
    return result


def _figures_in(result: Mapping[str, Any]) -> dict[str, Any]:
    """What tells one stored result from another, whatever is now said of its verdicts."""
    return {
        row["policy"]: [
            result["seed"],
            *(progress_task["c_norm"] for progress_task in row["tasks"].values()),
        ]
        for row in result["rows"]
    }


def _jobs(
    name: str | None, source: Any, blanks: list[Job], taken: Counter[str], trust: bool
) -> list[Job]:
    """A job for each task. A policy that fits none is a mistake."""
    jobs = [replace(blank, name=name or "").evaluating(source, trust) for blank in blanks]
    policies = [job.policy for job in jobs if job.policy]
    if not policies:
        raise MacMemError(jobs[0].fault)
    title = named(policies[0], name, source).name
    taken[title] += 1
    title += f" ({taken[title]})" * (taken[title] > 1)
    return [replace(job, name=title, title=title).for_seeds([job.options.seed])[0] for job in jobs]


def _entry(source: Any, jobs: list[Job], found: Gathered) -> Entry:
    rows = {}
    leads = []
    policies = [job.policy for job in jobs if job.policy]
    for job in jobs:
        outcome = found.outcomes.get(job.key, {})
        row = outcome.get("bench") or _not_run(found.errors.get(job.key, "no result"))
        rows[job.cell["task"]] = row | {"policy": job.name}
        leads.append(math.nan if outcome.get("live_lead") is None else outcome["live_lead"])
    tables = tables_of(policies)
    tables += [(dict(one.tensors), one.rounding) for one in policies if is_lstm(one)]
    if tables:
        alike = len(tables) == len(jobs) and len(set(map(fingerprint, tables))) == 1
    else:  # a registered name is built anew for each scenario
        alike = not _is_name(source)
    learned = all(policy.learned for policy in policies)
    return Entry(jobs[0].name, learned, alike, rows, tuple(leads))


def _is_name(source: Any) -> bool:
    return isinstance(source, str) and policy_named(source) is not None


def _not_run(reason: str) -> dict[str, Any]:
    verdict = {
        "beats_paper": False,
        "verdict": f"cannot run: {shareable(reason)}",
        "breaks": [],
    }
    return dict.fromkeys(STANDARD_KEYS) | {"live": dict.fromkeys(STANDARD_KEYS)} | verdict
