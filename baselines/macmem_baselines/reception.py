"""How many senders suit a model that delivers several packets. Baselines are tuned to that."""

from typing import NamedTuple

import numpy as np

from macmem_env.channel.engine import Engine
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array

_MAX_COUNTS = 24  # numbers of senders that are tried; others are interpolated
_SAMPLES = 100_000  # for each, in pairs of users, since a model may look at every pair
_MAX_SLOTS = 1000
_N_PROBABILITIES = 1000


class Reception(NamedTuple):
    """What gives the most packets a slot on one channel, if the senders are chosen at random."""

    best_senders: int  # where their number is fixed
    best_probability: float  # where each user transmits by chance


def measure_reception(scenario: Scenario) -> Reception:
    """Play the scenario's models with ever more senders."""
    from scipy.stats import binom

    n_users = scenario.n_users
    counts = np.unique(np.geomspace(1, n_users, _MAX_COUNTS).round().astype(int))
    all_counts = np.arange(n_users + 1)
    packets = np.interp(all_counts, counts, _mean_packets(scenario, counts), left=0)

    probabilities = np.geomspace(1 / n_users, 1, _N_PROBABILITIES)
    sum_rates = binom.pmf(all_counts, n_users, probabilities[:, None]) @ packets
    return Reception(
        best_senders=max(int(packets.argmax()), 1),
        best_probability=float(probabilities[sum_rates.argmax()]),
    )


def _mean_packets(scenario: Scenario, counts: Array) -> Array:
    """The packets that get through in a slot with each of these numbers of senders."""
    bare = Scenario(
        n_users=scenario.n_users,
        critical_rate=0,
        conflicts=scenario.conflicts,
        dynamics=tuple(model for model in scenario.models if model.most_packets > 1),
    )
    rng = np.random.default_rng(0)
    engine = Engine(bare, len(counts), rng)
    shape = engine.io.actions.shape
    is_sender = np.arange(bare.n_users) < counts[:, None]

    slots = min(max(_SAMPLES // bare.n_users**2, 1), _MAX_SLOTS)
    for _ in range(slots):
        modes = rng.integers(1, bare.n_actions, size=shape)
        engine.io.actions[:] = modes * rng.permuted(is_sender, axis=1)
        engine.step()
    return engine.records.users["successes"].sum(axis=1) / slots
