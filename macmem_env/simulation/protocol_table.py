"""The protocols of a network's teams as one table, and how its users move through that table.

Each row of the table is a state of one protocol under one traffic type. A user's whole memory is
the number of its row.

In a good protocol most users just wait while another has the channel. A user *sleeps* if it does
not transmit in its state, and only an idle slot takes it out of that state. All others are *awake*.
Sets of users are bits (see `bit_sets`), so a slot that is not idle costs nothing for a sleeper.
"""

import math
from collections.abc import Sized
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np

from macmem_env.channel.bit_sets import EMPTY, ONE, WORD_BITS, as_words, bit_if, without_lowest
from macmem_env.channel.rng import DRAW_RANGE
from macmem_env.channel.state import NOBODY, NetworkRef, is_plain
from macmem_env.channel.traffic import is_ready, traffic_type
from macmem_env.policies.base import require_feedback
from macmem_env.policies.flat import FlatProtocol, flatten_protocol
from macmem_env.policies.protocol import is_protocol
from macmem_env.policies.runner import Team
from macmem_env.runtime.jit import inline, lowest_bit
from macmem_env.runtime.records import Bits, Bool, Byte, Index, Int64, Record, RecordArray, aligned
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.hop_tables import HopTables
from macmem_env.symbols import BUSY, COLLISION, FAILURE, IDLE, SUCCESS, Array

# The events in the order of `StateRow.next`. If the slot is not idle, the column is
# 2 * (the user sent) + (a packet got through), so that `advance_users` needs no branch.
_EVENTS = (COLLISION, BUSY, FAILURE, SUCCESS, IDLE)
COLUMN_OF_EVENT = tuple(_EVENTS.index(event) for event in range(len(_EVENTS)))
_IDLE_COLUMN = COLUMN_OF_EVENT[IDLE]

# As `UserMachines.static_words`, it tells the compiler that there is just one word of users.
ONE_WORD = (0,)


class StateRow(Record):
    """A protocol's state under one traffic type. Its rows for types 0, 1, ... lie side by side."""

    threshold: Int64  # a user transmits if its draw, a whole number below DRAW_RANGE, is less
    next: Annotated[Array, (np.uint32, len(_EVENTS))]  # the row after each event
    traffic_type: Byte
    listens: Bool  # another user's transmission can take a user out of this state
    awake: Byte  # it listens, or may transmit
    hops: Bool  # its packet may go on another channel


class UserSets(Record):
    """One word of each set of users that a slot needs."""

    members: Bits  # those who run a protocol of the table
    awake: Bits
    away: Bits  # they count as awake, since they hear an idle slot whatever the others hear
    ready: Bits  # those who are present, and have something to send
    sending: Bits  # in the current slot


class UserMachines(NamedTuple):
    """Where the users of one network are in the table."""

    rows: RecordArray[StateRow]  # the table
    states: Array  # (users,): each user's row
    thresholds: Array  # (users,): that row's threshold, copied here for speed
    sets: RecordArray[UserSets]  # (words,)
    static_words: Sized  # as long as `sets`; if it is ONE_WORD, loops over words are compiled away


@dataclass(frozen=True)
class ProtocolTable:
    """All that the compiled simulator needs to know of the users' protocols."""

    rows: Array  # of `StateRow`
    start_states: Array  # (users,)
    start_sets: Array  # (words,) of `UserSets`, in which all count as awake
    hop_tables: HopTables

    @classmethod
    def of(cls, teams: list[Team], scenario: Scenario) -> "ProtocolTable | None":
        """The table of these teams, or None unless every one of them runs a protocol."""
        n_types = 1 + scenario.priorities
        n_words = math.ceil(scenario.n_users / WORD_BITS)
        start_states = np.zeros(scenario.n_users, np.uint32)
        is_member = np.zeros(scenario.n_users, np.bool_)

        team_rows = []
        first_row = 0
        for team in teams:
            if not is_protocol(team.policy):
                return None
            require_feedback(team.policy, scenario)
            machine = flatten_protocol(team.policy, scenario.alphabet, n_types)
            team_rows.append(_rows_of(machine, n_types, first_row))
            start_states[team.users] = first_row + machine.start
            is_member[team.users] = True
            first_row += len(machine.transmit)

        rows = np.concatenate(team_rows, dtype=StateRow.dtype)
        hop_tables = HopTables.of(teams, scenario)
        if len(hop_tables.hop_cdfs):
            stay_probability = hop_tables.hop_cdfs[:, 0]
            rows["hops"] = stay_probability < 1

        start_sets = UserSets.zeros(n_words)
        start_sets["members"] = as_words(is_member)
        start_sets["awake"] = start_sets["members"]
        return cls(rows, start_states, start_sets, hop_tables)

    @property
    def n_words(self) -> int:
        return len(self.start_sets)

    def new_machines(self) -> UserMachines:
        """The users of one network at their start."""
        return UserMachines(
            rows=self.rows,
            states=aligned(self.start_states),
            thresholds=aligned(self.rows["threshold"][self.start_states]),
            sets=aligned(self.start_sets),
            static_words=self.start_sets if self.n_words > 1 else ONE_WORD,
        )

    def with_transmit(self, transmit: Array) -> "ProtocolTable":
        """A copy in which the first team has another transmit table, (states, types)."""
        rows = self.rows.copy()
        _set_probabilities(rows[: transmit.size], transmit.ravel())
        return replace(self, rows=rows)


