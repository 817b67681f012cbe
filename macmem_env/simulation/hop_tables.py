"""How the users of a program pick their channels, as tables beside its steps."""

from typing import NamedTuple

import numpy as np

from macmem_env.channel.rules import uniform
from macmem_env.channel.state import NetworkRef
from macmem_env.policies.hops import hop_cdfs_of
from macmem_env.policies.protocol import Protocol
from macmem_env.policies.runner import Team
from macmem_env.runtime.jit import inline
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array

UNPLANNED = -1


class HopTables(NamedTuple):
    """A table that no team needs has no rows."""

    plan: Array  # (users,): the tuning on which each sends, or UNPLANNED
    hop_cdfs: Array  # by step: those of its hops
    by_tuning: Array  # by step and tuning: the step that a user goes on with

    @classmethod
    def of(cls, teams: list[Team], scenario: Scenario) -> "HopTables":
        """For teams that all run protocols."""
        plan = np.full(scenario.n_users, UNPLANNED, np.int8)
        for team in teams:
            if (own := team.plan(scenario.n_channels)) is not None:
                plan[team.users] = own
        protocols = [team.policy for team in teams if isinstance(team.policy, Protocol)]
        return cls(plan, _hop_cdfs(protocols, scenario), _by_tuning(protocols, scenario))


@inline
def hop_anywhere(net: NetworkRef, user: int, hop_cdf: Array) -> None:
    """Each hop that has any chance is equally likely."""
    old = net.tunings[user]
    allowed = 0
    below = 0.0
    for hop in range(len(net.channels)):
        if hop_cdf[hop] > below:
            allowed = allowed + 1
            below = hop_cdf[hop]
            if uniform(net.state) * allowed < 1:
                net.tunings[user] = (old + hop) % len(net.channels)


def _hop_cdfs(protocols: list[Protocol], scenario: Scenario) -> Array:
    if all(one.hops is None for one in protocols):
        return np.zeros((0, 0))
    parts = []
    count = scenario.n_channels
    for one in protocols:
        staying = np.broadcast_to(np.eye(1, count), (*one.transmit.shape, count))
        known = np.minimum(np.arange(1 + scenario.priorities), one.transmit.shape[1] - 1)
        parts.append(hop_cdfs_of((staying if one.hops is None else one.hops)[:, known]))
    return np.concatenate(parts).reshape(-1, parts[0].shape[2])


def _by_tuning(protocols: list[Protocol], scenario: Scenario) -> Array:
    if all(one.by_tuning is None for one in protocols):
        return np.zeros((0, 0), np.uint32)
    parts = []
    size = 0
    types = np.arange(1 + scenario.priorities)
    for one in protocols:
        same = np.arange(len(one.transmit))[:, None].repeat(scenario.n_channels, axis=1)
        parts.append(size + (same if one.by_tuning is None else one.by_tuning))
        size += len(same)
    steps = len(types) * np.concatenate(parts)[:, None] + types[:, None]
    return steps.reshape(-1, scenario.n_channels).astype(np.uint32)
