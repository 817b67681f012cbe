"""Hand-designed protocols in which users keep a common queue, without being told their number.

The user at the front sends a streak of a fixed length. An idle slot ends each turn, and all users
then update the queue from the busy slots that the turn had. A turn without any shortens the queue.
A single one was a collision, which lengthens it: those who collided toss coins for the front.

`queue` and `split-queue` rely on all users starting together. They are examples of what the verdict
catches, and `healing-queue` repairs them.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, NamedTuple

from pydantic import Field

from macmem_baselines.designs.giving_way import giving_way
from macmem_baselines.designs.turns import streak_length
from macmem_env.policies.builder import build_protocol
from macmem_env.policies.protocol import Protocol
from macmem_env.scenarios.fields import Theta, Users
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import FAILURE, IDLE, SUCCESS

# What a turn has been, by its busy slots so far: none, one, or more.
_EMPTY = 0
_COLLIDED = 1
_SERVED = 2

_MIN_STREAK = 2  # since a single busy slot tells of a collision

_MaxUsers = Annotated[Users, Field(ge=2)]


def queue(
    scenario: Scenario,
    max_users: Annotated[_MaxUsers, Field(le=180)] = 96,
    theta: Theta | None = None,
) -> Protocol:
    """users keep a common queue"""
    streak = streak_length(theta or scenario.theta)
    return _queue_protocol(streak, max_users).replace(name="queue")


def split_queue(
    scenario: Scenario,
    max_users: Annotated[_MaxUsers, Field(le=100)] = 64,
    theta: Theta | None = None,
) -> Protocol:
    """queue, for many critical users"""
    streak = _shortened(streak_length(theta or scenario.theta))
    return _queue_protocol(streak, max_users, splits=True).replace(name="split-queue")


def healing_queue(
    scenario: Scenario,
    max_users: Annotated[_MaxUsers, Field(le=70)] = 64,
    theta: Theta | None = None,
    split: bool | None = None,
) -> Protocol:
    """queue, which all users begin anew after two empty turns in a row"""
    streak = streak_length(theta or scenario.theta)
    if split is None:
        split = scenario.most_critical > 1
    if split:
        streak = _shortened(streak)
    protocol = _queue_protocol(streak, max_users, splits=split, heals=True)
    return protocol.replace(name="healing-queue")


def _shortened(streak: int) -> int:
    """One slot less, since `f_norm` sees too few ends of streaks where events cut them short."""
    return streak - 1


@lru_cache(maxsize=4)
def _queue_protocol(
    streak: int, max_users: int, *, splits: bool = False, heals: bool = False
) -> Protocol:
    """The tables take long to build, so they are cached. Callers hand out copies."""
    streak = max(streak, _MIN_STREAK)
    rules = _QueueRules(streak=streak, max_length=max_users, heals=heals)
    protocol = build_protocol("queue", _START, rules.transmit, rules.advance)
    return giving_way(protocol) if splits else protocol


class _QueueState(NamedTuple):
    ahead: int  # turns before the user's own
    length: int  # of the queue
    turn: int = _EMPTY  # what the current turn has been so far
    streak: int = 0  # its successes in this turn, while it holds the channel
    tosses_coin: bool = False  # it shares the front of the queue
    after_gap: bool = False  # the last turn was empty

    @property
    def is_due(self) -> bool:
        """Whether the user's own turn begins in the next slot."""
        return self.ahead == 0 and self.turn == _EMPTY

    def __str__(self) -> str:
        words = [f"place {self.ahead} of {self.length}"]
        if self.streak:
            words.append(f"run {self.streak}")
        elif self.tosses_coin:
            words.append("coin")
        else:
            words.append(f"busy {self.turn}")

        if self.after_gap:
            words.append("after a gap")
        return ", ".join(words)


_START = _QueueState(ahead=0, length=1, tosses_coin=True)


@dataclass(frozen=True, kw_only=True)
class _QueueRules:
    streak: int  # the successes in a turn
    max_length: int  # of the queue
    heals: bool  # two empty turns in a row start a new queue

    def transmit(self, state: _QueueState, critical: bool) -> float:
        if critical or state.streak:
            return 1.0
        if not state.is_due:
            return 0.0
        return 0.5 if state.tosses_coin else 1.0

    def advance(self, state: _QueueState, critical: bool, feedback: int) -> _QueueState:
        ahead = state.ahead
        if state.is_due and feedback not in (SUCCESS, FAILURE):
            ahead = 1  # it lost the toss, or had nothing to send, and so stands next
        if feedback == IDLE:
            return self._end_turn(state, ahead)

        goes_on = feedback == SUCCESS and not critical and state.streak + 1 < self.streak
        return _QueueState(
            ahead=ahead,
            length=state.length,
            turn=min(state.turn + 1, _SERVED),
            streak=state.streak + 1 if goes_on else 0,
        )

    def _end_turn(self, state: _QueueState, ahead: int) -> _QueueState:
        was_at_front = ahead == 0
        if state.turn == _COLLIDED:  # those who collided stay at the front, and the rest move back
            length = min(state.length + 1, self.max_length)
            ahead = 0 if was_at_front else min(ahead + 1, length - 1)
            return _QueueState(ahead=ahead, length=length, tosses_coin=was_at_front)

        is_gap = self.heals and state.turn == _EMPTY
        if is_gap and state.after_gap:  # users who agree on the queue never leave two gaps
            return _START

        length = state.length
        if state.turn == _EMPTY:
            length = max(length - 1, 1)
        back = length - 1
        ahead = back if was_at_front else min(ahead - 1, back)
        return _QueueState(ahead=ahead, length=length, after_gap=is_gap)
