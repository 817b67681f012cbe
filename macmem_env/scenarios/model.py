"""The frozen description of a network, its traffic and what its users see."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from multiprocessing.reduction import ForkingPickler
from pathlib import Path
from typing import Annotated, Any, Self

import cloudpickle
import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from macmem_env.errors import MacMemError, unknown
from macmem_env.files.paths import relative_path
from macmem_env.files.reading import normalise_keys
from macmem_env.files.saved_policies import policy_digest
from macmem_env.files.validation import (
    Count,
    FrozenModel,
    Number,
    Positive,
    Probability,
    Rates,
    as_plain,
    fold_case,
)
from macmem_env.scenarios import roles
from macmem_env.scenarios.hearing import Hears, hearing_matrix, read_hears
from macmem_env.scenarios.occupancy import Occupancy
from macmem_env.scenarios.roles import CHANNEL, METRICS, OBSERVATION, REWARD, TRAFFIC, First, Role
from macmem_env.symbols import (
    FEEDBACK_OF_EVENT,
    MAX_CHANNELS,
    MAX_LEVELS,
    MAX_MEMORY,
    Array,
    Feedback,
)

MAX_USERS = 10_000
MIN_THETA = 1e-4
MAX_MESSAGE_LENGTH = 1_000
MAX_COUNT = 32_000  # fits a row
MAX_QUEUE_SIZE = 1_000
MAX_SLOTS = 10**9
_ONE_OR_EACH = "give one rate, or one for each of"
_OLDEST_SHOWN = 64  # slots, for packets that never expire
_UP_TO_THE_LONGEST = Field(max_length=MAX_MESSAGE_LENGTH, fail_fast=True)

Component = Callable[..., Any]
Slots = Annotated[Count, Field(le=MAX_SLOTS)]
Users = Annotated[Count, Field(le=MAX_USERS)]
Theta = Annotated[Number, Field(ge=MIN_THETA, le=1)]
Weight = Annotated[Number, Field(ge=0)]


class MessageLength(FrozenModel):
    """Packets in a critical message: `geometric` (its mean), `fixed`, or a `table` of
    the probabilities of lengths 1, 2, and so on."""

    geometric: Annotated[Number, Field(ge=1, le=MAX_MESSAGE_LENGTH)] | None = None
    fixed: Annotated[Count, Field(le=MAX_MESSAGE_LENGTH)] | None = None
    table: Annotated[tuple[Probability, ...], _UP_TO_THE_LONGEST] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(value is not None for _, value in self) != 1:
            raise ValueError("give exactly one of geometric, fixed and table")
        if self.table is not None and abs(sum(self.table) - 1) > 1e-6:
            raise ValueError(f"table must sum to 1, not {sum(self.table):g}")
        return self

    @property
    def probabilities(self) -> Array:
        """The chance of each length from 1 to the longest; empty if geometric."""
        if self.table is not None:
            return np.trim_zeros(np.array(self.table) / sum(self.table), "b")
        return np.eye(1, self.fixed, self.fixed - 1)[0] if self.fixed else np.empty(0)

    @property
    def mean(self) -> float:
        chances = self.probabilities
        return self.geometric or float(chances @ np.arange(1, len(chances) + 1))


class Durations(FrozenModel):
    """How long each kind of slot lasts, in any one unit."""

    idle: Positive = 1.0
    success: Positive = 1.0
    collision: Positive = 1.0

    def mean(self, idle: Any, success: Any) -> Any:
        """The mean length of a slot, given the shares of idle slots and of successes."""
        return idle * self.idle + success * self.success + (1 - idle - success) * self.collision


class Group(FrozenModel):
    """Users who run a fixed policy of their own, beside those under study."""

    policy: Annotated[Any, BeforeValidator(as_plain)]
    users: Count


def _word_or_component(*words: str) -> PlainValidator:
    def check(value: Any) -> Any:
        word = fold_case(value).replace("_", "-") if isinstance(value, str) else value
        if callable(word) or word in words:
            return word
        raise unknown("value", str(value), words)

    return PlainValidator(check)


def _mean_as_geometric(value: Any) -> Any:
    return value if isinstance(value, Mapping | MessageLength) else {"geometric": value}


_Length = Annotated[MessageLength, BeforeValidator(_mean_as_geometric)]
_Feedback = Annotated[Feedback | Component, _word_or_component(*FEEDBACK_OF_EVENT)]
_Reward = Annotated[str | Component, _word_or_component("fair", "own", "share", "throughput")]
_Observation = Annotated[str | Component, _word_or_component("one-hot", "features")]
_Groups = Annotated[tuple[Group, ...], Field(max_length=MAX_USERS, fail_fast=True)]
_Packets = Annotated[Count, Field(le=MAX_QUEUE_SIZE)]
_Burst = Annotated[Number, Field(ge=1, le=MAX_QUEUE_SIZE)]
_MOSTLY_FREE = {"stay_free": 0.9, "stay_taken": 0.7}
_USUAL_LENGTH = MessageLength(geometric=10)
_Events = partial(First, TRAFFIC, in_paper=True, yields_to="traffic")  # the built-in ones


def _first_sender(slot: Any, rng: Any) -> Array:
    return slot.transmitting & (slot.transmitting.cumsum(axis=1) == 1)


def _regular_messages(slot: Any, rng: Any) -> Array:
    return 3 * ((slot.time % 20 == 0) & (np.arange(slot.time.shape[1]) == 0))


class Scenario(FrozenModel):
    """A network to train on or to evaluate. The defaults are the paper's model.

    It is frozen, and `replace` gives a changed copy. Any fields can be mixed.

    Attributes:
        n_users: N, the number of users.
        theta: The fairness level: a streak of successes should last 1 / theta slots.
        episode_length: Slots until an episode is truncated.
        critical_rate: The probability of a critical event in a slot, for each further message that
            `max_critical` allows. With `priorities`, it may list a rate for each level.
        message_length: Packets in a critical message: a geometric mean, `{"fixed": n}` or
            `{"table": [p1, p2, ...]}`.
        max_critical: The most critical events of one level that can be in progress at once. A
            custom `traffic` function has no such cap, which None stands for, unless you give one.
        alarm_size: Users that one event makes critical.
        priorities: Levels of critical traffic, up to 4. Level 1 is the highest.
        deadline: Slots within which a critical message is due.
        round_slots: Normal slots before the one critical phase that ends an episode.
        memory: Past slots in a user's observation.
        counters: Whether an observation also counts slots since the user's last normal success.
        observe_queue: Whether it also holds the queue's length and its oldest packet's age.
        observation: None for the plain one, `"one-hot"`, `"features"`, or a function.
        feedback: `"paper"`, `"ack"`, `"full"`, or a function.
        reward: `"fair"`, `"own"`, `"throughput"`, a function, or `"share"` for a single agent.
        fairness_weight: How much the `fair` and `own` rewards care for even shares.
        delay_weight: How much they, and `share`, care for critical messages.
        n_channels: K, up to 64. Action k transmits on channel k.
        occupancy: Primary users: `{"stay_free": p, "stay_taken": q}`, or `{"trace": file}`.
        packet_loss: The probability that a packet is lost.
        ack_loss: The probability that its acknowledgement is lost.
        sensing_error: The probability that a waiting user swaps idle and busy.
        capture: The probability that one packet survives a collision.
        hears: Who hears whom: a matrix, a list of clusters, or a number of equal clusters.
        durations: The lengths of `idle`, `success` and `collision` slots.
        arrival_rate: Normal packets a slot at each user, or a list with a rate for each. With
            None, users always have one.
        burst_length: The mean number of packets that arrive in back-to-back slots.
        queue_size: Packets that a user can hold.
        packet_deadline: Slots after which a normal packet expires.
        leave_rate: The probability in each slot that a user leaves.
        join_rate: The probability in each slot that an absent user returns.
        groups: The last users, who run fixed policies: `[{"policy": ..., "users": n}, ...]`.
        channel: A function that decides whose packet is delivered.
        traffic: A function that gives new messages, and perhaps packets and levels.
    """

    n_users: Annotated[Users, First(TRAFFIC | OBSERVATION, 3, in_paper=True)] = 10
    theta: Annotated[Theta, First(OBSERVATION | REWARD | METRICS, 0.5)] = 0.1
    episode_length: Annotated[Slots, First(roles.EPISODE, 700)] = 1000

    critical_rate: Annotated[Rates, _Events(0.2, strict=False)] = 0.01
    message_length: Annotated[_Length, _Events({"fixed": 2}, strict=False)] = _USUAL_LENGTH
    max_critical: Annotated[Users | None, First(TRAFFIC, 3)] = 1
    deadline: Annotated[Slots | None, First(METRICS, 6)] = None
    round_slots: Annotated[Slots | None, _Events(30)] = None

    memory: Annotated[Count, Field(le=MAX_MEMORY), First(OBSERVATION, 3)] = 2
    counters: Annotated[bool, First(OBSERVATION, True)] = False
    feedback: Annotated[_Feedback, First(roles.FEEDBACK, "full", in_paper=True)] = "paper"

    reward: Annotated[_Reward, First(REWARD, "own")] = "fair"
    fairness_weight: Annotated[Weight, First(REWARD, 1)] = 3.6
    delay_weight: Annotated[Weight, First(REWARD, 5)] = 2.3

    packet_loss: Annotated[Probability, First(CHANNEL, 0.3, yields_to="channel")] = 0.0
    ack_loss: Annotated[Probability, First(CHANNEL, 0.3)] = 0.0
    sensing_error: Annotated[Probability, First(roles.FEEDBACK, 0.3)] = 0.0
    capture: Annotated[Probability, First(CHANNEL, 0.6, yields_to="channel")] = 0.0
    durations: Annotated[Durations | None, First(METRICS, {"collision": 4})] = None

    arrival_rate: Annotated[Rates | None, First(TRAFFIC, 0.12)] = None
    queue_size: Annotated[_Packets, First(TRAFFIC, 2, needs="arrival_rate", strict=False)] = 10
    leave_rate: Annotated[Probability, First(TRAFFIC, 0.1, needs="join_rate")] = 0.0
    join_rate: Annotated[Probability, First(TRAFFIC, 0.1, needs="leave_rate", strict=False)] = 0.0
    groups: Annotated[_Groups, First(TRAFFIC, [{"policy": "aloha", "users": 1}])] = ()

    channel: Annotated[Component | None, First(CHANNEL, _first_sender)] = None
    traffic: Annotated[Component | None, First(TRAFFIC, _regular_messages)] = None
    observation: Annotated[_Observation | None, First(OBSERVATION, "features")] = None

    alarm_size: Annotated[Users, Role(TRAFFIC, 2)] = 1
    priorities: Annotated[Count, Field(le=MAX_LEVELS), Role(TRAFFIC | OBSERVATION, 2)] = 1
    hears: Annotated[Annotated[Hears, PlainValidator(read_hears)] | None, Role(CHANNEL, 2)] = None
    burst_length: Annotated[_Burst | None, Role(TRAFFIC, 4, needs="arrival_rate")] = None
    packet_deadline: Annotated[_Packets | None, Role(TRAFFIC, 5, needs="arrival_rate")] = None
    observe_queue: Annotated[bool, Role(OBSERVATION, True, needs="arrival_rate")] = False

    n_channels: Annotated[Count, Field(le=MAX_CHANNELS), Role(CHANNEL | OBSERVATION, 2)] = 1
    occupancy: Annotated[Occupancy | None, Role(CHANNEL, _MOSTLY_FREE)] = None

    @model_validator(mode="before")
    @classmethod
    def _cap_only_built_in_traffic(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        fields = normalise_keys(values)
        return fields if fields.get("traffic") is None else {"max_critical": None} | fields

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some fields changed. Durations that are not named stay."""
        chosen = {name: getattr(self, name) for name in self.model_fields_set}
        if self.max_critical is None:
            del chosen["max_critical"]
        return type(self)(**merge_fields(chosen, changes))  # so that what was never set stays so

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.n_agents < 1:
            raise ValueError(f"groups: they must leave at least one of {self.n_users} users free")
        if self.max_critical is None and self.traffic is None:
            raise ValueError("max_critical: built-in traffic needs a number, which may be n_users")
        if self.round_slots is not None and self.round_slots >= self.episode_length:
            raise ValueError("round_slots: must be below episode_length")
        if self.alarm_size > self.n_users:
            raise ValueError(f"alarm_size: {self.alarm_size} is more than the {self.n_users} users")
        if len(self.level_rates) != self.priorities:
            raise ValueError(f"critical_rate: {_ONE_OR_EACH} {self.priorities} levels")
        if self.hears is not None:
            hearing_matrix(self.hears, self.n_users)
        if self.occupancy is not None:
            self.occupancy.require_channels(self.n_channels)
        for name, cause in self._ineffective():
            if ROLES[name].strict:
                raise ValueError(f"{name}: {cause}")
            warnings.warn(f"{name} has no effect: {cause}", RuntimeWarning, stacklevel=1)
        rates = self.arrival_rate or 0
        if isinstance(self.arrival_rate, tuple) and len(self.arrival_rate) != self.n_users:
            raise ValueError(f"arrival_rate: {_ONE_OR_EACH} {self.n_users} users")
        if self.burst_length and np.max(rates) > (most := 1 - 1 / (self.burst_length + 1)):
            raise ValueError(f"burst_length: such bursts allow an arrival_rate up to {most:.3g}")
        return self

    def _ineffective(self) -> Iterator[tuple[str, str]]:
        """Each field that is set, and not to 0, but that the others leave without effect."""
        changed = self._changed()
        for name, role in ROLES.items():
            if changed.get(name) and role.needs and role.needs not in changed:
                yield name, f"set {role.needs} too"
            if changed.get(name) and callable(changed.get(role.yields_to)):
                yield name, f"a custom {role.yields_to} function replaces it"

    def _changed(self) -> dict[str, Any]:
        usual = type(self).model_fields | Scenario.model_fields  # a subclass may have others
        return {name: value for name, value in self if value != usual[name].default}

    @property
    def level_rates(self) -> tuple[float, ...]:
        """The rate of critical events of each level, from the highest."""
        rate = self.critical_rate
        return rate if isinstance(rate, tuple) else (rate,) * self.priorities

    @property
    def max_events(self) -> int:
        """`max_critical` or, where there is no such cap, one event for each user."""
        return self.max_critical or self.n_users

    @property
    def most_critical(self) -> int:
        """How many users can be critical at once."""
        return min(self.max_events * self.alarm_size * self.priorities, self.n_users)

    @property
    def users_per_channel(self) -> float:
        """N / K, and at least 1."""
        return max(self.n_users / self.n_channels, 1.0)

    @property
    def is_opportunistic(self) -> bool:
        """Whether there is a channel for each user, so that only primary users are in the way."""
        return self.occupancy is not None and self.n_users <= self.n_channels

    @property
    def round_length(self) -> int:
        """The slots of one round of turns, N / (K theta): the window of `jain_short`."""
        return round(self.users_per_channel / self.theta)

    @property
    def n_agents(self) -> int:
        """Users outside every group. They come first, and are the ones an agent controls."""
        return self.n_users - sum(group.users for group in self.groups)

    @property
    def fair_wait(self) -> float:
        """The wait for one's next turn when all take turns and contention costs 2.5 slots."""
        return self.users_per_channel * (1 / self.theta + 2.5)

    @property
    def alphabet(self) -> Feedback:
        """The kind of feedback. A custom function may declare its own as `alphabet`."""
        if isinstance(self.feedback, str):
            return self.feedback
        return getattr(self.feedback, "alphabet", "paper")

    @property
    def input_sizes(self) -> tuple[int, ...]:
        """How many values each entry of a user's observation can take."""
        symbols = max(FEEDBACK_OF_EVENT[self.alphabet]) + 1
        most = min(20 * self.n_users, MAX_COUNT)
        counters = (most + 1, 2 * self.n_users + 1, 9) if self.counters else ()
        types = 1 + self.priorities
        window = (symbols, types) * self.memory
        return (types, *window, *counters, *self.queue_sizes, *self.tuning_sizes)

    @property
    def queue_sizes(self) -> tuple[int, ...]:
        """The same for the backlog and its age, if an observation has them."""
        oldest = self.packet_deadline or _OLDEST_SHOWN
        return (self.queue_size + 1, oldest + 1) if self.observe_queue else ()

    @property
    def tuning_sizes(self) -> tuple[int, ...]:
        """And for the tuning, which it has if there are several channels."""
        return (self.n_channels,) * (self.n_channels > 1)

    def require_suitable_reward(self) -> None:
        """For training. `Node-v0` first gives the other users to a group."""
        if self.reward == "share" and self.n_agents > 1:
            raise MacMemError("reward: share is for a single agent, as in Node-v0; use own")

    def in_force(self) -> dict[str, Any]:
        """The fields that differ from their defaults, to some effect."""
        ineffective = dict(self._ineffective())
        return {name: value for name, value in self._changed().items() if name not in ineffective}

    def departures(self) -> list[str]:
        """The fields in which the rules of a slot leave the paper's plain channel."""
        given = self.in_force()
        found = list[str]()
        for name in filter(given.__contains__, fields_with(roles.NETWORK)):
            role = ROLES[name]
            # One that refines an earlier departure is not named again.
            if (callable(given[name]) or not role.in_paper) and role.needs not in found:
                found.append(name)
        return found

    def functions(self) -> dict[str, Component]:
        """The fields that hold a custom function, in the order of their roles."""
        names = sorted(ROLES, key=lambda name: ROLES[name].changes.value)
        return {name: part for name in names if callable(part := getattr(self, name))}

    def record(self, folder: Path | None = None) -> dict[str, Any]:
        """Every field as plain data, for results. Functions, objects and files appear by name.

        Args:
            folder: Where the record is stored, if the paths of files must lead from there.
        """
        record = self.record_with(partial(relative_path, folder))
        for group, entry in zip(self.groups, record["groups"], strict=True):
            if _is_a_path(group.policy):
                entry["digest"] = policy_digest(Path(group.policy))
        return record

    def record_with(self, locate: Callable[[str], str]) -> dict[str, Any]:
        """The same, with each file's path as `locate` gives it, and no digest of a group's."""
        return _describe(self, locate)

    def changes(self) -> dict[str, Any]:
        """The part of `record` that differs from the defaults."""
        return _unusual(self.record())

    def for_env_spec(self) -> "Scenario | dict[str, Any]":
        """As plain data if that can hold it, so that Gymnasium's spec has a JSON form."""
        if not self.is_plain_data():
            return self
        record = self.record_with(str)
        chosen = {"reward": self.reward} if "reward" in self.model_fields_set else {}
        return _unusual(record) | chosen  # since the default reward of `Node-v0` is another

    def is_plain_data(self) -> bool:
        """Whether `record` holds all of it: no functions, and policies and traces only by name."""
        trace = self.occupancy and self.occupancy.trace
        names = [*(group.policy for group in self.groups), trace.path if trace else ""]
        return not self.functions() and all(isinstance(name, str) for name in names)


