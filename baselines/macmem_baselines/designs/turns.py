"""Protocols with runs of exactly 1 / theta, rounded down, and an idle slot after each."""

from functools import lru_cache
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from macmem_env.policies.builder import build_protocol
from macmem_env.policies.protocol import Protocol
from macmem_env.scenarios.model import Scenario, Theta, Users
from macmem_env.symbols import FAILURE, IDLE, SUCCESS

_EMPTY, _COLLIDED, _SERVED = range(3)  # a turn, by its busy slots: none, one, or more
_TRIES = 3
_GIVEN_WAY = -1
_Most = Annotated[Users, Field(ge=2)]


def streak_length(theta: float) -> int:
    return int(1 / theta + 1e-9)


class _Place(NamedTuple):
    ahead: int  # turns before its own
    length: int  # of the queue
    busy: int = _EMPTY  # what this turn has been so far
    run: int = 0  # its successes in this turn, while it holds the channel
    coin: bool = False  # it shares the front of the queue
    tries: int = _TRIES  # that a critical user has left before it may give way
    gap: bool = False  # the last turn was empty

    def __str__(self) -> str:
        doing = f"run {self.run}" if self.run else "coin" if self.coin else f"busy {self.busy}"
        tries = f", tries {self.tries}" * (self.tries != _TRIES)
        return f"place {self.ahead} of {self.length}, {doing}{tries}{', after a gap' * self.gap}"


def queue(
    scenario: Scenario, max_users: Annotated[_Most, Field(le=180)] = 96, theta: Theta | None = None
) -> Protocol:
    """hand-designed: users keep a common queue, without being told N"""
    return _queue(streak_length(theta or scenario.theta), max_users, splits=False).replace()


def split_queue(
    scenario: Scenario, max_users: Annotated[_Most, Field(le=100)] = 64, theta: Theta | None = None
) -> Protocol:
    """hand-designed: queue, in which critical users who keep colliding give way at random"""
    # One slot less: where events cut runs short, f_norm sees too few of their ends.
    return _queue(streak_length(theta or scenario.theta) - 1, max_users, splits=True).replace()


def healing_queue(
    scenario: Scenario,
    max_users: Annotated[_Most, Field(le=70)] = 64,
    theta: Theta | None = None,
    split: bool = False,
) -> Protocol:
    """hand-designed: queue, which all users begin anew after two empty turns in a row"""
    run = streak_length(theta or scenario.theta) - split
    return _queue(run, max_users, splits=split, heals=True).replace(name="healing-queue")


@lru_cache(maxsize=4)
def _queue(wanted_run: int, longest: int, splits: bool, heals: bool = False) -> Protocol:
    run = max(wanted_run, 2)  # since a single busy slot tells of a collision
    start = _Place(0, 1, coin=True)

    def transmit(place: _Place, critical: bool) -> float:
        if critical:
            return 1.0 if place.tries > 0 else 0.5 * (place.tries != _GIVEN_WAY)
        if place.run:
            return 1.0
        return (0.5 if place.coin else 1.0) * (place.ahead == 0 and place.busy == _EMPTY)

    def advance(place: _Place, critical: bool, heard: int) -> _Place:
        moved = move(place, critical, heard)
        if not (splits and critical) or heard == IDLE:
            return moved
        left = {SUCCESS: _TRIES + 1, FAILURE: max(place.tries - 1, 0)}.get(heard, _GIVEN_WAY)
        return moved._replace(tries=left)

    def move(place: _Place, critical: bool, heard: int) -> _Place:
        ahead, length, busy = place[:3]
        if heard not in (SUCCESS, FAILURE) and ahead == 0 and busy == _EMPTY:
            ahead = 1  # it lost the coin, or had nothing to send, and so stands next
        if heard != IDLE:
            holds = heard == SUCCESS and not critical and place.run + 1 < run
            return _Place(ahead, length, min(busy + 1, _SERVED), (place.run + 1) * holds)
        if busy == _COLLIDED:
            length = min(length + 1, longest)
            return _Place(min(ahead + (ahead > 0), length - 1), length, coin=ahead == 0)
        gap = heals and busy == _EMPTY
        if gap and place.gap:  # users who are there, and agree on the queue, never leave two
            return start
        length = max(length - (busy == _EMPTY), 1)
        return _Place(min((ahead - 1) if ahead else length - 1, length - 1), length, gap=gap)

    return build_protocol("queue", start, transmit, advance)


class _Clock(NamedTuple):
    slot: int  # in the frame, where its own turn comes first; without a turn, in any turn
    standing: Literal["searching", "settled", "warned"]
    heard: Literal["idle", "busy", "success", "failure"]

    def __str__(self) -> str:
        return f"{self.standing}, slot {self.slot}, {self.heard}"


def frame(scenario: Scenario, size: Users | None = None, theta: Theta | None = None) -> Protocol:
    """hand-designed: each user finds a fixed turn in a frame of N turns"""
    return _frame(size or scenario.n_users, streak_length(theta or scenario.theta), elastic=False)


def elastic_frame(
    scenario: Scenario, size: Users | None = None, theta: Theta | None = None
) -> Protocol:
    """hand-designed: frame, in which a user moves its turn to the end of another's streak"""
    made = _frame(size or scenario.n_users, streak_length(theta or scenario.theta), elastic=True)
    return made.replace(name="elastic-frame")


def _frame(turns: int, run: int, elastic: bool) -> Protocol:
    period = turns * (run + 1)
    trial = min(2 / turns, 0.5)

    def transmit(clock: _Clock, critical: bool) -> float:
        if critical:
            return 1.0
        if clock.standing == "searching":  # a turn whose first slot stayed idle is free
            return trial * (clock.heard == "idle" and clock.slot >= min(2, run))
        return float(1 <= clock.slot <= run and clock.heard in ("idle", "success"))

    def advance(clock: _Clock, critical: bool, heard: int) -> _Clock:
        slot = clock.slot + 1
        standing = clock.standing
        if heard == SUCCESS and not critical:
            return _Clock(slot % period, "settled", "success")
        if standing != "searching" and clock.heard == "failure" and heard == IDLE:
            # A critical user would have gone on, so another user has the same turn.
            standing = "warned" if standing == "settled" else "searching"
        if standing == "searching":
            if elastic and heard == IDLE and clock.heard == "busy":  # so a turn has just begun
                slot = 1
            return _Clock(slot % (run + 1), standing, "idle" if heard == IDLE else "busy")
        slot %= period
        if elastic and slot == 1 and heard != IDLE and not critical and clock.heard != "success":
            slot = 0  # its turn waits for an idle slot
        if heard == FAILURE and not critical:
            return _Clock(slot, standing, "failure")
        return _Clock(slot, standing, "idle" if heard == IDLE and slot <= run else "busy")

    return build_protocol("frame", _Clock(0, "searching", "idle"), transmit, advance)
