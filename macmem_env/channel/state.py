"""The records that kernels work on: a scenario's parameters, and the state of each network.

Each `Record` class declares the dtype of a structured array. A field of type `Tally` counts
something for the metrics, and is cleared before a measurement.
"""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import numpy as np

from macmem_env.channel.bit_sets import as_mask
from macmem_env.runtime.jit import inline, static
from macmem_env.runtime.records import (
    TALLY,
    Bits,
    Bool,
    Byte,
    Index,
    Int32,
    Int64,
    Real,
    RealTally,
    Record,
    RecordArray,
    Tally,
    aligned,
)
from macmem_env.runtime.references import row_reader
from macmem_env.symbols import MAX_CHANNELS, MAX_LEVELS, SYMBOL_NAMES, Array

NOBODY = -1  # in place of a user's index
DELAY_BINS = 4096  # the last bin of a delay histogram also holds everything longer
FEW_CHANNELS = 4  # up to so many, each number of channels has kernels of its own

IDLE_SLOT, SUCCESS_SLOT, COLLISION_SLOT = range(3)  # the entries of `Params.slot_durations`
ELAPSED_TIME, SUCCESS_TIME = range(2)  # the last axis of `Batch.channel_times`
LISTENER, SENDER = range(2)  # the entries of `ChannelState.feedback`

# `Batch.graphs` has two sets for each user: those whose packets it spoils, and those who hear it.
CONFLICTS, HEARD_BY = range(2)

# The sets that `Batch.user_sets` has for each channel. All but the last are of the current slot.
N_USER_SETS = 8
(
    TUNED,  # kept only by the general engine, and only if K > 1
    SENDERS,
    SPOILED,  # users with a neighbour among the senders
    DECODED,
    WINNERS,  # of the decoded, those who get their ACK
    HEAR_ACTIVITY,  # users in range of a sender
    HEAR_PACKET,  # users in range of one who is decoded; empty unless feedback tells that
    IN_TURN,  # users who have had a normal success since any neighbour of theirs had one
) = range(N_USER_SETS)


class Params(Record):
    """A scenario, as kernels read it."""

    # Copied from the scenario's fields of the same names, with 0 for None.
    packet_loss: Real
    ack_loss: Real
    sensing_error: Real
    capture: Real
    leave_rate: Real
    join_rate: Real
    fairness_weight: Real
    delay_weight: Real
    episode_length: Int64
    deadline: Int64
    round_slots: Int64
    queue_size: Int64
    alarm_size: Int64
    priorities: Int64
    packet_deadline: Int64

    # Derived from the scenario by `batches.make_params`.
    fair_wait: Real
    users_per_channel: Real
    event_rates: Annotated[Array, (np.float64, MAX_LEVELS)]  # of critical events, by level
    mean_length: Real  # of a critical message if its length is geometric, and otherwise 0
    slot_durations: Annotated[Array, (np.float64, 3)]
    capacity: Int64  # the most critical users of one level at once
    most_packets: Int64  # that a channel can deliver in a slot
    heard: Annotated[Array, (np.int32, len(SYMBOL_NAMES))]  # the feedback for each event
    one_event_at_a_time: Bool
    queued: Bool  # users are not saturated, and have queues
    keeps_arrival_times: Bool
    intermittent: Bool  # a user can be away, or have nothing to send
    hears_neighbours: Bool  # a user hears just those with whom it conflicts
    has_primary_users: Bool
    model_sets_length: Bool  # of each slot, in place of `slot_durations`

    # The reward. Without either flag, it is the number of successes.
    fair_reward: Bool
    share_smoothing: Real  # the weight of one slot in user 0's recent share
    full_share: Real  # the recent share at which a success earns nothing
    intrusion_penalty: Real  # for a wrong action in a critical slot

    # For each channel, the probabilities that it stays free and that it stays taken.
    stay_probabilities: Annotated[Array, (np.float64, (MAX_CHANNELS, 2))]


