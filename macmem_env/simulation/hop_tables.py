"""How the users of a `ProtocolTable` pick their channels.

A radio's *tuning* is its channel, counted from 0. A *hop* of h moves it h channels further, and
from the last channel on to the first.
"""

from typing import NamedTuple

import numpy as np

from macmem_env.channel.rng import uniform
from macmem_env.channel.state import NetworkRef
from macmem_env.policies.hops import hop_cdfs_of
from macmem_env.policies.protocol import Protocol
from macmem_env.policies.runner import Team
from macmem_env.runtime.jit import inline
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array

UNPLANNED = -1


class HopTables(NamedTuple):
    """The last two have the rows of the `ProtocolTable`, or none if no team needs them."""

    planned_tunings: Array  # (users,): the fixed tuning on which each sends, or UNPLANNED
    hop_cdfs: Array  # (rows, hops): the cumulative distribution of the hop before a packet
    by_tuning: Array  # (rows, tunings): the row that a user goes on with, given its tuning

    @classmethod
    def of(cls, teams: list[Team], scenario: Scenario) -> "HopTables":
        """The tables of teams that all run protocols."""
        planned_tunings = np.full(scenario.n_users, UNPLANNED, np.int8)
        for team in teams:
            team_plan = team.plan(scenario.n_channels)
            if team_plan is not None:
                planned_tunings[team.users] = team_plan

        protocols = [team.policy for team in teams if isinstance(team.policy, Protocol)]
        return cls(planned_tunings, _hop_cdfs(protocols, scenario), _by_tuning(protocols, scenario))


@inline
def hop_anywhere(net: NetworkRef, user: int, hop_cdf: Array) -> None:
    """Make one of the possible hops, all being equally likely (by reservoir sampling)."""
    old_tuning = net.tunings[user]
    n_possible = 0
    previous_cdf = 0.0
    for hop in range(len(net.channels)):
        if hop_cdf[hop] > previous_cdf:
            previous_cdf = hop_cdf[hop]
            n_possible += 1
            if uniform(net.state) * n_possible < 1:
                net.tunings[user] = (old_tuning + hop) % len(net.channels)


def _hop_cdfs(protocols: list[Protocol], scenario: Scenario) -> Array:
    if all(protocol.hops is None for protocol in protocols):
        return np.zeros((0, 0))

    types = np.arange(1 + scenario.priorities)
    never_hops = np.eye(1, scenario.n_channels)
    cdfs = []
    for protocol in protocols:
        hops = protocol.hops
        if hops is None:
            hops = np.broadcast_to(never_hops, (*protocol.transmit.shape, scenario.n_channels))
        last_type = protocol.transmit.shape[1] - 1  # it stands for the levels that it lacks
        cdfs.append(hop_cdfs_of(hops[:, np.minimum(types, last_type)]))

    by_state_and_type = np.concatenate(cdfs)
    return by_state_and_type.reshape(-1, by_state_and_type.shape[2])


def _by_tuning(protocols: list[Protocol], scenario: Scenario) -> Array:
    if all(protocol.by_tuning is None for protocol in protocols):
        return np.zeros((0, 0), np.uint32)

    next_states = []
    first_state = 0
    for protocol in protocols:
        n_states = len(protocol.transmit)
        by_tuning = protocol.by_tuning
        if by_tuning is None:  # each state stays as it is
            by_tuning = np.arange(n_states)[:, None].repeat(scenario.n_channels, axis=1)
        next_states.append(first_state + by_tuning)
        first_state += n_states

    # From (states, tunings) to (states, types, tunings), since each state has a row for each type.
    n_types = 1 + scenario.priorities
    rows = n_types * np.concatenate(next_states)[:, None] + np.arange(n_types)[:, None]
    return rows.reshape(-1, scenario.n_channels).astype(np.uint32)
