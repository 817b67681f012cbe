"""A hand-designed token ring with two streaks in each turn, and so with half as many idle slots.

Users count idle slots modulo N. The user whose count has come round *opens* the turn with a single
packet. The user who is half a ring away *follows* at once with a long streak, so that the two
streaks have a mean length of 1 / theta. An idle slot ends the turn.

The opening is a single packet for the sake of critical messages. A follower sends after any busy
opening, so a message that begins there collides twice. Elsewhere it collides at most once.

A user without a place first opens a random turn. If that collides, it listens for an empty turn,
and claims that place in the next lap. Users who claim the same place toss coins for it. Followers
who have heard an empty turn shorten their streaks, so that those laps pass quickly.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from macmem_baselines.designs.giving_way import giving_way_if_needed
from macmem_baselines.designs.roaming import roaming_hops
from macmem_baselines.designs.token_ring import token_ring
from macmem_baselines.designs.turns import streak_length
from macmem_baselines.paper.protocols import users_on_fullest_channel
from macmem_env.policies.builder import build_protocol
from macmem_env.policies.protocol import Protocol
from macmem_env.scenarios.fields import Theta, Users
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import FAILURE, IDLE, SUCCESS

# In a ring of two, a follower would open the next turn too, and so keep the channel too long.
_MIN_RING_SIZE = 3
_HURRY_FACTOR = 3  # by which an empty turn shortens a follower's streak

_Status = Literal[
    "guessing",  # it opens a random turn
    "listening",  # it waits for an empty turn
    "claiming",  # it opens the turn that it has heard empty
    "tossing",  # its claim has collided, so it repeats it only at the toss of a coin
    "settled",
    "warned",  # it has a place, but its last opening collided
]

_STATUS_AFTER_COLLISION: dict[_Status, _Status] = {
    "guessing": "listening",
    "claiming": "tossing",
    "tossing": "tossing",
    "settled": "warned",
    "warned": "listening",
}


def relay(scenario: Scenario, size: Users | None = None, theta: Theta | None = None) -> Protocol:
    """token-ring with two streaks in each turn, a short and a long one"""
    ring_size = size or users_on_fullest_channel(scenario)
    if ring_size < _MIN_RING_SIZE:
        return token_ring(scenario, ring_size, theta).replace(name="relay")

    packets_per_turn = streak_length((theta or scenario.theta) / 2)
    rules = _RelayRules(ring_size=ring_size, long_streak=packets_per_turn - 1)
    hops = roaming_hops(scenario, rules.hop_probability)
    protocol = build_protocol("relay", _START, rules.transmit, rules.advance, hops=hops)
    return giving_way_if_needed(protocol, scenario)


class _RelayState(NamedTuple):
    status: _Status
    idle_count: int  # idle slots since its own turn, modulo the size of the ring
    after_idle: bool = False  # the next slot opens a turn
    packets_left: int = 0  # of its streak as a follower
    hurried: bool = False  # it has a place, and has heard an empty turn since it last followed

    @property
    def has_place(self) -> bool:
        return self.status in ("settled", "warned")

    def __str__(self) -> str:
        words = [self.status, f"count {self.idle_count}"]
        if self.packets_left:
            words.append(f"{self.packets_left} to send")
        else:
            words.append("after idle" if self.after_idle else "waiting")

        if self.hurried:
            words.append("hurried")
        return ", ".join(words)


_START = _RelayState("guessing", idle_count=1, after_idle=True)


@dataclass(frozen=True, kw_only=True)
class _RelayRules:
    ring_size: int
    long_streak: int  # the packets of a follower who is not hurried

    def transmit(self, state: _RelayState, critical: bool) -> float:
        if critical or state.packets_left:
            return 1.0
        if not state.after_idle or state.status == "listening":
            return 0.0

        if state.status == "guessing":  # this picks one of the next turns, each equally likely
            later_turns = -state.idle_count % self.ring_size
            return 1 / (later_turns + 1)
        if state.idle_count != 0:
            return 0.0
        return 0.5 if state.status == "tossing" else 1.0

    def hop_probability(self, state: _RelayState) -> float:
        """After its first try, a user guesses only when it has found its channel full."""
        return 1.0 if state.status == "guessing" else 0.0

    def advance(self, state: _RelayState, critical: bool, feedback: int) -> _RelayState:
        if feedback == IDLE:
            return self._after_idle(state)

        waiting = state._replace(after_idle=False, packets_left=0)
        if critical or state.status == "listening":
            return waiting
        if state.after_idle:
            return self._after_opening(waiting, feedback)
        if state.packets_left and feedback == SUCCESS:
            return waiting._replace(packets_left=state.packets_left - 1)
        return waiting

    def _after_idle(self, state: _RelayState) -> _RelayState:
        idle_count = (state.idle_count + 1) % self.ring_size
        turn_was_empty = state.after_idle
        if state.status == "listening" and turn_was_empty:
            return _RelayState("claiming", idle_count=1, after_idle=True)
        if state.status == "listening" and idle_count == 0:  # a whole lap had no empty turn
            return _START

        hurried = state.hurried or (state.has_place and turn_was_empty)
        return _RelayState(state.status, idle_count, after_idle=True, hurried=hurried)

    def _after_opening(self, state: _RelayState, feedback: int) -> _RelayState:
        """The state after the first slot of a turn, in which somebody has transmitted."""
        if feedback == SUCCESS:
            return state._replace(status="settled", idle_count=0)
        if feedback == FAILURE:
            status = _STATUS_AFTER_COLLISION[state.status]
            hurried = state.hurried and status == "warned"
            return _RelayState(status, idle_count=0, hurried=hurried)

        if state.status == "tossing" and state.idle_count == 0:  # it has lost the toss
            return state._replace(status="listening")
        if state.has_place and state.idle_count == self.ring_size // 2:
            short_streak = math.ceil(self.long_streak / _HURRY_FACTOR)
            streak = short_streak if state.hurried else self.long_streak
            return state._replace(packets_left=streak, hurried=False)
        return state
