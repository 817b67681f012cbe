"""Running the suite."""

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

from macmem_baselines.judging.reference import PAPER
from macmem_baselines.judging.tasks import suite_tasks
from macmem_bench.display.text import UniqueNames
from macmem_bench.ranking.sources import (
    BaselineChoice,
    NamedSource,
    PoliciesLike,
    check_baseline_choice,
    named_sources,
)
from macmem_bench.sweeps.folder import SUITE, SUITE_JSON
from macmem_bench.sweeps.job import Job, is_built_in, is_registered
from macmem_bench.sweeps.runner import JobResults, run_jobs, stored_results
from macmem_bench.task_suite.contender import Contender
from macmem_bench.task_suite.result import SuiteResult, SuiteRow
from macmem_bench.task_suite.stored import has_stored_result, require_same_result, stored_rows
from macmem_env.errors import MacMemError
from macmem_env.files.folders import ResultFolder, result_folder
from macmem_env.files.reading import PathLike
from macmem_env.files.writing import write_bytes, write_csv, write_json
from macmem_env.runtime.numerics import ignoring_underflow
from macmem_env.runtime.progress import progress_task
from macmem_env.scenarios.sources import retired_policy
from macmem_env.simulation.options import EvaluationOptions

# The best hand designs and the shipped agents. Policies that tie are ranked in this order.
BASELINES = (
    "token-ring",
    "queue",
    "frame",
    "split-queue",
    "estimating",
    "ppo-turns",
    "specialist",
    "generalist",
    "healing-queue",
    "elastic-frame",
    "relay",
    "lstm",
)
SHORT_LIST = ("ppo-turns", "relay")


@ignoring_underflow
def suite(
    policies: PoliciesLike = (),
    out: PathLike | None = None,
    *,
    baselines: BaselineChoice = True,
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
        baselines: Whether to add the hand design `relay` and the learned `ppo-turns`. With
            `"all"`, the other good hand designs and shipped agents join them, which takes minutes.
            The paper's `enhanced` is always added.
        seed: The seed of the simulations.
        slots: The measured length of each simulation.
        workers: Local processes, or 0 for one a core. By default all runs in this process.
        ray: The address of a Ray cluster to run on instead.
        overwrite: Whether to write into a folder that holds another result, or something else.
            Stored jobs whose verdict no longer stands are then judged afresh.
        trust: Whether a saved SB3 model may bring classes of its own, which runs its code.

    Returns:
        A row for each policy, with the most wins first.

    Example:
        >>> import macmem
        >>> result = macmem.suite(["aloha"], baselines=False, slots=20_000)
        >>> [(row.policy, row.wins) for row in result.rows]
        [('enhanced', 0), ('aloha', 0)]
    """
    options = EvaluationOptions(seed=seed, slots=slots)
    check_baseline_choice(baselines)
    folder = None if out is None else Path(out)
    claim = result_folder(folder, SUITE, overwrite or SUITE.is_in(folder)) if folder else None

    with progress_task("suite"), claim or nullcontext() as claimed:
        templates = [
            Job(cell={"task": task}, scenario=scenario, options=options)
            for task, scenario in suite_tasks().items()
        ]
        is_rerun = folder and not overwrite and has_stored_result(folder)
        added = {"all": BASELINES, True: SHORT_LIST, False: ()}[baselines]
        if folder and is_rerun and added == SHORT_LIST:
            added = _stored_baselines(folder, templates)

        titles = UniqueNames()
        sources = _with_baselines(named_sources(policies), added)
        contenders = [Contender.plan(named, templates, titles, trust=trust) for named in sources]
        for contender in contenders:
            _require_offered_or_stored(contender, folder)

        if folder and is_rerun:
            if baselines:
                contenders += _retired_baselines(folder, contenders, templates)
            _require_rerun(folder, contenders, seed)

        if claimed:
            claimed.mark()
        jobs = _jobs_by_key(contenders)
        results = run_jobs(jobs, folder, workers=workers, ray=ray, rerun_outdated=overwrite)
        result = _suite_result(contenders, results, seed)
        if claimed:
            _write(result, claimed)
    return result


def _with_baselines(requested: list[NamedSource], baselines: Sequence[str]) -> list[NamedSource]:
    """The paper's protocol and the baselines that the user has not named, and then the user's."""
    taken = [source for source, name in requested if name is None and is_registered(source)]
    # The colon rules out a folder of that name.
    added = [NamedSource(f"{name}:") for name in (PAPER, *baselines) if name not in taken]
    return added + requested


def _jobs_by_key(contenders: Sequence[Contender]) -> dict[str, Job]:
    """The jobs task by task, so that a worker measures each task's reference only once."""
    jobs = {}
    for task in contenders[0].jobs:
        for contender in contenders:
            job = contender.jobs[task]
            jobs[job.key] = job
    return jobs


def _require_offered_or_stored(contender: Contender, folder: Path | None) -> None:
    """Refuse a retired policy of which the folder holds no job."""
    retired = retired_policy(contender.source)
    if retired and not stored_results(_jobs_by_key([contender]), folder).outcomes:
        raise MacMemError(retired.message)


def _stored_baselines(folder: Path, templates: Sequence[Job]) -> tuple[str, ...]:
    """The baselines of the folder's result, if they are more than the short list.

    Only its jobs tell a baseline from a policy that the user has given the same name.
    """
    names = tuple(name for name in BASELINES if name in stored_rows(folder))
    for name in set(names) - set(SHORT_LIST):
        baseline = Contender.plan(NamedSource(f"{name}:"), templates, UniqueNames(), trust=False)
        if stored_results(_jobs_by_key([baseline]), folder).outcomes:
            return names
    return SHORT_LIST


def _retired_baselines(
    folder: Path, contenders: Sequence[Contender], templates: Sequence[Job]
) -> list[Contender]:
    """The retired policies in the folder's result, whose rows a rerun keeps."""
    present = {contender.title for contender in contenders}
    return [
        Contender.plan(NamedSource(name), templates, UniqueNames(), trust=False)
        for name in stored_rows(folder)
        if name not in present and retired_policy(name)
    ]


def _require_rerun(folder: Path, contenders: Sequence[Contender], seed: int) -> None:
    """Refuse a call whose stored jobs do not give the result that the folder holds.

    A built-in policy may have changed since, and its jobs are then run anew. The paper's protocol
    has not changed, so its jobs show whether the options are the same.
    """
    stored = stored_results(_jobs_by_key(contenders), folder)
    changed = set()
    for contender in contenders:
        has_users_name = any(job.custom_policies for job in contender.jobs.values())
        if is_built_in(contender.source) and contender.title != PAPER and not has_users_name:
            for task, job in contender.jobs.items():
                if job.key not in stored.outcomes:
                    changed.add((contender.title, task))
    require_same_result(folder, _suite_result(contenders, stored, seed), changed)


def _suite_result(contenders: Sequence[Contender], results: JobResults, seed: int) -> SuiteResult:
    rows = [contender.row(results) for contender in contenders]
    tasks = tuple(contenders[0].jobs)
    return SuiteResult(tasks, tuple(sorted(rows, key=SuiteRow.sort_key)), seed)


def _write(result: SuiteResult, folder: ResultFolder) -> None:
    with folder.replacing() as staging:
        write_json(staging / SUITE_JSON, result.to_dict())
        write_csv(staging / "suite.csv", result.records())
        for file_format in ("png", "svg", "pdf"):
            write_bytes(staging / f"suite.{file_format}", result.picture(file_format))
