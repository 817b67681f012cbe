"""The records that kernels work on: the rules, each network, and each user."""

from typing import Any

import numpy as np

from macmem_env.scenario import Scenario
from macmem_env.symbols import HEARD, Array

Record = Any  # one element of a structured array, as a kernel sees it
NOBODY = -1
DELAY_BINS = 4096  # the last bin of a delay histogram also holds everything longer

# Rows of the report that a step leaves for each network, and the values of ENDING.
OUTCOME, WINNER, CRITICAL, ENDING = range(4)
RUNNING, TERMINATED, TRUNCATED = range(3)


def _record(*kinds: tuple[Any, tuple[str, ...]]) -> np.dtype[np.void]:
    return np.dtype([(name, kind) for kind, names in kinds for name in names], align=True)


_COPIED_RATES = (
    *("critical_rate", "packet_loss", "ack_loss", "sensing_error", "capture"),
    *("leave_rate", "join_rate", "fairness_weight", "delay_weight"),
)
_COPIED_COUNTS = ("episode_length", "max_critical", "deadline", "round_slots", "queue_size")
RULES = _record(
    (np.float64, (*_COPIED_RATES, "arrival_rate", "mean_length", "fair_wait")),
    (np.int64, _COPIED_COUNTS),
    ((np.int32, 5), ("heard",)),
    (np.bool_, ("plain", "queued", "intermittent", "fair_reward")),
)

NETWORK_TALLIES = (
    "normal",  # normal slots
    "idle",  # of those, the ones in which nobody sent
    "carried",  # of those, the ones in which a packet was decoded
    "followed",  # of those, the ones straight after a normal success
    "repeats",  # of those, the ones won by the same user again
)
NETWORK = _record(
    (np.uint64, ("stream",)),
    (np.int64, ("slot", "clock", "since_total", *NETWORK_TALLIES)),  # clock: normal slots only
    (np.int32, ("senders", "decoded", "winner", "last_winner", "n_critical")),
    (np.int32, ("critical_sum",)),  # of the critical users' indices, which finds a lone one
)

USER_TALLIES = (
    "successes",  # in normal slots
    "age",  # the sum, over normal slots, of how long the user had been waiting
    "unready",  # normal slots in which the user was away or had nothing to send
    "messages",  # critical messages begun
    "lost",  # critical slots without a success
    "worst",  # the most of those in one message
    "missed",  # messages that passed the deadline
    "offered",  # normal packets that arrived
    "dropped",  # of those, the ones that met a full queue
    "backlog",  # the sum, over slots, of the queue's length
)
# What a plain slot touches comes first, and shares one cache line.
USER = _record(
    (np.int64, ("since", "successes", "age", "lost")),  # since: the clock at the last success
    (np.int32, ("remaining", "delay", "elapsed", "worst")),  # the first three: current message
    (np.int64, ("unready", "messages", "missed", "offered", "dropped", "backlog", "queue")),
    ((np.int64, 2), ("padding",)),
    (np.bool_, ("away",)),
)


def make_rules(scenario: Scenario) -> Array:
    """The scenario as a one-element array of `RULES`. Zero stands for a field that is None."""
    rules = np.zeros(1, RULES)
    for name in (*_COPIED_RATES, *_COPIED_COUNTS, "arrival_rate"):
        rules[name] = getattr(scenario, name) or 0
    rules["max_critical"] = min(scenario.max_critical, scenario.n_users)
    if scenario.traffic is not None:
        rules["critical_rate"] = 0
    rules["mean_length"] = scenario.message_length.geometric or 0
    rules["fair_wait"] = scenario.fair_wait
    rules["heard"] = HEARD[scenario.alphabet]
    rules["plain"] = set(scenario.departures()) <= {"groups"} and scenario.round_slots is None
    rules["queued"] = scenario.arrival_rate is not None
    rules["intermittent"] = scenario.arrival_rate is not None or scenario.leave_rate > 0
    rules["fair_reward"] = scenario.reward == "fair"
    return rules


def fresh_networks(count: int, rng: np.random.Generator) -> Array:
    """Networks before their first slot, each with a random stream of its own."""
    networks = np.zeros(count, NETWORK)
    networks["stream"] = rng.integers(2**64, size=count, dtype=np.uint64)
    networks["last_winner"] = NOBODY
    return networks


def waits(networks: Array, users: Array) -> Array:
    """Normal slots that each user has waited since its last success: (networks, users)."""
    return networks["clock"][:, None] - users["since"]


def open_age(networks: Array, users: Array) -> Array:
    """The part of `age` that belongs to waits which have not ended yet."""
    wait = waits(networks, users)
    return wait * (wait + 1) // 2


def clear_tallies(networks: Array, users: Array) -> None:
    """Start counting afresh, and leave the state of play as it is."""
    for name in NETWORK_TALLIES:
        networks[name] = 0
    for name in USER_TALLIES:
        users[name] = 0
    users["age"] = -open_age(networks, users)
