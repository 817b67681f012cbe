"""Rare events in the compiled simulator: sensing errors, users who come and go, and arrivals.

Instead of a number for each user in each slot, it draws the gap to the next candidate, at the
highest chance that any user has. A user with a lower chance takes up only that share of them.
"""

import math
from typing import NamedTuple

import numpy as np

from macmem_env.channel import traffic
from macmem_env.channel.rules import uniform
from macmem_env.channel.state import NetworkRef, channel_count
from macmem_env.runtime.jit import inline
from macmem_env.runtime.records import Each, Real, Record
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.fairness import NEVER
from macmem_env.simulation.protocol_table import UserMachines, note_queue
from macmem_env.symbols import Array

ERROR, SWITCH, ARRIVAL, PROBE = range(4)
UNDRAWN = -1
_BURSTS = -1.0  # as a rate: arrivals depend on each other, and are drawn slot by slot


class Law(Record):
    """Of the gaps between candidates for one kind of event."""

    rate: Real
    scale: Real  # 1 / log(1 - rate)


class Gaps(NamedTuple):
    laws: Each[Law]
    until: Array  # users' slots until the next event of each kind, and slots until a probe


def laws_of(scenario: Scenario) -> Array:
    laws = Law.zeros(PROBE)
    switching = max(scenario.leave_rate, scenario.join_rate) * (scenario.leave_rate > 0)
    arriving = _BURSTS if scenario.burst_length else np.max(scenario.arrival_rate or 0)
    laws["rate"] = scenario.sensing_error, switching, arriving
    for law in (one for one in laws if one["rate"] > 0):
        with np.errstate(all="ignore"):
            law["scale"] = 1 / np.log1p(-law["rate"])
    return laws


@inline
def draw_gap(net: NetworkRef, gaps: Gaps, kind: int) -> None:
    """Move on to the next trial that comes true."""
    law = gaps.laws[kind]
    gap = NEVER
    if law.rate > 0:
        draw = uniform(net.state)
        gap = int(min(math.log(1 - draw) * law.scale, float(NEVER)))
    gaps.until[kind] += 1 + gap


@inline
def update_traffic_by_gaps(net: NetworkRef, machines: UserMachines, gaps: Gaps) -> bool:
    """As `traffic.update_traffic`, but it notes by itself what queues do to a cast."""
    if gaps.laws[ARRIVAL].rate == _BURSTS:
        return traffic.update_traffic(net, gaps)
    network = net.state
    n_users = len(net.users)
    if net.params.queued:
        for c in range(channel_count(net)):
            note_queue(net, machines, np.uint32(max(net.channels[c].winner, 0)))
    switched = gaps.until[SWITCH] < n_users
    while gaps.until[SWITCH] < n_users:
        user = net.users[gaps.until[SWITCH]]
        if uniform(network) * gaps.laws[SWITCH].rate < traffic.chance_to_switch(net, user):
            traffic.switch_presence(net, user)
        draw_gap(net, gaps, SWITCH)
    if net.params.packet_deadline > 0:
        for u in range(n_users):
            traffic.expire(net, u)
            note_queue(net, machines, u)
    while gaps.until[ARRIVAL] < n_users:
        at = np.uint32(gaps.until[ARRIVAL])
        own = net.user_params[at].arrival[0]
        most = gaps.laws[ARRIVAL].rate
        if (own == most or uniform(network) * most < own) and not net.users[at].away:
            traffic.enqueue(net, at, 1)
            note_queue(net, machines, at)
        draw_gap(net, gaps, ARRIVAL)
    gaps.until[SWITCH] -= n_users
    gaps.until[ARRIVAL] -= n_users
    return switched
