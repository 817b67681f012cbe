"""The records that kernels work on: the rules, each network, its channels, and each user."""

from collections.abc import Sized
from typing import Annotated, Any, NamedTuple

import numpy as np

from macmem_env.runtime import records
from macmem_env.runtime.jit import inline, spliced
from macmem_env.runtime.records import Bool, Byte, Each, Index, Int32, Int64, Real, Record, Tally
from macmem_env.scenarios.hearing import MAX_HEARING_USERS
from macmem_env.symbols import MAX_CHANNELS, MAX_LEVELS, Array

NOBODY = -1
DELAY_BINS = 4096  # the last bin of a delay histogram also holds everything longer
FEW_CHANNELS = 4  # up to so many, each number of channels has kernels of its own

HEARING_WORDS = MAX_HEARING_USERS // 64  # of a set with a bit for each user


class Params(Record):
    """A scenario. Its fields of the same names are copied, with 0 for None."""

    packet_loss: Real
    ack_loss: Real
    sensing_error: Real
    capture: Real
    leave_rate: Real
    join_rate: Real
    fairness_weight: Real
    delay_weight: Real
    fair_wait: Real
    users_per_channel: Real
    episode_length: Int64
    deadline: Int64
    round_slots: Int64
    queue_size: Int64
    alarm_size: Int64
    priorities: Int64
    packet_deadline: Int64
    event_rates: Annotated[Array, (np.float64, MAX_LEVELS)]
    mean_length: Real  # of a message, if its length is geometric
    slot_lengths: Annotated[Array, (np.float64, 3)]  # idle, success and collision
    capacity: Int64  # critical users of one level at once
    heard: Annotated[Array, (np.int32, 5)]  # the symbol for each event
    plain: Bool
    lone_events: Bool
    queued: Bool
    aged: Bool  # the times at which packets arrived are kept
    intermittent: Bool  # a user can be away, or have nothing to send
    hidden: Bool
    fair_reward: Bool
    share_reward: Bool
    forgetting: Real  # of the share reward's average
    full_share: Real  # at which a success earns nothing under it
    intrusion: Real  # what wrong conduct in a critical slot costs under it
    occupied: Bool
    staying: Annotated[Array, (np.float64, (MAX_CHANNELS, 2))]  # free, and taken


class UserParams(Record):
    """What differs from user to user, in every network."""

    arrival: Annotated[Array, (np.float64, 2)]  # its chance after a slot without one, and with
    heard_by: Annotated[Array, (np.uint64, HEARING_WORDS)]


class NetworkState(Record):
    rng_state: records.Bits
    slot: Int64
    clock: Int64  # normal slots only
    last_success_sum: Int64
    normal: Tally  # normal slots
    idle: Tally  # in those, the channels on which nobody sent
    carried: Tally  # and the packets that were decoded
    followed: Tally  # normal successes that a normal slot came after
    repeats: Tally  # of those, the ones whose user succeeded again
    last_wins: Int32  # in the slot before, if that was normal
    n_critical: Int32
    critical_sum: Int32  # of the critical users' indices, which finds a lone one


class ChannelState(Record):
    """What happens on one channel in the current slot."""

    senders: Int32
    decoded: Annotated[Index, np.int32]
    winner: Int32
    wait: Int32  # how long a normal winner had waited, or 0
    rank: Annotated[int, np.int16]  # under capture, that of the decoded one among the senders
    symbols: Annotated[Array, (np.int8, 2)]  # that its listeners read, and its senders


