"""The loop of CMA-ES, by which `synthesize` evolves a table and `distil` tunes a student."""

from collections.abc import Callable

import numpy as np

from macmem_env.runtime.progress import progress_task
from macmem_env.symbols import Array

POPULATION_SIZE = 32


def minimise_with_cma(
    loss: Callable[[Array, int], float],
    start: Array,
    rng: np.random.Generator,
    *,
    sigma: float,
    generations: int,
    separable: bool,
    seed_limit: int,
    title: str,
) -> list[Array]:
    """Minimise a noisy loss, and return the population's mean after each generation.

    Args:
        loss: Takes a point and the seed of a simulation. All points of a generation get the same
            seed, so that noise hardly changes their order.
        start: The first mean, of shape (parameters,).
        rng: The source of all seeds.
        sigma: The first standard deviation of the population.
        generations: How many generations to run.
        separable: Whether to adapt only the diagonal of the covariance.
        seed_limit: The seeds that `loss` gets are below this.
        title: The label of the progress bar.
    """
    from cmaes import CMA, SepCMA  # slow to import, and most commands never need it

    strategy = SepCMA if separable else CMA
    optimizer_seed = int(rng.integers(2**31))
    optimizer = strategy(start, sigma, seed=optimizer_seed, population_size=POPULATION_SIZE)

    means = []
    with progress_task(title) as report:
        for seed in rng.integers(seed_limit, size=generations).tolist():
            population = [optimizer.ask() for _ in range(POPULATION_SIZE)]
            optimizer.tell([(point, loss(point, seed)) for point in population])
            means.append(optimizer.mean.copy())
            report(len(means) / generations, "")
    return means
