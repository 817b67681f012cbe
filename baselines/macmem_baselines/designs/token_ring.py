"""A hand-designed protocol in which users settle into turns by counting idle slots.

An idle slot ends each turn. So a user who starts a streak at every N-th idle slot keeps its place
in the ring. One whose start collides twice in a row searches for another place.
"""

from typing import Literal, NamedTuple

from macmem_baselines.designs.giving_way import giving_way_if_needed
from macmem_baselines.designs.roaming import HOP_PROBABILITY, roaming_hops
from macmem_baselines.paper.protocols import users_on_fullest_channel
from macmem_env.policies.builder import build_protocol
from macmem_env.policies.protocol import Protocol
from macmem_env.scenarios.fields import Theta, Users
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import FAILURE, IDLE, SUCCESS

# Streaks end a little sooner than theta asks, so that a simulated f_norm clears it by its interval.
_FAIRNESS_MARGIN = 1.006


class _RingState(NamedTuple):
    status: Literal["settled", "warned", "searching"]  # warned: its last start collided
    idle_count: int  # idle slots since its last start, modulo the size of the ring
    moment: Literal["after idle", "in its run", "waiting"]

    def __str__(self) -> str:
        return f"{self.status}, count {self.idle_count}, {self.moment}"


def token_ring(
    scenario: Scenario, size: Users | None = None, theta: Theta | None = None
) -> Protocol:
    """users settle into turns by counting idle slots"""
    ring_size = size or users_on_fullest_channel(scenario)
    stop_probability = theta or min(scenario.theta * _FAIRNESS_MARGIN, 1.0)

    def transmit(state: _RingState, critical: bool) -> float:
        if critical:
            return 1.0
        if state.moment == "in its run":
            return 1 - stop_probability
        if state.moment == "waiting":
            return 0.0

        if state.status == "searching":  # this picks one of the next turns, each equally likely
            later_turns = -state.idle_count % ring_size
            return 1 / (later_turns + 1)
        return 1.0 if state.idle_count == 0 else 0.0

    def advance(state: _RingState, critical: bool, feedback: int) -> _RingState:
        if feedback == IDLE:
            idle_count = (state.idle_count + 1) % ring_size
            return _RingState(state.status, idle_count, moment="after idle")
        if not critical and feedback == SUCCESS:
            return _RingState("settled", idle_count=0, moment="in its run")
        if not critical and feedback == FAILURE and state.moment == "after idle":
            if state.status == "settled":
                return _RingState("warned", idle_count=0, moment="waiting")
            return _RingState("searching", idle_count=0, moment="waiting")
        return state._replace(moment="waiting")

    def hop_probability(state: _RingState) -> float:
        return HOP_PROBABILITY if state.status == "searching" else 0.0

    start = _RingState("searching", idle_count=1 % ring_size, moment="after idle")
    hops = roaming_hops(scenario, hop_probability)
    protocol = build_protocol("token-ring", start, transmit, advance, hops=hops)
    return giving_way_if_needed(protocol, scenario)