class UserParams(Record):
    """The parameters that differ from user to user."""

    # The probability that a packet arrives, after a slot without an arrival and after one with.
    arrival: Annotated[Array, (np.float64, 2)]

    # The range of words in which the user's sets of `Batch.graphs` are not empty.
    first_word: Int32
    stop_word: Int32

    is_isolated: Bool  # it conflicts with nobody, so its streaks and turns do not count


class NetworkState(Record):
    """What every scenario keeps of a network."""

    rng_state: Bits
    slot: Int64  # slots since the episode began
    clock: Int64  # normal slots since the episode began
    last_success_sum: Int64  # of all users' `last_success`, which gives their total wait
    normal_slots: Tally
    followed_successes: Tally  # normal successes that a normal slot came after
    repeats: Tally  # of those, the ones whose user succeeded again in that slot
    last_wins: Int32  # the successes of the slot before, if that was normal
    n_critical: Int32  # users who are critical now
    critical_sum: Int32  # the sum of their indices: if there is only one, that is its index
    n_winners: Int32  # the entries of `Batch.winners` that belong to the current slot


class ChannelState(Record):
    """What happens on one channel in the current slot. Of several packets, it names only one."""

    senders: Int32  # how many users transmit
    decoded: Annotated[Index, np.int32]  # the user whose packet is decoded, or NOBODY
    winner: Int32  # the same user if it also gets its ACK, and otherwise NOBODY
    wait: Int32  # how long the winner of a normal slot had waited, or 0
    rank: Annotated[int, np.int16]  # under capture, the decoded user's place among the senders
    feedback: Annotated[Array, (np.int8, 2)]  # for a listener and for a sender, if K > 1
    lost: Bool  # noise destroys the packet that gets through, if any


class Winner(Record):
    """A success of the current slot, where a channel can carry several packets."""

    user: Int32
    wait: Int32  # how long it had waited, if the slot is normal


class VariantState(Record):
    """What only variants keep of a network. It stands apart, so that a plain batch stays small."""

    # Queues
    slots: Tally  # normal or critical
    attempts: Tally  # transmissions in normal slots
    delivered: Tally  # normal packets
    expired: Tally  # normal packets
    backlog: Tally  # the sum, over slots, of the lengths of all queues
    n_waiting: Int64  # packets in all queues now

    # Levels of priority
    level_messages: Annotated[Array, (np.int64, MAX_LEVELS), TALLY]
    level_lost: Annotated[Array, (np.int64, MAX_LEVELS), TALLY]
    at_level: Annotated[Array, (np.int64, MAX_LEVELS)]  # critical users now

    # Primary users
    taken: Bits  # the set of channels that they have now
    trace_row: Int64
    taken_slots: Tally  # channels that they had, in normal slots
    interfered: Tally  # of those, the ones on which a user sent

    # Time, where slots differ in length. The sums over messages are weighted.
    time: Real  # the normal time since the episode began
    model_length: Real  # of the current slot, if a model sets it
    previous_length: Real  # of the slot before
    wait_time_sum: RealTally  # the integral, over normal time, of how long users had been waiting
    unready_time: RealTally  # the normal time in which users were away or had nothing to send
    message_weight: RealTally
    lost_time: RealTally
    lost_time_fourth_power: RealTally

    recent_share: Real  # of user 0, for the share reward
    delay_fourth_power: RealTally  # summed over critical messages


class UserState(Record):
    """One user. What a plain slot touches comes first, and shares one cache line."""

    last_success: Int64  # the clock at its last normal success
    successes: Tally  # in normal slots
    wait_sum: Tally  # the sum, over normal slots, of how long it had been waiting
    lost_slots: Tally  # slots in which it was critical and did not succeed
    remaining: Int32  # packets left of its critical message; 0 if it is normal
    delay: Int32  # slots that the message has lost so far
    elapsed: Int32  # slots since the message began
    max_delay: Annotated[int, np.int32, TALLY]  # the most slots lost by one message
    messages: Tally  # critical messages begun
    level: Byte  # of its current or last message
    away: Bool
    just_arrived: Byte  # 1 if a packet arrived in the last slot
    held_back: Bool  # by a model, in this slot; kept only for the rewards `own` and `share`
    streak_slot: Int32  # the slot in which a success would lengthen its streak

    unready: Tally  # normal slots in which it was away or had nothing to send
    missed: Tally  # critical messages that passed the deadline
    offered: Tally  # normal packets that arrived
    dropped: Tally  # of those, the ones that met a full queue
    synced_clock: Int64  # the clock up to which `traffic.sync_wait` has been done
    successes_at_window_start: Annotated[Array, (np.int64, 2)]  # for each of Jain's indices
    queue: Int32  # packets in its queue
    head: Int32  # the oldest packet's place in its ring of arrival times


