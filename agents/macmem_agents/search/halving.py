"""Several lines of evolution through a curriculum, of which the weaker half ends at each size."""

from collections.abc import Sequence
from functools import partial

from numpy.random import Generator

from macmem_agents import curriculum
from macmem_agents.goals import Goal
from macmem_agents.search.evolution import Evolution
from macmem_agents.search.journal import Steps
from macmem_env.policies.protocol import Protocol
from macmem_env.symbols import Array

_FINALISTS = 8

# The first spread of a stretch of generations, and the networks that one fitness simulates.
_FROM_BLANK = (2.0, 4)
_CARRIED_OVER = (1.0, 4)
_SETTLING = (0.3, 16)


def evolve(
    goals: Sequence[Goal], lines: int, generations: int, steps: Steps, grow: bool
) -> list[Protocol]:
    """Evolve from blank tables: with `grow` from three users up, and otherwise at full size."""
    stages = curriculum.stages(goals, curriculum.FIRST_SIZE) if grow else [goals]
    search = Evolution(stages[0])
    kept = [search.blank()] * lines
    for index, stage in enumerate(stages):
        source = search.table
        search = Evolution(stage) if index else search
        ends: list[tuple[float, Array]] = []
        for weights in kept:
            start = search.table.carried_over(weights, source)
            setting = _CARRIED_OVER if index else _FROM_BLANK
            work = partial(_centres, search, start, generations, setting)
            end = steps.take(work)[0]
            ends.append((search.fitness(end, index, networks=128), end))
            ends.sort(key=lambda scored: -scored[0])
            steps.keep(search.protocol(ends[0][1]))
            done = (index + len(ends) / len(kept)) / (len(stages) + 1)
            steps.report(done, f"N = {stage[0].scenario.n_users}")
        kept = [end for _, end in ends[: (len(ends) + 1) // 2]]
    return _settle(search, kept[0], generations // 2 + 1, steps)


def adapt(search: Evolution, start: Array, generations: int, steps: Steps) -> list[Protocol]:
    """Fit weights that were found elsewhere to the goals."""
    weights = steps.take(partial(_centres, search, start, generations, _CARRIED_OVER))[0]
    steps.keep(search.protocol(weights))
    return _settle(search, weights, generations // 2 + 1, steps)


def _settle(search: Evolution, start: Array, generations: int, steps: Steps) -> list[Protocol]:
    """A last, quieter stretch."""
    centres = steps.take(partial(_centres, search, start, generations, _SETTLING))
    return list(map(search.protocol, centres))


def _centres(
    search: Evolution, start: Array, count: int, setting: tuple[float, int], rng: Generator
) -> list[Array]:
    """The centres of some late generations of a stretch, the last one first."""
    centres = search.generations(start, count, rng, *setting)
    return centres[:: -max(count // (2 * _FINALISTS), 1)][:_FINALISTS]
