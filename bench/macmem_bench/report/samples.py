"""A short run of each policy, for the timelines and the figure on sharing."""

from dataclasses import dataclass

import numpy as np

from macmem_bench.traces import Event, Stage
from macmem_env import Policy, Scenario
from macmem_env.render.timeline import SHOWN_SLOTS
from macmem_env.symbols import Array

_NETWORKS = 4
_MOST_SLOTS = 10_000
_EVENT_SLOT, _EVENT_LENGTH = 28, 8


@dataclass(frozen=True)
class Sample:
    windows: Array  # lengths, in slots
    jain: Array  # of the users' successes in windows of each length
    first_slot: int
    timeline: Array


def sample(policy: Policy, scenario: Scenario, seed: int) -> Sample:
    """Let the network settle, measure as many slots again, then watch one critical message."""
    slots = min(int(32 * scenario.fair_wait), _MOST_SLOTS)
    stage = Stage(policy, scenario, seed, _NETWORKS)
    stage.winners(slots)
    winners = stage.winners(slots)
    windows = np.unique(np.geomspace(min(scenario.n_users, slots // 2), slots // 2, 12).astype(int))
    event = Event(_EVENT_SLOT, min(2, scenario.n_users - 1), _EVENT_LENGTH)
    jain = np.array([short_term_jain(winners, scenario.n_users, window) for window in windows])
    return Sample(windows, jain, 2 * slots, stage.timeline(SHOWN_SLOTS, [event]))


def short_term_jain(winners: Array, n_users: int, window: int) -> float:
    """Jain's index of successes, pooled over the windows of `winners`: (slots, networks)."""
    stretches = winners[: len(winners) // window * window].T.reshape(-1, window)
    stretch, slot = np.nonzero(stretches >= 0)
    if len(stretch) == 0:
        return np.nan
    shares = np.unique(stretch * n_users + stretches[stretch, slot], return_counts=True)[1]
    return float((np.bincount(stretch) ** 2).sum() / (n_users * (shares**2).sum()))
