"""Several lines of evolution through a curriculum, of which the weaker half ends at each size."""

import itertools

import numpy as np

from macmem_agents import curriculum
from macmem_agents.evolution import Evolution
from macmem_agents.limits import Limits
from macmem_agents.progress import Report
from macmem_env import Protocol, Scenario, evaluate
from macmem_env.symbols import Array

_FIRST_SIZE = 3
_FINALISTS = 8
_CLEARANCE = 0.005  # a finalist should be this far inside the limits, to hold on other seeds

# The first spread of a stretch of generations, and the networks that one fitness simulates.
_FROM_BLANK, _CARRIED_OVER, _SETTLING = (2.0, 4), (1.0, 4), (0.3, 16)


def evolve(
    scenario: Scenario,
    limits: Limits,
    lines: int,
    generations: int,
    rng: np.random.Generator,
    report: Report,
    grow: bool,
) -> Protocol:
    """Evolve from blank tables: with `grow` from three users up, and otherwise at full size."""
    stages = curriculum.stages(scenario, limits, _FIRST_SIZE if grow else scenario.n_users)
    search = Evolution(*stages[0])
    kept = [search.blank()] * lines
    for index, stage in enumerate(stages):
        source, search = search.table, Evolution(*stage)
        ends = []
        for weights in kept:
            start = search.carried_over(weights, source)
            run = search.generations(start, rng, *(_CARRIED_OVER if index else _FROM_BLANK))
            ends.append(next(itertools.islice(run, generations - 1, None)))
            report((index + len(ends) / len(kept)) / (len(stages) + 1), f"N = {stage[0].n_users}")
        seed = int(rng.integers(2**63))
        ends.sort(key=lambda weights: -search.fitness(weights, seed, networks=128))
        kept = ends[: (len(ends) + 1) // 2]
    return _settle(search, kept[0], generations // 2 + 1, rng)


def adapt(
    window: Protocol, scenario: Scenario, limits: Limits, generations: int, rng: np.random.Generator
) -> Protocol:
    """Fit a window protocol that was found for fewer users to the scenario."""
    search = Evolution(scenario, limits)
    return _settle(search, search.weights_of(window), generations, rng)


def _settle(
    search: Evolution, start: Array, generations: int, rng: np.random.Generator
) -> Protocol:
    """A last, quieter stretch, and the best of its late generations by a full simulation."""
    centres = list(itertools.islice(search.generations(start, rng, *_SETTLING), generations))
    seed = int(rng.integers(2**32))

    def rank(protocol: Protocol) -> tuple[float, float]:
        metrics = evaluate(protocol, search.scenario, method="simulate", seed=seed)
        return -max(*search.limits.excess(metrics).values(), -_CLEARANCE), metrics.c_norm

    finalists = centres[:: -max(len(centres) // (2 * _FINALISTS), 1)][:_FINALISTS]
    return max(map(search.protocol, finalists), key=rank)