class UserTime(Record):
    """One user, where slots differ in length. Moments are by `VariantState.time`."""

    last_success: Real
    synced_time: Real  # up to which `timing.sync_wait_time` has been done
    weight: Real  # of its critical message: the length of the slot in which that arose
    delay: Real  # the time that the message has lost so far


class Kind(NamedTuple):
    """The facts for which kernels are compiled apart, and which the `static` functions below read.

    Each is the length of a tuple, since that is part of its type.

    Attributes:
        plain: 1 if `coverage.PLAIN_SLOT` covers the scenario: there is no noise, queue or churn,
            and at most one critical user.
        channels: K, but at most FEW_CHANNELS + 1.
        graph_words: The words in a set of users, but at most 2. Without graphs it is 0.
        several_packets: 1 if a channel can carry several packets at once.
        timed: 1 if slots differ in length.
        share_reward: 1 if that is the reward.
    """

    plain: tuple[None, ...]
    channels: tuple[None, ...]
    graph_words: tuple[None, ...]
    several_packets: tuple[None, ...]
    timed: tuple[None, ...]
    share_reward: tuple[None, ...]

    @classmethod
    def of(cls, **facts: int) -> "Kind":
        return cls(**{name: (None,) * value for name, value in facts.items()})


class Batch(NamedTuple):
    """The records of B independent networks, each of N users on K channels.

    Attributes:
        params: (1,) of `Params`.
        user_params: (N,) of `UserParams`.
        graphs: (2, N or 0, words), the sets of users (see `bit_sets`) that are joined to each.
        graphs_by_byte: (2, bytes or 0, 256), the union of those sets over each subset of eight
            users. It is there if a set is one word.
        length_cdf: The distribution of a critical message's length; empty if that is geometric.
        delays: (DELAY_BINS,), a histogram of the slots lost by finished messages.
        trace: The set of taken channels in each row of a trace; empty without one.
        kind: What the compiler knows of the scenario.
        networks: (B,) of `NetworkState`. This and all later arrays are by network.
        variant_states: (B,) of `VariantState`.
        channels: (B, K) of `ChannelState`.
        users: (B, N) of `UserState`.
        tunings: (B, N), the channel that each user is tuned to, from 0.
        arrival_times: (B, N, queue size or 0), a ring of the slots in which packets arrived.
        user_sets: (B, K, N_USER_SETS, words or 0), where there is a graph.
        winners: (B, N or 0) of `Winner`. Kernels read it through `winners.py`.
        channel_times: (B, K or 0, 2), each channel's normal time and the time of its successes.
        user_times: (B, N or 0) of `UserTime`.
        model_counts: (B, counts), the totals of what the scenario's models count.
    """

    params: Array
    user_params: Array
    graphs: Array
    graphs_by_byte: Array
    length_cdf: Array
    delays: Array
    trace: Array
    kind: Kind
    networks: Array
    variant_states: Array
    channels: Array
    users: Array
    tunings: Array
    arrival_times: Array
    user_sets: Array
    winners: Array
    channel_times: Array
    user_times: Array
    model_counts: Array

    @property
    def n_channels(self) -> int:
        return self.channels.shape[1]

    @property
    def is_multichannel(self) -> bool:
        return self.n_channels > 1

    @property
    def has_several_packets(self) -> bool:
        return len(self.kind.several_packets) > 0

    @property
    def max_sum_rate(self) -> int:
        """The most successes that a slot can have."""
        return self.n_channels * int(self.params["most_packets"][0])

    def select_networks(self, chosen: slice | Array) -> "Batch":
        """Some of the networks: a view for a slice, and otherwise a copy."""
        arrays = {name: getattr(self, name)[chosen] for name in _ARRAYS_BY_NETWORK}
        return self._replace(**arrays)

    def copy_first_network(self) -> "Batch":
        """A batch of one network with arrays of its own, to use as scratch space."""
        arrays: dict[str, Any] = {
            name: aligned(getattr(self, name)[:1]) for name in _ARRAYS_BY_NETWORK
        }
        return self._replace(**arrays)

    def restart(self, chosen: Array, rng: np.random.Generator) -> None:
        """Put the networks of the mask `chosen` before their first slot, and seed them anew."""
        index = ... if chosen.all() else chosen
        for records in (self.users, self.variant_states[:, None], self.networks[:, None]):
            records.view(np.uint8)[index] = 0  # as bytes, which is quicker than field by field
        self.channel_times[chosen] = 0
        self.user_times[chosen] = 0
        self.model_counts[chosen] = 0

        self.reseed(chosen, rng)
        self.randomize_tunings(chosen, rng)
        self._start_primary_users(chosen, rng)

    def _start_primary_users(self, chosen: Array, rng: np.random.Generator) -> None:
        """At a random row of the trace, or else from their chains' stationary distribution."""
        n_chosen = chosen.sum()
        if len(self.trace):
            self.variant_states["trace_row"][chosen] = rng.integers(len(self.trace), size=n_chosen)
        elif self.params["has_primary_users"][0]:
            to_taken, to_free = 1 - self.params["stay_probabilities"][0, : self.n_channels].T
            taken = rng.random((n_chosen, self.n_channels)) * (to_taken + to_free) < to_taken
            self.variant_states["taken"][chosen] = taken @ _channel_bits(self.n_channels)

    def reseed(self, chosen: Array, rng: np.random.Generator) -> None:
        seeds = rng.integers(2**64, size=chosen.sum(), dtype=np.uint64)
        self.networks["rng_state"][chosen] = seeds

    def randomize_tunings(self, chosen: Array, rng: np.random.Generator) -> None:
        """Tune users to random channels. `chosen` is a mask of shape (B,) or (B, N)."""
        if self.is_multichannel:
            shape = self.tunings[chosen].shape
            self.tunings[chosen] = rng.integers(self.n_channels, size=shape)

    def spread_over_trace(self) -> None:
        """Move each network's random place in the trace into a section of its own, so that together
        they miss none of it."""
        rows = self.variant_states["trace_row"]
        n_networks = len(rows)
        rows[:] = (np.arange(n_networks) * len(self.trace) + rows) // n_networks

    def succeeded(self) -> Array:
        """(B, N): who has succeeded in the current slot."""
        if self.has_several_packets:
            return self.users_in(WINNERS)
        winners = self.channels["winner"]
        if self.is_multichannel:
            winners = np.take_along_axis(winners, self.tunings, axis=1)
        return winners == np.arange(self.users.shape[1])

    def users_in(self, user_set: int) -> Array:
        """(B, N): who is in one of the `user_sets`, on any channel."""
        words = np.bitwise_or.reduce(self.user_sets[:, :, user_set], axis=1)
        return as_mask(words, n_users=self.users.shape[1])

    def taken_channels(self) -> Array:
        """(B, K): which channels primary users have in the current slot."""
        taken = self.variant_states["taken"][:, None]
        return (taken & _channel_bits(self.n_channels)) > 0

    def waits(self) -> Array:
        """(B, N): the normal slots that each user has waited since its last success."""
        return self.networks["clock"][:, None] - self.users["last_success"]

    def open_age(self) -> Array:
        """(B, N): what each user's current wait would add to its `wait_sum` if it ended now."""
        waits = self.waits()
        return waits * (waits + 1) // 2

    def open_age_in_time(self) -> Array:
        """(B,): what the current waits would add to `wait_time_sum` if they ended now."""
        waits = self.variant_states["time"][:, None] - self.user_times["last_success"]
        return (waits**2).sum(axis=1) / 2

    def clear_tallies(self) -> None:
        """Start counting afresh, and leave the state of play as it is."""
        for name in NetworkState.tallies:
            self.networks[name] = 0
        for name in VariantState.tallies:
            self.variant_states[name] = 0
        for name in UserState.tallies:
            self.users[name] = 0

        # Only the rest of a current wait counts.
        self.users["wait_sum"] = -self.open_age()
        self.variant_states["wait_time_sum"] = -self.open_age_in_time()

        self.delays[:] = 0
        self.channel_times[:] = 0
        self.model_counts[:] = 0


