"""Gradient search from many random starts, in as large a network as that can afford."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import expit

from macmem_agents import curriculum
from macmem_agents.goals import Goal
from macmem_agents.rounding import rounded
from macmem_agents.search.gradient import NEAR_CERTAIN, LocalOptimum, optimise_locally, differentiable_model, polish
from macmem_agents.search.journal import Steps
from macmem_agents.table import open_protocol, table_of
from macmem_env.errors import NotExactError
from macmem_env.exact.model import ExactModel
from macmem_env.policies.protocol import Protocol
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array

_FIRST_SIZES = (2, 3, 4, 6, 10)
_TRANSITIONS_FOR_STARTS = 150_000
_CARRIED = 3  # optima followed to the end, since their order can change with N and in live traffic


def search(goal: Goal, starts: int, steps: Steps) -> tuple[list[Protocol], bool]:
    """The best window protocols found, and whether they were optimised at the scenario's size.

    Every entry for normal traffic is free, and a critical user always transmits. Past the size
    at which that is affordable, entries that have reached 0 or 1 stay there.
    """
    model = affordable_model(goal.scenario, goal.limits.d_max)
    stages = [stage[0] for stage in curriculum.stages([goal], model.scenario.n_users)]
    share = 1 if len(stages) == 1 else 0.5

    def step(work: Callable[[np.random.Generator], LocalOptimum | None]) -> LocalOptimum | None:
        numbers = steps.take(lambda rng: _as_numbers(work(rng)))
        if len(numbers) == 0:
            return None
        table = numbers[2:].reshape(model.free.shape)
        return LocalOptimum(model.protocol.replace(transmit=table), *numbers[:2].tolist())

    def tell(found: list[LocalOptimum], done: float, scenario: Scenario) -> None:
        best = max(found, key=LocalOptimum.rank)
        steps.keep(best.protocol)
        steps.report(done, f"N = {scenario.n_users}: {goal.aim} {abs(best.merit):.4f}")

    found: list[LocalOptimum] = []
    for done in range(starts):
        found += filter(None, [step(lambda rng: optimise_locally(model, random_start(model, rng), stages[0]))])
        tell(found, share * (done + 1) / starts, model.scenario)
    optima = {round(one.merit, 3): one for one in sorted(found, key=LocalOptimum.rank)}
    kept = sorted(optima.values(), key=LocalOptimum.rank)[-_CARRIED:]
    for done, stage in enumerate(stages):
        work = partial(_carry, stage, done == 0)
        carried = list(filter(None, (step(partial(work, one.protocol)) for one in kept)))
        if not carried:
            return [max(kept, key=LocalOptimum.rank).protocol], False
        kept = carried
        tell(kept, min(share + share * (done + 1) / len(stages), 1), stage.scenario)
    return [one.protocol for one in kept], True


def random_start(model: ExactModel, rng: np.random.Generator) -> Array:
    table = model.protocol.transmit.copy()
    odds = rng.normal(0.5 - np.log(model.scenario.n_users), 1.5, model.free.sum())
    table[model.free] = expit(odds)
    return table


def affordable_model(scenario: Scenario, max_delay: int | None) -> ExactModel:
    free = open_protocol(table_of(scenario), lone_critical=True, max_delay=max_delay)
    sizes = sorted({min(size, scenario.n_users) for size in _FIRST_SIZES})
    model = differentiable_model(free, scenario.replace(n_users=sizes[0]))
    for n_users in sizes[1:]:
        try:
            setting = scenario.replace(n_users=n_users)
            larger = ExactModel(free, setting, free=True, most=_TRANSITIONS_FOR_STARTS)
        except NotExactError:
            break
        if larger.n_transitions > _TRANSITIONS_FOR_STARTS:
            break
        model = larger
    return model


def _carry(goal: Goal, first: bool, protocol: Protocol, _: np.random.Generator) -> LocalOptimum | None:
    try:
        if first:
            return polish(differentiable_model(protocol, goal.scenario), goal)
        start = rounded(protocol, NEAR_CERTAIN)
        return optimise_locally(differentiable_model(start, goal.scenario), start.transmit, goal, iterations=40)
    except NotExactError:
        return None


def _as_numbers(found: LocalOptimum | None) -> list[float]:
    return [found.merit, found.excess, *found.protocol.transmit.flat] if found else []
