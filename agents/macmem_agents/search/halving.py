"""Successive halving: several runs of evolution, of which the weaker half ends at each size."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from macmem_agents import curriculum
from macmem_agents.goals import Goal
from macmem_agents.search.evolution import Evolution
from macmem_agents.search.journal import SearchJournal
from macmem_env.policies.protocol import Protocol
from macmem_env.symbols import Array

_MAX_FINALISTS = 8
_RANKING_NETWORKS = 128  # simulated to tell which half is weaker


class _Phase(NamedTuple):
    """The settings of some generations in a row."""

    sigma: float  # the first standard deviation of the population
    n_networks: int  # simulated for one fitness


_FROM_BLANK = _Phase(sigma=2.0, n_networks=4)
_FROM_EARLIER_WEIGHTS = _Phase(sigma=1.0, n_networks=4)
_FINE_TUNING = _Phase(sigma=0.3, n_networks=16)


class _Contender(NamedTuple):
    fitness: float
    weights: Array


def evolve_from_blank(
    goals: Sequence[Goal],
    journal: SearchJournal,
    *,
    starts: int,
    generations: int,
    use_curriculum: bool,
) -> list[Protocol]:
    """Evolve `starts` blank tables, and return the finalists.

    A curriculum goes from three users up to the goals' size, with `generations` at each size.
    """
    stages = curriculum.stages(goals, curriculum.FIRST_SIZE) if use_curriculum else [goals]
    evolution = Evolution(stages[0])
    survivors = [evolution.blank_weights()] * starts

    for index, stage in enumerate(stages):
        previous_table = evolution.table
        phase = _FROM_BLANK
        if index > 0:
            evolution = Evolution(stage)
            phase = _FROM_EARLIER_WEIGHTS

        contenders: list[_Contender] = []
        for weights in survivors:
            start = evolution.table.carried_over(weights, previous_table)
            evolved = _run_phase(evolution, start, generations, phase, journal)[0]
            fitness = evolution.fitness(evolved, seed=index, n_networks=_RANKING_NETWORKS)
            contenders.append(_Contender(fitness, evolved))
            contenders.sort(key=lambda contender: -contender.fitness)
            journal.save(evolution.protocol(contenders[0].weights))

            stages_done = index + len(contenders) / len(survivors)
            journal.report(stages_done / (len(stages) + 1), f"N = {stage[0].scenario.n_users}")

        better_half = contenders[: (len(contenders) + 1) // 2]
        survivors = [contender.weights for contender in better_half]
    return _fine_tune(evolution, survivors[0], generations, journal)


def evolve_from(
    evolution: Evolution, start: Array, generations: int, journal: SearchJournal
) -> list[Protocol]:
    """Evolve weights that were found elsewhere, and return the finalists."""
    weights = _run_phase(evolution, start, generations, _FROM_EARLIER_WEIGHTS, journal)[0]
    journal.save(evolution.protocol(weights))
    return _fine_tune(evolution, weights, generations, journal)


def _fine_tune(
    evolution: Evolution, start: Array, generations: int, journal: SearchJournal
) -> list[Protocol]:
    """The finalists of a last phase, half as long as the others, with small steps."""
    means = _run_phase(evolution, start, generations // 2 + 1, _FINE_TUNING, journal)
    return [evolution.protocol(weights) for weights in means]


def _run_phase(
    evolution: Evolution, start: Array, generations: int, phase: _Phase, journal: SearchJournal
) -> Array:
    """Evolve as one step of the journal.

    Returns the mean weights of a few late generations, the last first: (finalists, weights).
    """

    def evolve(rng: np.random.Generator) -> list[Array]:
        means = evolution.evolve(
            start, rng, generations=generations, sigma=phase.sigma, n_networks=phase.n_networks
        )
        spacing = max(generations // (2 * _MAX_FINALISTS), 1)  # so that they span the second half
        return means[::-spacing][:_MAX_FINALISTS]

    return journal.step(evolve)