# The tallies of `VariantState` that critical messages add to, but for the number of them by level.
DELAY_TALLIES = (
    "level_lost",
    "delay_fourth_power",
    "message_weight",
    "lost_time",
    "lost_time_fourth_power",
)
_ARRAYS_BY_NETWORK = Batch._fields[Batch._fields.index("networks") :]


class NetworkRef(NamedTuple):
    """One network of a `Batch`, as the rules see it. Writing to it changes the batch."""

    id: Index  # its place in the batch
    params: Params
    user_params: RecordArray[UserParams]
    graphs: Array
    graphs_by_byte: Array
    length_cdf: Array
    delays: Array
    trace: Array
    kind: Kind
    state: NetworkState
    variant_state: VariantState
    channels: RecordArray[ChannelState]
    users: RecordArray[UserState]
    tunings: Array
    arrival_times: Array
    user_sets: Array
    winners: RecordArray[Winner]
    channel_times: Array
    user_times: RecordArray[UserTime]


network_at: Callable[[Batch, Index], NetworkRef] = row_reader(
    NetworkRef,
    rows={
        "state": "networks",
        "variant_state": "variant_states",
        "channels": "channels",
        "users": "users",
        "tunings": "tunings",
        "arrival_times": "arrival_times",
        "user_sets": "user_sets",
        "winners": "winners",
        "channel_times": "channel_times",
        "user_times": "user_times",
    },
    singles={"params"},
)


