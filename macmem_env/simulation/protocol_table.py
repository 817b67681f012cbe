"""The protocols of a network's teams as one table of steps, and how its users move through it.

Sets of users are bits, 64 to a word, so that users who are not awake cost nothing.
"""

from collections.abc import Sized
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np

from macmem_env.channel.rules import (
    DRAW_RANGE,
    listener_event,
    sender_event,
    traffic_type,
    uniform,
)
from macmem_env.channel.state import NOBODY, Batch, NetworkRef, network_at, tuning_of
from macmem_env.channel.traffic import is_ready
from macmem_env.policies.base import require_feedback
from macmem_env.policies.machine import lower
from macmem_env.policies.protocol import is_protocol
from macmem_env.policies.runner import Team
from macmem_env.runtime.jit import inline, kernel, lowest_bit
from macmem_env.runtime.records import Bits, Bool, Byte, Each, Index, Int64, Record, aligned
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.histories import ACTION, OUTCOME, OVERHEARD, TYPE, Histories, choice
from macmem_env.simulation.hop_tables import UNPLANNED, HopTables, hop_anywhere
from macmem_env.symbols import BUSY, COLLISION, IDLE, SUCCESS, Array

NONE = np.uint64(0)
ONE = np.uint64(1)
WORD = np.uint64(64)
# The events in the order of `Step.next`. In the first four, one bit says whether the user sent,
# and the other whether the packet got through.
_COLUMNS = [
    *(listener_event(1, good) for good in (False, True)),
    *(sender_event(good) for good in (False, True)),
    listener_event(0, False),
]
_COLUMN_OF = tuple(map(_COLUMNS.index, range(len(_COLUMNS))))
WON = _COLUMN_OF[SUCCESS]
_QUIET = _COLUMN_OF[IDLE]


class Step(Record):
    """A protocol's state under one traffic type. Those of its other types lie next to it."""

    threshold: Int64  # a user transmits if its draw is below this
    next: Annotated[Array, (np.uint32, 5)]
    traffic: Byte
    restless: Bool  # a slot that is not idle moves it on
    awake: Byte  # if not, a user stays silent and stays here until it next hears an idle slot
    hops: Bool  # its packet may go on another channel


class Word(Record):
    users: Bits  # those who run the program
    awake: Bits
    away: Bits  # they count as awake, since they hear an idle slot whatever the others hear
    ready: Bits  # those who are there, and have something to send
    sending: Bits


class UserMachines(NamedTuple):
    """The users of one network."""

    steps: Each[Step]
    states: Array
    thresholds: Array  # those of their states
    words: Each[Word]
    extent: Sized  # as long as `words`: a tuple for one word, so that loops over it vanish


