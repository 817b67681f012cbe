"""Rare events in the compiled simulator: sensing errors, users who come and go, and arrivals.

Instead of a number for each user in each slot, it draws the gap to the next candidate, at the
highest chance that any user has. A user with a lower chance takes up only that share of them.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from macmem_env.channel import traffic
from macmem_env.channel.rules import uniform
from macmem_env.channel.state import Net, n_bands
from macmem_env.runtime.jit import inline
from macmem_env.runtime.records import Each, Real, Record
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.gauges import NEVER
from macmem_env.simulation.program import Cast, note_queue
from macmem_env.symbols import Array

ERROR, SWITCH, ARRIVAL, PROBE = range(4)
UNDRAWN = -1
_BURSTS = -1.0  # as a rate: arrivals depend on each other, and are drawn slot by slot
_BINS = 4096


class Law(Record):
    """Of the gaps between candidates for one kind of event."""

    rate: Real
    scale: Real  # 1 / log(1 - rate)
    known: Annotated[Array, (np.int16, _BINS)]  # for each bin of draws, their gap if it is one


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
            edges = np.floor(np.log(np.linspace(1, 0, _BINS + 1)) * law["scale"])
        law["known"] = np.where((edges[:-1] == edges[1:]) & (edges[1:] < _BINS), edges[1:], UNDRAWN)
    return laws


@inline
def draw_gap(net: Net, gaps: Gaps, kind: int) -> None:
    """Move on to the next trial that comes true."""
    law = gaps.laws[kind]
    gap = NEVER
    if law.rate > 0:
        draw = uniform(net.network)
        gap = law.known[np.uint32(draw * _BINS)]
        if gap == UNDRAWN:
            gap = int(min(math.log(1 - draw) * law.scale, float(NEVER)))
    gaps.until[kind] += 1 + gap


@inline
def come_and_go_by_gaps(net: Net, cast: Cast, gaps: Gaps) -> bool:
    """As `traffic.come_and_go`, but it notes by itself what queues do to a cast."""
    if gaps.laws[ARRIVAL].rate == _BURSTS:
        return traffic.come_and_go(net, gaps)
    network = net.network
    n_users = len(net.users)
    if net.rule.queued:
        for c in range(n_bands(net)):
            note_queue(net, cast, np.uint32(max(net.bands[c].winner, 0)))
    switched = gaps.until[SWITCH] < n_users
    while gaps.until[SWITCH] < n_users:
        user = net.users[gaps.until[SWITCH]]
        if uniform(network) * gaps.laws[SWITCH].rate < traffic.chance_to_switch(net, user):
            traffic.switch_presence(net, user)
        draw_gap(net, gaps, SWITCH)
    if net.rule.packet_deadline > 0:
        for u in range(n_users):
            traffic.expire(net, u)
            note_queue(net, cast, u)
    while gaps.until[ARRIVAL] < n_users:
        at = np.uint32(gaps.until[ARRIVAL])
        own = net.traits[at].arrival[0]
        most = gaps.laws[ARRIVAL].rate
        if (own == most or uniform(network) * most < own) and not net.users[at].away:
            traffic.enqueue(net, at, 1)
            note_queue(net, cast, at)
        draw_gap(net, gaps, ARRIVAL)
    gaps.until[SWITCH] -= n_users
    gaps.until[ARRIVAL] -= n_users
    return switched
