"""Gradient search from many random starts, in as large a network as that can afford."""

import numpy as np
from scipy.special import expit

from macmem_agents import curriculum
from macmem_agents.climbing import Found, climb, polish, rounded
from macmem_agents.limits import Limits
from macmem_agents.progress import Report
from macmem_agents.table import Table
from macmem_env import NotExactError, Protocol, Scenario
from macmem_env.exact.model import ExactModel
from macmem_env.symbols import TYPE_COLUMN

_FIRST_SIZES = (10, 6, 4, 3, 2)
_TRANSITIONS_FOR_STARTS = 150_000
_TRANSITIONS_FOR_CARRYING = 6_000_000
_CARRIED = 3  # optima followed into larger networks, since their order can change there


def search(
    scenario: Scenario, limits: Limits, starts: int, rng: np.random.Generator, report: Report
) -> tuple[Protocol, bool]:
    """The best window protocol found, and whether it was optimised at the scenario's own size.

    Every entry for normal traffic is free, and a critical user always transmits. Past the size
    at which that is affordable, entries that have reached 0 or 1 stay there.
    """
    model = affordable_model(scenario)
    stages = curriculum.stages(scenario, limits, model.scenario.n_users)
    share = 1 if len(stages) == 1 else 0.5
    found = []
    for done in range(starts):
        found.append(climb(model, random_start(model, rng), stages[0][1]))
        best = max(found, key=Found.rank)
        report(
            share * (done + 1) / starts, f"N = {model.scenario.n_users}: c_norm {best.c_norm:.4f}"
        )
    optima = {round(one.c_norm, 3): one for one in sorted(found, key=Found.rank)}
    kept = sorted(optima.values(), key=Found.rank)[-(1 if len(stages) == 1 else _CARRIED) :]
    kept = [polish(one.protocol, *stages[0]) for one in kept]
    for done, (larger, its_limits) in enumerate(stages[1:], 2):
        carried = [_carry(one.protocol, larger, its_limits) for one in kept]
        if not any(carried):
            return max(kept, key=Found.rank).protocol, False
        kept = [one for one in carried if one]
        best = max(kept, key=Found.rank)
        report(
            share + share * done / len(stages), f"N = {larger.n_users}: c_norm {best.c_norm:.4f}"
        )
    return max(kept, key=Found.rank).protocol, True


def random_start(model: ExactModel, rng: np.random.Generator) -> np.ndarray:
    table = model.protocol.transmit.copy()
    table[model.free] = expit(
        rng.normal(0.5 - np.log(model.scenario.n_users), 1.5, model.free.sum())
    )
    return table


def affordable_model(scenario: Scenario) -> ExactModel:
    free = Table.of(scenario).protocol(lambda rows: np.where(rows[:, TYPE_COLUMN], 1, 0.5))
    for n_users in sorted({min(size, scenario.n_users) for size in _FIRST_SIZES}):
        try:
            model = ExactModel(free, scenario.replace(n_users=n_users), free=True)
        except NotExactError:
            if n_users <= _FIRST_SIZES[-1]:
                raise
            break
        if model.n_transitions > _TRANSITIONS_FOR_STARTS and n_users > _FIRST_SIZES[-1]:
            break
        affordable = model
    return affordable


def _carry(protocol: Protocol, scenario: Scenario, limits: Limits) -> Found | None:
    start = rounded(protocol)
    try:
        model = ExactModel(start, scenario, free=True)
    except NotExactError:
        return None
    if model.n_transitions > _TRANSITIONS_FOR_CARRYING:
        return None
    return climb(model, start.transmit, limits, iterations=40)