@dataclass(frozen=True)
class ProtocolTable:
    steps: Array
    starts: Array  # (users,)
    words: Array  # at the start, when all count as awake
    hop_tables: HopTables

    @classmethod
    def of(cls, teams: list[Team], scenario: Scenario) -> "ProtocolTable | None":
        """None unless every team runs a protocol."""
        n_types = 1 + scenario.priorities
        parts = []
        size = 0
        starts = np.zeros(scenario.n_users, np.uint32)
        words = Word.zeros((scenario.n_users + 63) // 64)
        members = np.zeros(64 * len(words), np.bool_)
        for team in teams:
            if not is_protocol(team.policy):
                return None
            require_feedback(team.policy, scenario)
            machine = lower(team.policy, scenario.alphabet, n_types)
            steps = Step.zeros(len(machine.transmit))
            own = np.arange(len(machine.transmit))
            steps["next"] = machine.successors[:, _COLUMNS] + size
            steps["traffic"] = own % n_types
            steps["restless"] = (machine.successors[:, [BUSY, COLLISION]] != own[:, None]).any(1)
            _set_chances(steps, machine.transmit)
            starts[team.users] = machine.start + size
            members[team.users] = True
            parts.append(steps)
            size += len(steps)
        words["users"] = words["awake"] = np.packbits(members, bitorder="little").view("<u8")
        steps = np.concatenate(parts, dtype=Step.dtype)
        hop_tables = HopTables.of(teams, scenario)
        if len(hop_tables.hop_cdfs):
            steps["hops"] = hop_tables.hop_cdfs[:, 0] < 1
        return cls(steps, starts, words, hop_tables)

    def machines(self) -> UserMachines:
        """Room for the users of one network."""
        states = aligned(self.starts)
        words = aligned(self.words)
        extent = self.words if len(words) > 1 else (0,)
        return UserMachines(
            self.steps, states, aligned(self.steps["threshold"][states]), words, extent
        )

    def with_transmit(self, transmit: Array) -> "ProtocolTable":
        """The program with another table, (states, types), for its first team."""
        steps = self.steps.copy()
        _set_chances(steps[: transmit.size], transmit.ravel())
        return replace(self, steps=steps)


@kernel
def wander(
    steps: Array, hop_tables: HopTables, histories: Histories, states: Array, batch: Batch
) -> None:
    """Move each user's state, (networks, users), and its tuning through its history."""
    lengths, skews, n_types, overheard = histories
    for b in range(len(states)):
        net = network_at(batch, b)
        network = net.state
        for u in range(states.shape[1]):
            for _ in range(lengths[b, u]):
                if len(hop_tables.by_tuning):
                    states[b, u] = hop_tables.by_tuning[states[b, u], tuning_of(net, u)]
                normal = np.int64(states[b, u]) - steps[states[b, u]].traffic
                now = normal + int(choice(uniform(network), skews[b, u, TYPE], n_types))
                sends = choice(uniform(network), skews[b, u, ACTION], 2) > 0
                if steps[now].threshold >= DRAW_RANGE or (steps[now].threshold > 0 and sends):
                    event = sender_event(choice(uniform(network), skews[b, u, OUTCOME], 2) > 0)
                    if hop_tables.plan[u] != UNPLANNED:
                        batch.tunings[b, u] = hop_tables.plan[u]
                    elif steps[now].hops:
                        hop_anywhere(net, u, hop_tables.hop_cdfs[now])
                else:
                    place = choice(uniform(network), skews[b, u, OVERHEARD], len(overheard))
                    event = overheard[int(place)]
                states[b, u] = steps[now].next[_COLUMN_OF[event]]


def _set_chances(steps: Array, chances: Array) -> None:
    steps["threshold"], steps["awake"] = (
        np.ceil(chances * DRAW_RANGE),
        (chances > 0) | steps["restless"],
    )


@inline
def enter(machines: UserMachines, user: Index, state: Index) -> np.uint64:
    """Put a user into a state. Returns 1 if it is awake there."""
    machines.states[user], machines.thresholds[user] = state, machines.steps[state].threshold
    return np.uint64(machines.steps[state].awake)


@inline
def wake(net: NetworkRef, machines: UserMachines, plain: bool) -> None:
    """Give each state its user's traffic type, and find who is awake. On a plain channel, that
    needs no look at the users' records."""
    critical = np.uint64(np.int64(net.state.critical_sum if net.state.n_critical else NOBODY))
    for w in range(np.uint64(len(machines.extent))):
        word = machines.words[w]
        left = word.users
        awake = NONE
        away = NONE
        ready = NONE
        while left:
            bit = lowest_bit(left)
            left = left & (left - ONE)
            u = w * WORD + bit
            traffic = int(u == critical) if plain else traffic_type(net.users[u])
            normal = np.int64(machines.states[u]) - machines.steps[machines.states[u]].traffic
            awake |= enter(machines, u, np.uint32(normal + traffic)) << bit
            away |= np.uint64(not plain and net.users[u].away) << bit
            ready |= np.uint64(plain or is_ready(net, net.users[u])) << bit
        word.awake = awake | away
        word.away = away
        word.ready = ready


@inline
def note_queue(net: NetworkRef, machines: UserMachines, user: Index) -> None:
    """After a packet has come or gone, find again whether a user is ready."""
    word = machines.words[np.uint64(user) // WORD]
    bit = np.uint64(user) % WORD
    word.ready = word.ready & ~(ONE << bit) | np.uint64(is_ready(net, net.users[user])) << bit


@inline
def move_on(machines: UserMachines, w: Index, noisy: Index, clear: Index, won: Index) -> None:
    """Give a word's users their observations. Those of `noisy` hear that someone sent, those of
    `clear` that a packet was decoded, and those of `won` that it was theirs."""
    word = machines.words[w]
    steps = machines.steps
    states = machines.states
    first = w * WORD
    sent = word.sending
    awake = word.away
    left = word.awake & (noisy | sent)
    quiet = word.users & ~(noisy | sent)
    good = clear & ~sent | won
    while quiet:
        bit = lowest_bit(quiet)
        quiet = quiet & (quiet - ONE)
        awake |= enter(machines, first + bit, steps[states[first + bit]].next[_QUIET]) << bit
    while left:
        bit = lowest_bit(left)
        left = left & (left - ONE)
        column = (sent >> bit & ONE) << ONE | good >> bit & ONE
        awake |= enter(machines, first + bit, steps[states[first + bit]].next[column]) << bit
    word.awake = awake


@inline
def among(user: int, w: Index) -> np.uint64:
    """A user, or NOBODY, as a set within a word."""
    place = np.uint64(np.int64(user))
    return np.uint64(place // WORD == w) << place % WORD
