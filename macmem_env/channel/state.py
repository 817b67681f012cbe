"""The records that kernels work on: the rules, each network, and each user."""

from typing import Annotated, Any, NamedTuple

import numpy as np

from macmem_env.errors import MacMemError
from macmem_env.runtime import records
from macmem_env.runtime.jit import spliced
from macmem_env.runtime.records import Bool, Byte, Each, Index, Int32, Int64, Real, Record, Tally
from macmem_env.scenarios.coverage import PLAIN_SLOT
from macmem_env.scenarios.hearing import MAX_HEARING_USERS, hearing_matrix
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import HEARD, MAX_LEVELS, Array

NOBODY = -1
DELAY_BINS = 4096  # the last bin of a delay histogram also holds everything longer
MAX_BATCH_CELLS = 2**28

_UserSet = Annotated[Array, (np.uint64, MAX_HEARING_USERS // 64)]  # a bit for each user


class Rule(Record):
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
    episode_length: Int64
    deadline: Int64
    round_slots: Int64
    queue_size: Int64
    alarm_size: Int64
    priorities: Int64
    packet_deadline: Int64
    event_rates: Annotated[Array, (np.float64, MAX_LEVELS)]
    mean_length: Real  # of a message, if its length is geometric
    capacity: Int64  # critical users of one level at once
    heard: Annotated[Array, (np.int32, 5)]  # the symbol for each event
    plain: Bool
    lone_events: Bool
    queued: Bool
    aged: Bool  # the times at which packets arrived are kept
    intermittent: Bool  # a user can be away, or have nothing to send
    hidden: Bool
    fair_reward: Bool


class Trait(Record):
    """What differs from user to user, in every network."""

    arrival: Annotated[Array, (np.float64, 2)]  # its chance after a slot without one, and with
    heard_by: _UserSet


class Network(Record):
    stream: records.Bits
    slot: Int64
    clock: Int64  # normal slots only
    since_total: Int64
    normal: Tally  # normal slots
    idle: Tally  # of those, the ones in which nobody sent
    carried: Tally  # of those, the ones in which a packet was decoded
    followed: Tally  # of those, the ones straight after a normal success
    repeats: Tally  # of those, the ones won by the same user again
    senders: Int32
    decoded: Int32
    winner: Int32
    last_winner: Int32
    n_critical: Int32
    critical_sum: Int32  # of the critical users' indices, which finds a lone one


class Ledger(Record):
    """What only variants keep of a network. It stands apart, so that a plain batch stays small."""

    slots: Tally  # of any kind, where there are queues
    attempts: Tally  # transmissions of normal packets
    delivered: Tally  # normal packets
    expired: Tally
    backlog: Tally  # the sum, over slots, of the lengths of all queues
    level_messages: Annotated[Array, (np.int64, MAX_LEVELS), records.TALLY]
    level_lost: Annotated[Array, (np.int64, MAX_LEVELS), records.TALLY]
    at_level: Annotated[Array, (np.int64, MAX_LEVELS)]  # critical users now, if there are levels
    earshot: _UserSet  # who can hear a sender
    n_waiting: Int64  # packets
    lost_fourth: Annotated[float, np.float64, records.TALLY]  # of each message's lost slots


class User(Record):
    """What a plain slot touches comes first, and shares one cache line."""

    since: Int64  # the clock at its last success
    successes: Tally  # in normal slots
    age: Tally  # the sum, over normal slots, of how long it had been waiting
    lost: Tally  # critical slots without a success
    remaining: Int32  # packets of its message
    delay: Int32  # of its message so far
    elapsed: Int32  # slots since its message began
    worst: Annotated[int, np.int32, records.TALLY]  # the most slots lost by one message
    messages: Tally  # critical messages begun
    level: Byte  # of its current or last message
    away: Bool
    bursting: Byte
    queue: Int32
    unready: Tally  # normal slots in which it was away or had nothing to send
    missed: Tally  # messages that passed the deadline
    offered: Tally  # normal packets that arrived
    dropped: Tally  # of those, the ones that met a full queue
    settled: Int64  # the clock up to which `since` and `unready` are right
    marks: Annotated[Array, (np.int64, 2)]  # its successes when each window of fairness began
    head: Int64  # the oldest packet's place in its ring of births


class Batch(NamedTuple):
    """The records of B independent networks of N users."""

    rules: Array  # (1,)
    traits: Array  # (N,)
    lengths: Array  # the cumulative law of a message's length; empty if geometric
    delays: Array  # (DELAY_BINS,): finished messages, by their lost slots
    networks: Array  # (B,)
    ledgers: Array  # (B,)
    users: Array  # (B, N)
    births: Array  # (B, N, places): a ring of the slots in which each user's packets arrived

    def part(self, chosen: slice | Array) -> "Batch":
        """Some of the networks: a view for a slice, and otherwise a copy."""
        own = (array[chosen] for array in (self.networks, self.ledgers, self.users, self.births))
        return Batch(self.rules, self.traits, self.lengths, self.delays, *own)

    def restart(self, chosen: Array, rng: np.random.Generator) -> None:
        """Put the chosen networks before their first slot, each with a random stream of its own."""
        for part in (self.users, self.ledgers[:, None], self.networks[:, None]):
            part.view(np.uint8)[... if chosen.all() else chosen] = 0  # quicker than by field
        self.networks["last_winner"][chosen] = NOBODY
        self.reseed(chosen, rng)

    def reseed(self, chosen: Array, rng: np.random.Generator) -> None:
        self.networks["stream"][chosen] = rng.integers(2**64, size=chosen.sum(), dtype=np.uint64)

    def waits(self) -> Array:
        """Normal slots that each user has waited since its last success: (B, N)."""
        return self.networks["clock"][:, None] - self.users["since"]

    def open_age(self) -> Array:
        """The part of `age` that belongs to waits which have not ended yet."""
        wait = self.waits()
        return wait * (wait + 1) // 2

    def clear_tallies(self) -> None:
        """Start counting afresh, and leave the state of play as it is."""
        for part, kind in ((self.networks, Network), (self.ledgers, Ledger), (self.users, User)):
            for name in kind.tallies:
                part[name] = 0
        self.users["age"] = -self.open_age()
        self.delays[:] = 0


class Net(NamedTuple):
    """One network of a batch, as the rules see it."""

    b: Index  # its place in the batch
    rule: Rule
    traits: Each[Trait]
    lengths: Array
    delays: Array
    network: Network
    ledger: Ledger
    users: Each[User]
    births: Array


@spliced
def net_of(batch: Batch, b: Index) -> Net:
    parts: Any = batch  # whose elements are records here
    rules, traits, lengths, delays, networks, ledgers, users, births = parts
    return Net(b, rules[0], traits, lengths, delays, networks[b], ledgers[b], users[b], births[b])


def make_batch(scenario: Scenario, n_networks: int, width: int = 0) -> Batch:
    """Blank records, beside which each user will have `width` more numbers."""
    rules, shape = make_rules(scenario), (n_networks, scenario.n_users)
    places = scenario.queue_size if rules["aged"][0] else 0
    if n_networks * shape[1] * (width + places + User.dtype.itemsize // 8) > MAX_BATCH_CELLS:
        raise MacMemError(f"{n_networks} networks of {scenario.n_users} users are too many")
    lengths = np.cumsum(scenario.message_length.probabilities)
    own = Network.zeros(n_networks), Ledger.zeros(n_networks), User.zeros(*shape)
    delays, births = np.zeros(DELAY_BINS, np.int64), np.zeros((*shape, places), np.int64)
    return Batch(rules, _traits(scenario), lengths, delays, *own, births)


def make_rules(scenario: Scenario) -> Array:
    rules = Rule.zeros(1)
    for name in set(Rule.dtype.names or ()) & Scenario.model_fields.keys():
        rules[name] = getattr(scenario, name) or 0
    rules["capacity"] = min(scenario.max_critical * scenario.alarm_size, scenario.n_users)
    if scenario.traffic is None:
        rules["event_rates"][0, : scenario.priorities] = scenario.level_rates
    rules["mean_length"] = scenario.message_length.geometric or 0
    rules["fair_wait"] = scenario.fair_wait
    rules["heard"] = HEARD[scenario.alphabet]
    rules["plain"] = PLAIN_SLOT.covers(scenario)
    lone = scenario.most_critical == 1 == scenario.priorities
    rules["lone_events"] = lone and not scenario.round_slots
    rules["queued"] = scenario.arrival_rate is not None
    rules["aged"] = bool(scenario.packet_deadline or scenario.observe_queue)
    rules["intermittent"] = scenario.arrival_rate is not None or scenario.leave_rate > 0
    rules["hidden"] = scenario.hears is not None
    rules["fair_reward"] = scenario.reward == "fair"
    return rules


def _traits(scenario: Scenario) -> Array:
    traits = Trait.zeros(scenario.n_users)
    rate, burst = np.asarray(scenario.arrival_rate or 0.0), scenario.burst_length
    traits["arrival"] = rate[..., None]
    if burst:  # a chain of two states, which spends `rate` of its time in bursts of that length
        traits["arrival"][:, 0] = rate / (burst * (1 - rate))
        traits["arrival"][:, 1] = 1 - 1 / burst
    if scenario.hears is not None:
        bits = np.zeros((scenario.n_users, MAX_HEARING_USERS), np.bool_)
        bits[:, : scenario.n_users] = hearing_matrix(scenario.hears, scenario.n_users).T
        traits["heard_by"] = np.packbits(bits, axis=1, bitorder="little").view("<u8")
    return traits
