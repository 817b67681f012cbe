"""Rare events in the compiled simulator: sensing errors, users who come and go, and arrivals.

Each user in each slot is a *trial* for each kind of event, counted user by user and slot after
slot. Instead of a random number for every trial, the simulator draws the geometric gap to the next
candidate, at the highest rate that any user has. A user with a lower rate accepts only that share
of its candidates. This is known as thinning.
"""

import math
from typing import NamedTuple

import numpy as np

from macmem_env.channel import traffic
from macmem_env.channel.rng import uniform
from macmem_env.channel.state import NetworkRef
from macmem_env.channel.winners import place_count, winner_at
from macmem_env.runtime.jit import inline
from macmem_env.runtime.records import Real, Record, RecordArray
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.fairness import NEVER
from macmem_env.simulation.protocol_table import UserMachines, refresh_ready
from macmem_env.symbols import Array

N_EVENT_KINDS = 3
SENSING_ERROR, PRESENCE_SWITCH, ARRIVAL = range(N_EVENT_KINDS)
UNDRAWN = -1  # in place of a time that has yet to be drawn

_BURSTS = -1.0  # in place of a rate: arrivals depend on each other, and are drawn slot by slot


class GapDistribution(Record):
    """The geometric distribution of the gaps between candidates for one kind of event."""

    rate: Real
    scale: Real  # 1 / log(1 - rate)


class RareEvents(NamedTuple):
    """The rare events of one network, by their kind."""

    gaps: RecordArray[GapDistribution]
    next_trials: Array  # that of the next candidate; trials 0 to N - 1 are the users in this slot


def gap_distributions(scenario: Scenario) -> Array:
    """The `GapDistribution` of each kind of event."""
    gaps = GapDistribution.zeros(N_EVENT_KINDS)
    rates = gaps["rate"]
    rates[SENSING_ERROR] = scenario.sensing_error
    if scenario.leave_rate > 0:
        rates[PRESENCE_SWITCH] = max(scenario.leave_rate, scenario.join_rate)
    rates[ARRIVAL] = _BURSTS if scenario.burst_length else np.max(scenario.arrival_rate or 0)

    occurs = rates > 0
    with np.errstate(all="ignore"):  # a rate of 1 has a scale of 0
        gaps["scale"][occurs] = 1 / np.log1p(-rates[occurs])
    return gaps


@inline
def draw_next_trial(net: NetworkRef, events: RareEvents, kind: int) -> None:
    """Move on to the next candidate for this kind of event."""
    distribution = events.gaps[kind]
    gap = NEVER
    if distribution.rate > 0:
        gap = int(min(math.log(1 - uniform(net.state)) * distribution.scale, float(NEVER)))
    events.next_trials[kind] += 1 + gap


@inline
def update_traffic_by_gaps(net: NetworkRef, machines: UserMachines, events: RareEvents) -> bool:
    """Do what `traffic.update_traffic` does, and return whether all users need to be refreshed.

    A change to a queue refreshes only its own user.
    """
    if events.gaps[ARRIVAL].rate == _BURSTS:
        return traffic.update_traffic(net, events)

    if net.params.queued:  # the winners' queues have just been served
        for place in range(place_count(net)):
            winner = max(winner_at(net, place), 0)  # refreshing user 0 is cheaper than a branch
            refresh_ready(net, machines, np.uint32(winner))

    may_have_switched = _switch_presence(net, events)

    if net.params.packet_deadline > 0:
        for u in range(len(net.users)):
            traffic.expire(net, u)
            refresh_ready(net, machines, u)

    _add_arrivals(net, machines, events)
    return may_have_switched


@inline
def _switch_presence(net: NetworkRef, events: RareEvents) -> bool:
    """Let users leave or join. Returns whether this slot had any candidate."""
    next_trials = events.next_trials
    n_users = len(net.users)
    had_candidate = next_trials[PRESENCE_SWITCH] < n_users

    while next_trials[PRESENCE_SWITCH] < n_users:
        u = np.uint32(next_trials[PRESENCE_SWITCH])
        max_rate = events.gaps[PRESENCE_SWITCH].rate
        if uniform(net.state) * max_rate < traffic.switch_probability(net, net.users[u]):
            traffic.switch_presence(net, u)
        draw_next_trial(net, events, PRESENCE_SWITCH)

    next_trials[PRESENCE_SWITCH] -= n_users
    return had_candidate


@inline
def _add_arrivals(net: NetworkRef, machines: UserMachines, events: RareEvents) -> None:
    next_trials = events.next_trials
    n_users = len(net.users)

    while next_trials[ARRIVAL] < n_users:
        u = np.uint32(next_trials[ARRIVAL])
        rate = net.user_params[u].arrival[0]
        max_rate = events.gaps[ARRIVAL].rate
        accepted = rate == max_rate or uniform(net.state) * max_rate < rate
        if accepted and not net.users[u].away:
            traffic.enqueue(net, u, n_packets=1)
            refresh_ready(net, machines, u)
        draw_next_trial(net, events, ARRIVAL)

    next_trials[ARRIVAL] -= n_users