def _rows_of(machine: FlatProtocol, n_types: int, first_row: int) -> Array:
    """The rows of one protocol, for a table in which they begin at `first_row`."""
    states = np.arange(len(machine.transmit))
    after_transmission = machine.successors[:, [BUSY, COLLISION]]

    rows = StateRow.zeros(len(states))
    rows["next"] = first_row + machine.successors[:, _EVENTS]
    rows["traffic_type"] = states % n_types
    rows["listens"] = (after_transmission != states[:, None]).any(axis=1)
    _set_probabilities(rows, machine.transmit)
    return rows


def _set_probabilities(rows: Array, transmit: Array) -> None:
    rows["threshold"] = np.ceil(transmit * DRAW_RANGE)
    rows["awake"] = (transmit > 0) | rows["listens"]


@inline
def n_words_of(machines: UserMachines) -> np.uint64:
    return np.uint64(len(machines.static_words))


@inline
def with_type(rows: RecordArray[StateRow], state: Index, new_type: Index) -> Index:
    """The row of the same protocol state under another traffic type."""
    return np.int64(state) - rows[state].traffic_type + new_type


@inline
def enter_state(machines: UserMachines, user: Index, state: Index) -> np.uint64:
    """Put a user into a state. Returns 1 if it is awake there, and otherwise 0."""
    row = machines.rows[state]
    threshold = row.threshold
    machines.states[user] = state
    machines.thresholds[user] = threshold
    return np.uint64(row.awake)


@inline
def refresh_users(net: NetworkRef, machines: UserMachines) -> None:
    """Move each user to the row of its current traffic type, and rebuild the sets of users.

    A plain channel has at most one critical user, and all are ready, so no user's record is read.
    """
    network = net.state
    critical_user = np.uint64(np.int64(network.critical_sum if network.n_critical else NOBODY))

    for w in range(n_words_of(machines)):
        sets = machines.sets[w]
        awake = EMPTY
        away = EMPTY
        ready = EMPTY

        pending = sets.members
        while pending:
            bit = lowest_bit(pending)
            pending = without_lowest(pending)
            u = w * WORD_BITS + bit
            new_type = int(u == critical_user) if is_plain(net) else traffic_type(net.users[u])
            state = np.uint32(with_type(machines.rows, machines.states[u], new_type))
            awake |= enter_state(machines, u, state) << bit
            away |= bit_if(not is_plain(net) and net.users[u].away, bit)
            ready |= bit_if(is_plain(net) or is_ready(net, net.users[u]), bit)

        sets.awake = awake | away
        sets.away = away
        sets.ready = ready


@inline
def refresh_ready(net: NetworkRef, machines: UserMachines, user: Index) -> None:
    """Find again whether one user is ready, after a packet has entered or left its queue."""
    sets = machines.sets[np.uint64(user) // WORD_BITS]
    bit = np.uint64(user) % WORD_BITS
    others_ready = sets.ready & ~(ONE << bit)
    sets.ready = others_ready | bit_if(is_ready(net, net.users[user]), bit)


@inline
def advance_users(
    machines: UserMachines, w: Index, hear_activity: Index, hear_packet: Index, winners: Index
) -> None:
    """Move the users of word `w` to their next states, by their feedback.

    Args:
        machines: The users of the network.
        w: The index of the word.
        hear_activity: The set of users who hear that someone sent.
        hear_packet: The set of users who hear that a packet was decoded.
        winners: The set of users whose own packet was acknowledged.
    """
    sets = machines.sets[w]
    rows = machines.rows
    states = machines.states
    first_user = w * WORD_BITS
    sending = sets.sending
    not_idle = hear_activity | sending
    got_through = (hear_packet & ~sending) | winners
    awake = sets.away

    # An idle slot moves every user on.
    pending = sets.members & ~not_idle
    while pending:
        bit = lowest_bit(pending)
        pending = without_lowest(pending)
        user = first_user + bit
        awake |= enter_state(machines, user, rows[states[user]].next[_IDLE_COLUMN]) << bit

    # Any other slot moves only those who are awake.
    pending = sets.awake & not_idle
    while pending:
        bit = lowest_bit(pending)
        pending = without_lowest(pending)
        user = first_user + bit
        sent = (sending >> bit) & ONE
        through = (got_through >> bit) & ONE
        column = (sent << ONE) | through
        awake |= enter_state(machines, user, rows[states[user]].next[column]) << bit

    sets.awake = awake