class VariantState(Record):
    """What only variants keep of a network. It stands apart, so that a plain batch stays small."""

    slots: Tally  # of any kind, where there are queues
    attempts: Tally  # transmissions of normal packets
    delivered: Tally  # normal packets
    expired: Tally
    backlog: Tally  # the sum, over slots, of the lengths of all queues
    level_messages: Annotated[Array, (np.int64, MAX_LEVELS), records.TALLY]
    level_lost: Annotated[Array, (np.int64, MAX_LEVELS), records.TALLY]
    at_level: Annotated[Array, (np.int64, MAX_LEVELS)]  # critical users now, if there are levels
    taken: records.Bits  # the channels that primary users have
    trace_row: Int64
    primary: Tally  # channels that were taken in normal slots
    interfered: Tally  # of those, the ones on which a user sent
    n_waiting: Int64  # packets
    recent_share: Real  # of user 0, for the share reward
    delay_fourth_power: Annotated[float, np.float64, records.TALLY]  # of each message's lost slots


class UserState(Record):
    """What a plain slot touches comes first, and shares one cache line."""

    last_success: Int64  # the clock at its last success
    successes: Tally  # in normal slots
    age: Tally  # the sum, over normal slots, of how long it had been waiting
    lost: Tally  # critical slots without a success
    remaining: Int32  # packets of its message
    delay: Int32  # of its message so far
    elapsed: Int32  # slots since its message began
    max_delay: Annotated[int, np.int32, records.TALLY]  # the most slots lost by one message
    messages: Tally  # critical messages begun
    level: Byte  # of its current or last message
    away: Bool
    bursting: Byte
    streak_slot: Int32  # the slot in which a success would lengthen its run
    unready: Tally  # normal slots in which it was away or had nothing to send
    missed: Tally  # messages that passed the deadline
    offered: Tally  # normal packets that arrived
    dropped: Tally  # of those, the ones that met a full queue
    synced_clock: Int64  # the clock up to which `since` and `unready` are right
    successes_at_window_start: Annotated[
        Array, (np.int64, 2)
    ]  # its successes when each window of fairness began
    queue: Int32
    head: Int32  # the oldest packet's place in its ring of births


