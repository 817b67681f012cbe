"""Finding a protocol by direct search, without torch."""

from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field
from threadpoolctl import threadpool_limits

from macmem_agents import lineages, multistart
from macmem_agents.climbing import polish
from macmem_agents.limits import Limits
from macmem_agents.progress import Report, progress_bar
from macmem_agents.runs import Result, Run
from macmem_agents.table import Table
from macmem_env import MacMemError, Protocol, Scenario, evaluate, load_policy, load_scenario
from macmem_env.exact.model import require_coverage
from macmem_env.files import PathLike
from macmem_env.scenario_file import ScenarioLike
from macmem_env.validation import AnyCase, Count, Model, Positive, Seed

STARTS, _LINEAGES = 20, 8


class SynthesisSettings(Model):
    search: Annotated[Literal["auto", "gradient", "evolution"], AnyCase] = "auto"
    starts: Annotated[Count, Field(le=10_000)] | None = None
    generations: Annotated[Count, Field(le=100_000)] = 400
    curriculum: bool = True
    eta: Positive | None = None
    max_access_delay: Positive | None = None
    seed: Seed = 0


def synthesize(
    scenario: ScenarioLike = None,
    out: PathLike | None = None,
    *,
    start: Any = None,
    overwrite: bool = False,
    progress: bool = False,
    command: str | None = None,
    **settings: Any,
) -> Result:
    """Maximise `c_norm` inside the limits, over protocols on the scenario's inputs.

    `search` is `gradient` (exact, from `starts` random tables), `evolution` (CMA-ES on the
    simulator, from `starts` blank tables, for `generations` at each size of a `curriculum` in N)
    or `auto`, which evolves only with counters. With `start`, that protocol is polished on exact
    gradients instead. Other settings are `eta`, `max_access_delay` and `seed`. `command` goes
    into the record.
    """
    setting, chosen = load_scenario(scenario), SynthesisSettings(**settings)
    require_coverage(setting)
    if chosen.search == "gradient" and setting.counters:
        raise MacMemError("search: counters make the exact chain too large; use evolution")
    warm = None if start is None else load_policy(start, setting)
    if warm is None:
        Table.of(setting)
    elif not isinstance(warm, Protocol):
        raise MacMemError(f"{warm.name} is not a finite-state protocol, so it cannot be polished")
    limits = Limits.of(setting, chosen.eta, chosen.max_access_delay)
    run = Run(
        None if out is None else Path(out), "synthesize", setting, chosen, limits, command, warm
    )
    with (
        run.claimed(overwrite),
        threadpool_limits(1),
        progress_bar("synthesize", progress) as report,
    ):
        if isinstance(warm, Protocol):
            protocol = polish(warm, setting, limits).protocol
        else:
            protocol = _search(setting, limits, chosen, report)
        report(1, "done")
        result = Result(
            run.stamped(protocol), evaluate(protocol, setting, seed=chosen.seed), limits
        )
        run.save(result, finished=True)
    return result


def _search(
    scenario: Scenario, limits: Limits, settings: SynthesisSettings, report: Report
) -> Protocol:
    rng = np.random.default_rng([settings.seed, 1])  # apart from the final evaluation's stream
    if settings.search == "evolution" or scenario.counters:
        return lineages.evolve(
            scenario,
            limits,
            settings.starts or _LINEAGES,
            settings.generations,
            rng,
            report,
            settings.curriculum,
        )
    protocol, full_size = multistart.search(
        scenario, limits, settings.starts or STARTS, rng, report
    )
    if full_size:
        return protocol
    return lineages.adapt(protocol, scenario, limits, settings.generations // 8 + 1, rng)
