"""Finding a protocol by direct search, without torch."""

from collections.abc import Callable
from dataclasses import replace
from operator import itemgetter
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field
from threadpoolctl import threadpool_limits

from macmem_agents.goals import rank
from macmem_agents.rounding import rounded
from macmem_agents.run_folder import STEPS, last_record
from macmem_agents.runs import Result, Run
from macmem_agents.search import halving, multistart
from macmem_agents.search.gradient import differentiable_model, polish
from macmem_agents.search.evolution import Evolution
from macmem_agents.search.journal import Steps
from macmem_agents.settings import RunSettings, Scenarios
from macmem_agents.table import table_of
from macmem_baselines.judging.trial import Trial
from macmem_env.errors import MacMemError, NotExactError
from macmem_env.exact.model import require_coverage
from macmem_env.files.reading import PathLike
from macmem_env.files.validation import AnyCase, Count
from macmem_env.policies.protocol import Protocol, is_protocol
from macmem_env.policies.recorded import scenario_for
from macmem_env.policies.resolve import load_policy
from macmem_env.runtime.numerics import ignoring_underflow
from macmem_env.runtime.progress import progress_task
from macmem_env.simulation.options import EvaluationOptions

DEFAULT_GRADIENT_STARTS = 20
_LINEAGES = 8
_NEARLY_CERTAIN = 0.02
_COUNTERS = "counters make the exact chain too large"  # though not that of every protocol


class SynthesisSettings(RunSettings):
    job = "synthesize"

    search: Annotated[Literal["auto", "gradient", "evolution"], AnyCase] = "auto"
    starts: Annotated[Count, Field(le=10_000)] | None = None
    generations: Annotated[Count, Field(le=100_000)] = 400
    curriculum: bool = True


@ignoring_underflow
def synthesize(
    scenario: Scenarios = None,
    out: PathLike | None = None,
    *,
    start: Any = None,
    search: str | None = None,
    starts: int | None = None,
    generations: int | None = None,
    curriculum: bool | None = None,
    features: bool | None = None,
    seed: int | None = None,
    eta: float | None = None,
    max_access_delay: float | None = None,
    max_delay: int | None = None,
    min_c_norm: float | None = None,
    resume: bool = False,
    overwrite: bool = False,
    trust: bool = False,
    progress: bool = False,
    command: str | None = None,
) -> Result:
    """Search the protocols on a scenario's observations for the best one inside the limits.

    A setting that is None has its default or, in a resumed run, its recorded value.

    Args:
        scenario: Anything that `load_scenario` takes, or a list of those to find one protocol for.
        out: The folder for the result. It holds the best so far while the search runs.
        start: A protocol to improve, in any form that `load_policy` takes, instead of searching
            from scratch. The scenario is then by default the one that it records.
        search: `gradient` follows exact gradients, and `evolution` runs CMA-ES on the simulator.
            The default, `auto`, takes gradients for a window of slots with exact metrics.
        starts: The number of tables to start from: by default 20 random ones for gradients, and
            8 blank ones for evolution.
        generations: The generations of evolution at each number of users, by default 400.
        curriculum: Whether evolution starts with 3 users and adds more, as it does by default.
        features: Whether users observe their streak and the counters, so that they can take turns.
        seed: The seed of all random numbers, by default 0.
        eta: The limit on `d_crit`, by default that of the verdict.
        max_access_delay: The limit on `access_delay`, by default that of the verdict.
        max_delay: A limit on `d_max`.
        min_c_norm: A limit on `c_norm`. With it, the aim is the lowest `d_crit`.
        resume: Whether to go on with the stopped search in `out`, if there is one.
        overwrite: Whether to replace a result in `out`, once the new one is finished.
        trust: Whether `start` may be an SB3 model with classes of its own, which runs its code.
        progress: Whether to show progress in a terminal.
        command: The command line to record with the result.

    Returns:
        The best protocol, with its metrics, its verdict and the curve of the search.

    Example:
        >>> import macmem
        >>> result = macmem.synthesize({"n_users": 3, "memory": 1}, starts=2, seed=0)
        >>> round(result.metrics.c_norm, 2), result.metrics.method
        (0.82, 'exact')
    """
    continues = resume and out is not None and last_record(Path(out)).is_file()
    if scenario is None and start is not None and not continues:
        scenario = scenario_for([start], None)

    settings = {
        "search": search,
        "starts": starts,
        "generations": generations,
        "curriculum": curriculum,
        "features": features,
        "seed": seed,
        "eta": eta,
        "max_access_delay": max_access_delay,
        "max_delay": max_delay,
        "min_c_norm": min_c_norm,
    }
    explicit = {name: value for name, value in settings.items() if value is not None}
    run = Run.of(SynthesisSettings, scenario, out, resume, command, explicit)

    with threadpool_limits(1), progress_task("searching", progress) as report:
        find_finalists = _plan(run, start, trust)
        with run.claimed(overwrite, None if run.resumed else start):
            finished = run.resumed and run.stored(STEPS) is None and run.folder
            steps = Steps(run, report)
            best = _best([load_policy(finished)] if finished else find_finalists(steps), run)
            result = run.final_result(best)
            if not finished:
                steps.glance_at(best)
                run.save(result, True, lambda _: None)
    return replace(result, curve=tuple(steps.curve.values()))