@inline
def only_critical_user(network: NetworkState) -> int:
    """The index of the critical user if there is just one, and 0 if there is none."""
    return network.critical_sum


@static
def is_plain(net: NetworkRef | Batch) -> bool:
    return len(net.kind.plain) > 0


@static
def is_multichannel(net: NetworkRef | Batch) -> bool:
    return len(net.kind.channels) > 1


@static
def has_few_channels(net: NetworkRef) -> bool:
    return len(net.kind.channels) <= FEW_CHANNELS


@static
def has_several_packets(net: NetworkRef | Batch) -> bool:
    """Whether a channel can carry several packets at once."""
    return len(net.kind.several_packets) > 0


@static
def has_graphs(net: NetworkRef) -> bool:
    """Whether `graphs` say who hears whom, so that a slot fills in `user_sets`."""
    return len(net.kind.graph_words) > 0


@static
def has_one_word(net: NetworkRef) -> bool:
    """Whether a set of `user_sets` is a single word."""
    return len(net.kind.graph_words) == 1


@static
def is_timed(net: NetworkRef) -> bool:
    return len(net.kind.timed) > 0


@static
def has_share_reward(net: NetworkRef) -> bool:
    return len(net.kind.share_reward) > 0


@inline
def channel_count(net: NetworkRef) -> Index:
    """K. For few channels this is a constant to the compiler, which then unrolls their loops."""
    return np.uint64(len(net.kind.channels) if has_few_channels(net) else len(net.channels))


@inline
def word_count(net: NetworkRef) -> Index:
    """The words in a set of `user_sets`."""
    return np.uint64(1 if has_one_word(net) else net.user_sets.shape[2])


@inline
def tuning_of(net: NetworkRef, user: Index) -> Index:
    """The channel that a user is tuned to, from 0."""
    return np.uint64(net.tunings[np.uint32(user)] if is_multichannel(net) else 0)


def _channel_bits(n_channels: int) -> Array:
    """The bit of each channel in a set of channels."""
    return np.uint64(1) << np.arange(n_channels, dtype=np.uint64)