class Batch(NamedTuple):
    """The records of B independent networks of N users."""

    params: Array  # (1,)
    user_params: Array  # (N,)
    length_cdf: Array  # the cumulative law of a message's length; empty if geometric
    delays: Array  # (DELAY_BINS,): finished messages, by their lost slots
    trace: Array  # the channels that are taken in each of its rows; empty without one
    static_channels: (
        Sized  # a tuple, whose length the compiler knows: 0 for one channel, or else K, capped
    )
    networks: Array  # (B,)
    variant_states: Array  # (B,)
    channels: Array  # (B, K)
    users: Array  # (B, N)
    tunings: Array  # (B, N)
    arrival_times: Array  # (B, N, places): a ring of the slots in which each user's packets arrived
    listeners: Array  # (B, K, words): who can hear a sender on each channel
    channel_times: (
        Array  # (B, K, 2): each channel's normal time, and that of its successes, if K > 1
    )

    def part(self, chosen: slice | Array) -> "Batch":
        """Some of the networks: a view for a slice, and otherwise a copy."""
        return self._replace(**{name: getattr(self, name)[chosen] for name in _BY_NETWORK})

    def spare(self) -> "Batch":
        """Room for one more network."""
        own: dict[str, Any] = {
            name: records.aligned(getattr(self, name)[:1]) for name in _BY_NETWORK
        }
        return self._replace(**own)

    def restart(self, chosen: Array, rng: np.random.Generator) -> None:
        """Put the chosen networks before their first slot, each with a random stream of its own."""
        for part in (self.users, self.variant_states[:, None], self.networks[:, None]):
            part.view(np.uint8)[... if chosen.all() else chosen] = 0  # quicker than by field
        self.channel_times[chosen] = 0
        self.reseed(chosen, rng)
        self.switch_on(chosen, rng)
        if len(self.trace):
            self.variant_states["trace_row"][chosen] = rng.integers(
                len(self.trace), size=chosen.sum()
            )
        elif self.params["occupied"][0]:  # as in the long run
            to_taken, to_free = 1 - self.params["staying"][0, : self.channels.shape[1]].T
            taken = rng.random((chosen.sum(), len(to_free))) * (to_taken + to_free) < to_taken
            self.variant_states["taken"][chosen] = taken @ channel_bits(len(to_free))

    def spread_over_trace(self) -> None:
        """Move each network's random place in the trace into a part of its own, so that together
        they miss none of it."""
        rows = self.variant_states["trace_row"]
        count = len(self.variant_states)
        rows[:] = (np.arange(count) * len(self.trace) + rows) // count

    def switch_on(self, chosen: Array, rng: np.random.Generator) -> None:
        """Tune the radios of the chosen networks, or (networks, users), to random channels."""
        if self.static_channels:
            self.tunings[chosen] = rng.integers(
                self.channels.shape[1], size=self.tunings[chosen].shape
            )

    def won(self) -> Array:
        """Who has succeeded in the current slot: (B, N)."""
        winners = self.channels["winner"]
        if self.static_channels:
            winners = np.take_along_axis(winners, self.tunings, axis=1)
        return winners == np.arange(self.users.shape[1])

    def taken(self) -> Array:
        """The channels that primary users have in it: (B, K)."""
        return self.variant_states["taken"][:, None] & channel_bits(self.channels.shape[1]) > 0

    def on_taken(self) -> Array:
        """Who is tuned to one of those: (B, N)."""
        return (self.variant_states["taken"][:, None] >> self.tunings & 1).astype(np.bool_)

    def reseed(self, chosen: Array, rng: np.random.Generator) -> None:
        self.networks["rng_state"][chosen] = rng.integers(2**64, size=chosen.sum(), dtype=np.uint64)

    def waits(self) -> Array:
        """Normal slots that each user has waited since its last success: (B, N)."""
        return self.networks["clock"][:, None] - self.users["last_success"]

    def open_age(self) -> Array:
        """The part of `age` that belongs to waits which have not ended yet."""
        wait = self.waits()
        return wait * (wait + 1) // 2

    def clear_tallies(self) -> None:
        """Start counting afresh, and leave the state of play as it is."""
        for part, kind in (
            (self.networks, NetworkState),
            (self.variant_states, VariantState),
            (self.users, UserState),
        ):
            for name in kind.tallies:
                part[name] = 0
        self.users["age"] = -self.open_age()
        self.delays[:] = self.channel_times[:] = 0


_BY_NETWORK = Batch._fields[Batch._fields.index("networks") :]


class NetworkRef(NamedTuple):
    """One network of a batch, as the rules see it."""

    id: Index  # its place in the batch
    params: Params
    user_params: Each[UserParams]
    length_cdf: Array
    delays: Array
    trace: Array
    static_channels: Sized
    state: NetworkState
    variant_state: VariantState
    channels: Each[ChannelState]
    users: Each[UserState]
    tunings: Array
    arrival_times: Array
    listeners: Array
    channel_times: Array


@spliced
def network_at(batch: Batch, b: Index) -> NetworkRef:
    own: Any = batch  # whose elements are records here
    return NetworkRef(
        b, own.params[0], own.user_params, own.length_cdf, own.delays, own.trace, own.static_channels,
        own.networks[b], own.variant_states[b], own.channels[b], own.users[b], own.tunings[b],
        own.arrival_times[b], own.listeners[b], own.channel_times[b],
    )  # fmt: skip


@inline
def channel_count(net: NetworkRef) -> Index:
    """For few channels this is a constant, so that loops over them vanish."""
    known = len(net.static_channels)
    return np.uint64(len(net.channels) if known > FEW_CHANNELS else max(known, 1))


@inline
def tuning_of(net: NetworkRef, user: Index) -> Index:
    return np.uint64(net.tunings[np.uint32(user)] if len(net.static_channels) else 0)


def channel_bits(n_channels: int) -> Array:
    return np.uint64(1) << np.arange(n_channels, dtype=np.uint64)
