"""Rare events in the compiled simulator: sensing errors, users who come and go, and arrivals.

Instead of a number for each user in each slot, it draws the gap to the next candidate, at the
highest chance that any user has. A user with a lower chance takes up only that share of them.
"""

import math
from typing import Annotated

import numpy as np

from macmem_env.channel import traffic
from macmem_env.channel.rules import uniform
from macmem_env.channel.state import Net
from macmem_env.runtime.jit import inline
from macmem_env.runtime.records import Int64, Record
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.gauges import NEVER
from macmem_env.simulation.program import Cast, note_queue
from macmem_env.symbols import Array

ERROR, SWITCH, ARRIVAL = range(3)
UNDRAWN = -1
_BURSTS = -1.0  # as a rate: arrivals depend on each other, and are drawn slot by slot


class Gaps(Record):
    until_probe: Int64  # slots
    until: Annotated[Array, (np.int64, 3)]  # users' slots until the next of each kind of event
    rates: Annotated[Array, (np.float64, 3)]  # its highest chance
    scales: Annotated[Array, (np.float64, 3)]  # 1 / log(1 - that)


def make_gaps(scenario: Scenario, n_networks: int) -> Array:
    gaps = Gaps.zeros(n_networks)
    switching = max(scenario.leave_rate, scenario.join_rate) * (scenario.leave_rate > 0)
    arriving = _BURSTS if scenario.burst_length else np.max(scenario.arrival_rate or 0)
    rates = np.array([scenario.sensing_error, switching, arriving])
    with np.errstate(divide="ignore"):
        gaps["rates"], gaps["scales"] = rates, 1 / np.log1p(-rates)
    gaps["until"] = gaps["until_probe"] = UNDRAWN
    return gaps


@inline
def draw_gap(net: Net, gaps: Gaps, kind: int) -> None:
    """Move on to the next trial that comes true."""
    gap = NEVER
    if gaps.rates[kind] > 0:
        gap = int(min(math.log(1 - uniform(net.network)) * gaps.scales[kind], float(NEVER)))
    gaps.until[kind] += 1 + gap


@inline
def come_and_go_by_gaps(net: Net, cast: Cast, gaps: Gaps) -> bool:
    """As `traffic.come_and_go`, but it notes by itself what queues do to a cast."""
    if gaps.rates[ARRIVAL] == _BURSTS:
        return traffic.come_and_go(net)
    network, n_users = net.network, len(net.users)
    if net.rule.queued:
        note_queue(net, cast, np.uint32(max(network.winner, 0)))
    switched = gaps.until[SWITCH] < n_users
    while gaps.until[SWITCH] < n_users:
        user = net.users[gaps.until[SWITCH]]
        if uniform(network) * gaps.rates[SWITCH] < traffic.chance_to_switch(net, user):
            traffic.switch_presence(net, user)
        draw_gap(net, gaps, SWITCH)
    if net.rule.packet_deadline > 0:
        for u in range(n_users):
            traffic.expire(net, u)
            note_queue(net, cast, u)
    while gaps.until[ARRIVAL] < n_users:
        at = np.uint32(gaps.until[ARRIVAL])
        own, most = net.traits[at].arrival[0], gaps.rates[ARRIVAL]
        if (own == most or uniform(network) * most < own) and not net.users[at].away:
            traffic.enqueue(net, at, 1)
            note_queue(net, cast, at)
        draw_gap(net, gaps, ARRIVAL)
    gaps.until[SWITCH] -= n_users
    gaps.until[ARRIVAL] -= n_users
    return switched