ROLES: dict[str, Role] = {
    name: {type(note): note for note in field.metadata}[Role]  # which no field may lack
    for name, field in Scenario.model_fields.items()
}


def merge_fields(fields: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Some fields of a scenario, with others on top. Durations that those do not name stay."""
    fields = normalise_keys(fields)
    changes = normalise_keys(changes)
    old = fields.get("durations")
    new = changes.get("durations")
    if isinstance(old, Mapping | Durations) and isinstance(new, Mapping):
        changes["durations"] = normalise_keys(dict(old)) | normalise_keys(new)
    return fields | changes


def fields_with(changes: roles.Changes) -> tuple[str, ...]:
    """The fields that have any of these roles."""
    return tuple(name for name, role in ROLES.items() if role.changes & changes)


def fields_with_only(changes: roles.Changes) -> tuple[str, ...]:
    """The fields that have no other role."""
    return tuple(name for name, role in ROLES.items() if role.changes in changes)


def _unusual(record: dict[str, Any]) -> dict[str, Any]:
    usual = Scenario().record()
    return {key: value for key, value in record.items() if value != usual[key]}


def _describe(value: Any, locate: Callable[[str], str]) -> Any:
    if isinstance(value, MessageLength):
        return value.model_dump(exclude_none=True)
    if isinstance(value, Occupancy):
        return value.record(locate)
    if isinstance(value, Group) and _is_a_path(value.policy):
        return {"policy": locate(os.fspath(value.policy)), "users": value.users}
    if isinstance(value, FrozenModel):
        return {name: _describe(item, locate) for name, item in value}
    if isinstance(value, list | tuple):
        return [
            locate(str(item)) if _is_a_path(item) else _describe(item, locate) for item in value
        ]
    if value is None or isinstance(value, str | int | float):
        return value
    named = value if hasattr(value, "__qualname__") else type(value)
    return getattr(value, "name", None) or f"{named.__module__}:{named.__qualname__}"


def _is_a_path(policy: Any) -> bool:
    if isinstance(policy, str) and not os.path.isabs(policy):
        return ":" not in policy and policy_digest(Path(policy)) is not None
    return isinstance(policy, str | os.PathLike)


def _by_cloudpickle(scenario: Scenario) -> tuple[Any, ...]:
    return cloudpickle.loads, (cloudpickle.dumps(scenario),)


# So that one with a lambda can pass to and from an environment in another process.
ForkingPickler.register(Scenario, _by_cloudpickle)