def _best(finalists: list[Any], run: Run) -> Protocol:
    """Chosen on another seed than the one that is reported. One that misses a limit may do so
    only by a near-certain choice, so it is also tried with those rounded."""
    if len(finalists) == 1:
        return finalists[0]
    options = EvaluationOptions(seed=(run.settings.seed + 1) % 2**32)

    def ranked(one: Protocol) -> tuple[tuple[int, float], Protocol]:
        return rank([goal.assess(Trial(one, goal.scenario, options)) for goal in run.goals]), one

    best = max(map(ranked, reversed(finalists)), key=itemgetter(0))
    if best[0][0] < len(run.goals):
        best = max(best, ranked(rounded(best[1], _NEARLY_CERTAIN)), key=itemgetter(0))
    return best[1]


def _plan(run: Run, start: Any, trust: bool) -> Callable[[Steps], list[Any]]:
    """The search that fits the run. What cannot be done is refused here, before any work."""
    settings = run.settings
    first = run.scenarios[0]
    generations = run.settings.generations
    warm = None if start is None or run.resumed else load_policy(start, first, trust=trust)
    if warm is not None and not is_protocol(warm):
        raise MacMemError(f"{warm.name} is not a finite-state protocol, so it cannot be polished")
    if warm and first.n_channels > 1 and warm.picks_channels:
        raise MacMemError(f"{warm.name} chooses channels, which a search would not keep; use learn")
    if warm and settings.starts:
        raise MacMemError("starts: a search from a protocol has only that start")
    if warm:
        run.warm_start = {"name": warm.name, "provenance": warm.provenance}
    obstacle = _obstacle_to_gradients(run)
    if obstacle and settings.search == "gradient":
        raise MacMemError(f"search: {obstacle}; use evolution")
    evolves = bool(obstacle) or settings.search == "evolution"
    if warm and settings.search != "evolution" and obstacle in ("", _COUNTERS):
        try:
            bounded = rounded(warm, 0, settings.max_delay) if settings.max_delay else warm
            model = differentiable_model(bounded, first)
            return lambda _: [polish(model, run.goals[0]).protocol]
        except NotExactError as reason:
            if not obstacle:
                advice = f"{reason}; try --search evolution"
                raise MacMemError(f"{warm.name} cannot be polished here: {advice}") from None
    table_of(first)

    def search(steps: Steps) -> list[Protocol]:
        if run.warm_start:
            evolution = Evolution(run.goals)
            weights = steps.take(lambda _: warm and evolution.weights_of(warm))
            return halving.adapt(evolution, weights, generations, steps)
        if evolves:
            lines = settings.starts or _LINEAGES
            return halving.evolve(run.goals, lines, generations, steps, settings.curriculum)
        found, full_size = multistart.search(run.goals[0], settings.starts or DEFAULT_GRADIENT_STARTS, steps)
        if full_size:
            return found
        evolution = Evolution(run.goals)
        weights = evolution.weights_of(found[0])
        return halving.adapt(evolution, weights, generations // 4 + 1, steps)

    return search


def _obstacle_to_gradients(run: Run) -> str:
    first = run.scenarios[0]
    if len(run.scenarios) > 1:
        return "gradients are for one scenario"
    if first.observation == "features":
        return "features make the exact chain too large"
    try:
        require_coverage(first)
    except NotExactError as reason:
        return str(reason)
    return _COUNTERS * first.counters
