"""Hand-designed protocols in which each user finds, by trial, a fixed turn in a repeating frame.

A frame has a turn for each user. A turn is an idle slot and a streak of a fixed length.

`frame` relies on all users starting together. It is an example of what the verdict catches, and
`elastic-frame` repairs it.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from macmem_baselines.designs.giving_way import giving_way_if_needed
from macmem_baselines.designs.roaming import HOP_PROBABILITY, roaming_hops
from macmem_baselines.designs.turns import streak_length
from macmem_baselines.paper.protocols import users_on_fullest_channel
from macmem_env.policies.builder import build_protocol
from macmem_env.policies.protocol import Protocol
from macmem_env.scenarios.fields import Theta, Users
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import FAILURE, IDLE, SUCCESS


def frame(scenario: Scenario, size: Users | None = None, theta: Theta | None = None) -> Protocol:
    """each user finds a fixed turn in a frame"""
    return _frame_protocol("frame", scenario, size, theta, elastic=False)


def elastic_frame(
    scenario: Scenario, size: Users | None = None, theta: Theta | None = None
) -> Protocol:
    """frame, in which a user moves its turn to the end of another's streak"""
    protocol = _frame_protocol("elastic-frame", scenario, size, theta, elastic=True)
    return giving_way_if_needed(protocol, scenario)


def _frame_protocol(
    name: str, scenario: Scenario, size: int | None, theta: float | None, *, elastic: bool
) -> Protocol:
    n_turns = size or users_on_fullest_channel(scenario)
    streak = streak_length(theta or scenario.theta)
    roams = scenario.n_channels > 1
    rules = _FrameRules(n_turns=n_turns, streak=streak, elastic=elastic, roams=roams)
    hops = roaming_hops(scenario, rules.hop_probability)
    return build_protocol(name, _START, rules.transmit, rules.advance, hops=hops)


class _FrameState(NamedTuple):
    slot: int  # in the frame, where its own turn comes first; while it searches, in any turn
    status: Literal["searching", "settled", "warned"]  # warned: its turn has collided once
    last: Literal["idle", "busy", "success", "failure"]  # "busy" also where it does not matter

    def __str__(self) -> str:
        return f"{self.status}, slot {self.slot}, {self.last}"


_START = _FrameState(slot=0, status="searching", last="idle")


@dataclass(frozen=True, kw_only=True)
class _FrameRules:
    n_turns: int
    streak: int  # the successes in a turn
    elastic: bool  # a user whose turn finds the channel busy waits, and keeps that new time
    roams: bool  # a searching user who finds a turn taken may try it on another channel

    def transmit(self, state: _FrameState, critical: bool) -> float:
        if critical:
            return 1.0

        if state.status == "searching":
            # A turn is free if the first slot of its streak stayed idle.
            telling_slot = min(2, self.streak)
            if state.last == "idle" and state.slot >= telling_slot:
                return min(2 / self.n_turns, 0.5)
            if self.roams and state.slot == telling_slot:
                return HOP_PROBABILITY / self.n_turns
            return 0.0

        is_own_turn = 1 <= state.slot <= self.streak
        return 1.0 if is_own_turn and state.last in ("idle", "success") else 0.0

    def hop_probability(self, state: _FrameState) -> float:
        if state.status != "searching":
            return 0.0
        return HOP_PROBABILITY if state.last == "idle" else 1.0

    def advance(self, state: _FrameState, critical: bool, feedback: int) -> _FrameState:
        frame_slots = self.n_turns * (self.streak + 1)
        slot = (state.slot + 1) % frame_slots
        if feedback == SUCCESS and not critical:
            return _FrameState(slot, "settled", "success")

        status = state.status
        if status != "searching" and state.last == "failure" and feedback == IDLE:
            # A critical user would have gone on, so another user has the same turn.
            status = "warned" if status == "settled" else "searching"
        if status == "searching":
            return self._search(state, feedback)

        turn_begins = slot == 1 and not critical and state.last != "success"
        if self.elastic and turn_begins and feedback != IDLE:
            slot = 0  # its turn waits for an idle slot
        if feedback == FAILURE and not critical:
            return _FrameState(slot, status, "failure")
        may_send = feedback == IDLE and slot <= self.streak
        return _FrameState(slot, status, "idle" if may_send else "busy")

    def _search(self, state: _FrameState, feedback: int) -> _FrameState:
        slot = state.slot + 1
        if self.elastic and feedback == IDLE and state.last == "busy":  # a turn has just begun
            slot = 1
        turn_slots = self.streak + 1
        return _FrameState(slot % turn_slots, "searching", "idle" if feedback == IDLE else "busy")
