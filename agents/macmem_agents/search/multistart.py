"""Gradient search from many random starts, in as large a network as that can afford."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from macmem_agents import curriculum
from macmem_agents.goals import Goal
from macmem_agents.rounding import rounded
from macmem_agents.search.gradient import (
    NEAR_CERTAIN,
    LocalOptimum,
    differentiable_model,
    optimise_locally,
    polish,
)
from macmem_agents.search.journal import SearchJournal
from macmem_agents.table import open_protocol, table_of
from macmem_env.errors import NotExactError
from macmem_env.exact.model import ExactModel
from macmem_env.policies.protocol import Protocol
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array

_START_SIZES = (2, 3, 4, 6, 10)  # numbers of users, of which the starts use the largest affordable
_MAX_START_EDGES = 150_000  # of the Markov chain on which random starts are optimised
_START_LOGIT_STD = 1.5

# So many optima are followed to the end, since their order can change with N and in live traffic.
_N_FINALISTS = 3
_MERIT_DIGITS = 3  # optima whose merits agree to so many decimals count as one
_CARRY_OVER_ITERATIONS = 40


class Finalists(NamedTuple):
    """The best protocols of a search, and whether they were optimised at the scenario's size."""

    protocols: list[Protocol]
    at_full_size: bool


def multistart_search(goal: Goal, starts: int, journal: SearchJournal) -> Finalists:
    """Optimise random window protocols, and carry the best over into ever larger networks.

    Every entry for normal traffic is free, and a critical user always transmits. Past the size
    at which that is affordable, entries that have reached 0 or 1 stay there.
    """
    model = affordable_model(goal.scenario, goal.limits.d_max)
    stages = [goals[0] for goals in curriculum.stages([goal], model.scenario.n_users)]
    starts_share = 1 if len(stages) == 1 else 0.5  # of the progress bar

    def optimise_random_start(rng: np.random.Generator) -> LocalOptimum:
        return optimise_locally(model, random_start(model, rng), stages[0])

    optima: list[LocalOptimum] = []
    for n_done in range(1, starts + 1):
        optimum = _journal_step(journal, model, optimise_random_start)
        if optimum:
            optima.append(optimum)
        _save_best(journal, optima, stages[0], starts_share * n_done / starts)

    finalists = _best_distinct(optima)
    for index, stage in enumerate(stages):
        carried_over = []
        for finalist in finalists:
            work = partial(_carry_over, finalist.protocol, stage, is_first_stage=index == 0)
            optimum = _journal_step(journal, model, work)
            if optimum:
                carried_over.append(optimum)
        if not carried_over:
            return Finalists([max(finalists, key=LocalOptimum.rank).protocol], at_full_size=False)

        finalists = carried_over
        progress = min(starts_share + starts_share * (index + 1) / len(stages), 1)
        _save_best(journal, finalists, stage, progress)
    return Finalists([finalist.protocol for finalist in finalists], at_full_size=True)


def random_start(model: ExactModel, rng: np.random.Generator) -> Array:
    """A transmit table whose free entries are drawn around 1 / N."""
    transmit = model.protocol.transmit.copy()
    mean_logit = 0.5 - np.log(model.scenario.n_users)
    transmit[model.free] = expit(rng.normal(mean_logit, _START_LOGIT_STD, model.free.sum()))
    return transmit


def affordable_model(scenario: Scenario, max_delay: int | None) -> ExactModel:
    """The model of a protocol with all entries free, with as many users as random starts afford."""
    template = open_protocol(table_of(scenario), lone_critical=True, max_delay=max_delay)
    smallest, *larger_sizes = sorted({min(size, scenario.n_users) for size in _START_SIZES})
    model = differentiable_model(template, scenario.replace(n_users=smallest))
    for n_users in larger_sizes:
        try:
            resized = scenario.replace(n_users=n_users)
            larger_model = ExactModel(
                template, resized, differentiable=True, max_edges=_MAX_START_EDGES
            )
        except NotExactError:
            break
        if larger_model.n_edges > _MAX_START_EDGES:
            break
        model = larger_model
    return model


def _best_distinct(optima: list[LocalOptimum]) -> list[LocalOptimum]:
    """The best few optima that differ in merit, with the very best last."""
    by_merit = {}
    for optimum in sorted(optima, key=LocalOptimum.rank):
        by_merit[round(optimum.merit, _MERIT_DIGITS)] = optimum
    return sorted(by_merit.values(), key=LocalOptimum.rank)[-_N_FINALISTS:]


def _carry_over(
    protocol: Protocol, goal: Goal, _rng: np.random.Generator, *, is_first_stage: bool
) -> LocalOptimum | None:
    """Optimise a protocol for the goal of a stage, unless its chain is too large there."""
    try:
        if is_first_stage:
            return polish(differentiable_model(protocol, goal.scenario), goal)
        start = rounded(protocol, NEAR_CERTAIN)
        model = differentiable_model(start, goal.scenario)
        return optimise_locally(model, start.transmit, goal, _CARRY_OVER_ITERATIONS)
    except NotExactError:
        return None


def _journal_step(
    journal: SearchJournal,
    model: ExactModel,
    optimise: Callable[[np.random.Generator], LocalOptimum | None],
) -> LocalOptimum | None:
    """Run an optimisation as one step of the journal.

    The journal stores the merit, the excess and then the transmit table, or no numbers for None.
    """

    def as_numbers(rng: np.random.Generator) -> list[float]:
        optimum = optimise(rng)
        if optimum is None:
            return []
        return [optimum.merit, optimum.excess, *optimum.protocol.transmit.flat]

    numbers = journal.step(as_numbers)
    if len(numbers) == 0:
        return None
    merit, excess = numbers[:2].tolist()
    transmit = numbers[2:].reshape(model.free.shape)
    return LocalOptimum(model.protocol.replace(transmit=transmit), merit, excess)


def _save_best(
    journal: SearchJournal, optima: list[LocalOptimum], stage: Goal, progress: float
) -> None:
    best = max(optima, key=LocalOptimum.rank)
    journal.save(best.protocol)
    journal.report(progress, f"N = {stage.scenario.n_users}: {stage.aim} {abs(best.merit):.4f}")
