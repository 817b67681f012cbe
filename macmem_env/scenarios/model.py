"""`Scenario`, the frozen description of a network, its traffic and what its users see."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from multiprocessing.reduction import ForkingPickler
from pathlib import Path
from typing import Annotated, Any, Self

import cloudpickle
import numpy as np
from pydantic import model_validator

from macmem_env.errors import MacMemError, prefix_errors
from macmem_env.files.paths import relative_path
from macmem_env.files.reading import normalise_keys
from macmem_env.files.saved_policies import policy_digest
from macmem_env.files.validation import FrozenModel, Probability, Rates
from macmem_env.scenarios.battery import Battery
from macmem_env.scenarios.conflicts import ConflictGraph, conflict_graph
from macmem_env.scenarios.dynamics import Dynamics, Ratio, defines
from macmem_env.scenarios.dynamics_field import (
    DynamicsField,
    as_models,
    merge_dynamics,
    parameter_hint,
)
from macmem_env.scenarios.fields import (
    BurstLength,
    Channels,
    CustomFunction,
    Durations,
    FeedbackChoice,
    Groups,
    Levels,
    Memory,
    MessageLength,
    MessageLengthOrMean,
    MetricLimits,
    MetricName,
    ObservationChoice,
    PacketDeadline,
    QueueSize,
    ReferencePolicy,
    RewardChoice,
    Slots,
    Theta,
    Users,
    Weight,
)
from macmem_env.scenarios.functions import PickledTogether, copy_together
from macmem_env.scenarios.graphs import (
    MAX_GRAPH_USERS,
    Graph,
    adjacency_matrix,
    read_graph,
    require_few_users,
)
from macmem_env.scenarios.multi_packet import MultiPacket
from macmem_env.scenarios.observed import ObservedEntry, observed_entries
from macmem_env.scenarios.occupancy import Occupancy
from macmem_env.scenarios.records import is_policy_path, reference_record, to_record
from macmem_env.scenarios.roles import (
    CHANNEL,
    EPISODE,
    FEEDBACK,
    METRICS,
    NETWORK,
    OBSERVATION,
    REWARD,
    TRAFFIC,
    VERDICT,
    Changes,
    Role,
)
from macmem_env.symbols import FEEDBACK_OF_EVENT, Array, Feedback

_CONTENTION_SLOTS = 2.5  # that a fair protocol may spend between two turns
_MAX_COUNTER = 32_000  # fits the integers of an observation
_MAX_FAILURE_COUNTER = 8
_MAX_SHOWN_AGE = 64  # slots, for packets that never expire


def _first_sender_wins(slot: Any, rng: Any) -> Array:
    """The example of a custom `channel` function."""
    return slot.transmitting & (slot.transmitting.cumsum(axis=1) == 1)


def _regular_messages(slot: Any, rng: Any) -> Array:
    """The example of a custom `traffic` function: user 0 gets three packets every 20 slots."""
    is_first_user = np.arange(slot.time.shape[1]) == 0
    return np.where(is_first_user & (slot.time % 20 == 0), 3, 0)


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
            With `"none"`, there is only the reward of `dynamics`.
        fairness_weight: How much the `fair` and `own` rewards care for even shares.
        delay_weight: How much they, and `share`, care for critical messages.
        n_channels: K, up to 64. Action k transmits on channel k.
        occupancy: Primary users: `{"stay_free": p, "stay_taken": q}`, or `{"trace": file}`.
        packet_loss: The probability that a packet is lost.
        ack_loss: The probability that its acknowledgement is lost.
        sensing_error: The probability that a waiting user swaps idle and busy.
        capture: The probability that one packet survives a collision.
        conflicts: Whose transmissions spoil whose packets, for up to 1,000 users: `"line"`,
            `"ring"`, `"star"`, `"grid"`, a networkx graph, a matrix, a list of clusters or edges,
            or a number of equal clusters. By default all conflict, as at one receiver.
        hears: Who hears whom, in the same forms. By default a user hears all it conflicts with.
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
        dynamics: A `Dynamics`, or a list of them. Where the scenario has one already, a dict sets
            its parameters.
        aim: The metric in which a policy must be better, and by which rankings are sorted. By
            default the verdict takes the one that fits the scenario.
        limits: The worst value that a policy may have, for any metrics by their keys. One takes
            the place of the limit that the reference would set on that metric.
        reference: The policy to beat, in any form that `load_policy` takes.

    Example:
        >>> import macmem
        >>> scenario = macmem.Scenario(n_users=4, packet_loss=0.05)
        >>> scenario.round_length
        40
        >>> scenario.replace(theta=0.2).changes()
        {'n_users': 4, 'theta': 0.2, 'packet_loss': 0.05}
    """

    # Each field has a type, a `Role` and a default. Stored records list them in this order.
    n_users: Annotated[Users, Role(TRAFFIC | OBSERVATION, example=3, in_paper=True)] = 10
    theta: Annotated[Theta, Role(OBSERVATION | REWARD | METRICS, example=0.5)] = 0.1
    episode_length: Annotated[Slots, Role(EPISODE, example=700)] = 1000

    critical_rate: Annotated[
        Rates,
        Role(TRAFFIC, example=0.2, in_paper=True, yields_to="traffic", strict=False),
    ] = 0.01
    message_length: Annotated[
        MessageLengthOrMean,
        Role(TRAFFIC, example={"fixed": 2}, in_paper=True, yields_to="traffic", strict=False),
    ] = MessageLength(geometric=10)
    max_critical: Annotated[Users | None, Role(TRAFFIC, example=3)] = 1
    deadline: Annotated[Slots | None, Role(METRICS, example=6)] = None
    round_slots: Annotated[
        Slots | None,
        Role(TRAFFIC, example=30, in_paper=True, yields_to="traffic"),
    ] = None

    memory: Annotated[Memory, Role(OBSERVATION, example=3)] = 2
    counters: Annotated[bool, Role(OBSERVATION, example=True)] = False
    feedback: Annotated[FeedbackChoice, Role(FEEDBACK, example="full", in_paper=True)] = "paper"

    reward: Annotated[RewardChoice, Role(REWARD, example="own")] = "fair"
    fairness_weight: Annotated[Weight, Role(REWARD, example=1)] = 3.6
    delay_weight: Annotated[Weight, Role(REWARD, example=5)] = 2.3

    packet_loss: Annotated[Probability, Role(CHANNEL, example=0.3, yields_to="channel")] = 0.0
    ack_loss: Annotated[Probability, Role(CHANNEL, example=0.3)] = 0.0
    sensing_error: Annotated[Probability, Role(FEEDBACK, example=0.3)] = 0.0
    capture: Annotated[Probability, Role(CHANNEL, example=0.6, yields_to="channel")] = 0.0
    durations: Annotated[Durations | None, Role(METRICS, example={"collision": 4})] = None

    arrival_rate: Annotated[Rates | None, Role(TRAFFIC, example=0.12)] = None
    queue_size: Annotated[
        QueueSize,
        Role(TRAFFIC, example=2, needs="arrival_rate", strict=False),
    ] = 10
    leave_rate: Annotated[Probability, Role(TRAFFIC, example=0.1, needs="join_rate")] = 0.0
    join_rate: Annotated[
        Probability,
        Role(TRAFFIC, example=0.1, needs="leave_rate", strict=False),
    ] = 0.0
    groups: Annotated[Groups, Role(TRAFFIC, example=[{"policy": "aloha", "users": 1}])] = ()

    channel: Annotated[CustomFunction | None, Role(CHANNEL, example=_first_sender_wins)] = None
    traffic: Annotated[CustomFunction | None, Role(TRAFFIC, example=_regular_messages)] = None
    observation: Annotated[ObservationChoice | None, Role(OBSERVATION, example="features")] = None

    alarm_size: Annotated[Users, Role(TRAFFIC, example=2)] = 1
    priorities: Annotated[Levels, Role(TRAFFIC | OBSERVATION, example=2)] = 1
    hears: Annotated[Graph | None, Role(CHANNEL, example=2)] = None
    burst_length: Annotated[
        BurstLength | None,
        Role(TRAFFIC, example=4, needs="arrival_rate"),
    ] = None
    packet_deadline: Annotated[
        PacketDeadline | None,
        Role(TRAFFIC, example=5, needs="arrival_rate"),
    ] = None
    observe_queue: Annotated[bool, Role(OBSERVATION, example=True, needs="arrival_rate")] = False

    n_channels: Annotated[Channels, Role(CHANNEL | OBSERVATION, example=2)] = 1
    occupancy: Annotated[
        Occupancy | None,
        Role(CHANNEL, example={"stay_free": 0.9, "stay_taken": 0.7}),
    ] = None

    # What it adds to observations is `observed`. Saved models store the fields of that role.
    dynamics: Annotated[
        DynamicsField,
        Role(CHANNEL | FEEDBACK | REWARD | METRICS, example=Battery(capacity=2, harvest=0.4)),
    ] = None

    aim: Annotated[MetricName | None, Role(VERDICT, example="d_crit")] = None
    limits: Annotated[MetricLimits, Role(VERDICT, example={"d_max": 5})] = None
    reference: Annotated[ReferencePolicy, Role(VERDICT, example="aloha")] = None

    conflicts: Annotated[Graph | None, Role(CHANNEL, example="line")] = None

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some fields changed. Durations, limits and parameters of `dynamics`
        that are not named stay."""
        for key in normalise_keys(changes).keys() - type(self).model_fields.keys():
            if hint := parameter_hint(key, self.dynamics):
                raise MacMemError(hint)

        # Fields that were never set stay so, since their defaults may depend on the others.
        set_fields = {name: getattr(self, name) for name in self.model_fields_set}
        if self.max_critical is None:
            del set_fields["max_critical"]
        return type(self)(**merge_fields(set_fields, changes))

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> Self:
        memo = {} if memo is None else memo
        functions = copy_together(self.functions(), memo)
        duplicate = super().__deepcopy__(memo)
        vars(duplicate).update(functions)
        return duplicate

    def __getstate__(self) -> dict[Any, Any]:
        state = super().__getstate__()
        functions = self.functions()
        if len(functions) > 1:  # which may share an object
            state["__dict__"] = PickledTogether(vars(self) | copy_together(functions))
        return state

    @model_validator(mode="before")
    @classmethod
    def _cap_only_built_in_traffic(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        fields = normalise_keys(values)
        if fields.get("traffic") is not None:
            fields.setdefault("max_critical", None)
        return fields

    @model_validator(mode="after")
    def _check(self) -> Self:
        """Refuse fields that are valid alone, but do not fit together."""
        if self.n_agents < 1:
            raise ValueError(f"groups: they must leave at least one of {self.n_users} users free")
        self._check_critical_traffic()
        self._check_reception()
        if self.occupancy is not None:
            self.occupancy.require_channels(self.n_channels)
        if self.reward == "none" and not any(defines(model, "reward") for model in self.models):
            raise ValueError("reward: none is for dynamics that have a reward method")

        for name, cause in self._ineffective_fields():
            if ROLES[name].strict:
                raise ValueError(f"{name}: {cause}")
            warnings.warn(f"{name} has no effect: {cause}", RuntimeWarning, stacklevel=1)

        self._check_arrivals()
        return self

    def _check_critical_traffic(self) -> None:
        if self.max_critical is None and self.traffic is None:
            raise ValueError("max_critical: built-in traffic needs a number, which may be n_users")
        if self.round_slots is not None and self.round_slots >= self.episode_length:
            raise ValueError("round_slots: must be below episode_length")
        if self.alarm_size > self.n_users:
            raise ValueError(f"alarm_size: {self.alarm_size} is more than the {self.n_users} users")
        if len(self.level_rates) != self.priorities:
            raise ValueError(
                f"critical_rate: give one rate, or one for each of {self.priorities} levels"
            )

    def _check_reception(self) -> None:
        if self.hears is not None:
            with prefix_errors("hears"):
                adjacency_matrix(self.hears, self.n_users)
        with prefix_errors("conflicts"):
            has_several_packets = self.has_several_packets
        if has_several_packets and self.n_users > MAX_GRAPH_USERS:
            raise ValueError(
                f"n_users: with several packets at once there can be up to {MAX_GRAPH_USERS:,}"
            )
        if self.conflict_graph and any(isinstance(model, MultiPacket) for model in self.models):
            raise ValueError("conflicts: MultiPacket is one receiver, at which all users conflict")
        if self.modes > 1 and self.n_channels > 1:
            raise ValueError("n_channels: a model with modes needs a single channel")

    def _check_arrivals(self) -> None:
        if self.arrival_rate is None:
            return
        if isinstance(self.arrival_rate, tuple) and len(self.arrival_rate) != self.n_users:
            raise ValueError(
                f"arrival_rate: give one rate, or one for each of {self.n_users} users"
            )
        if self.burst_length is not None:
            max_rate = 1 - 1 / (self.burst_length + 1)  # a slot without a packet ends each burst
            if np.max(self.arrival_rate) > max_rate:
                raise ValueError(
                    f"burst_length: such bursts allow an arrival_rate up to {max_rate:.3g}"
                )

    def _ineffective_fields(self) -> Iterator[tuple[str, str]]:
        """The name and the cause for each field that the others leave without effect."""
        changed = self._changed_fields()
        for name, role in ROLES.items():
            if not changed.get(name):  # at its default, or switched off by a 0
                continue
            if role.needs and role.needs not in changed:
                yield name, f"set {role.needs} too"
            if callable(changed.get(role.yields_to)):
                yield name, f"a custom {role.yields_to} function replaces it"

    def _changed_fields(self) -> dict[str, Any]:
        """The fields that differ from their defaults. A subclass may add fields, not defaults."""
        declared = type(self).model_fields | Scenario.model_fields
        return {name: value for name, value in self if value != declared[name].default}

    @property
    def level_rates(self) -> tuple[float, ...]:
        """The rate of critical events of each level, from the highest."""
        if isinstance(self.critical_rate, tuple):
            return self.critical_rate
        return (self.critical_rate,) * self.priorities

    @property
    def has_critical_traffic(self) -> bool:
        """Whether a critical event can ever occur."""
        return bool(any(self.level_rates) or self.round_slots or self.traffic is not None)

    @property
    def has_critical_delay(self) -> bool:
        """Whether `d_crit` is measured. As in the paper, that needs no rate of events, except under
        a model of the user's own."""
        return self.has_critical_traffic or not self.models

    @property
    def model_sets_durations(self) -> bool:
        """Whether a model says how long each slot lasts, in place of `durations`."""
        return any(defines(model, "duration") for model in self.models)

    @property
    def is_timed(self) -> bool:
        """Whether slots may differ in length, so that there are metrics in time."""
        return self.durations is not None or self.model_sets_durations

    @property
    def max_events(self) -> int:
        """`max_critical` or, where there is no such cap, one event for each user."""
        return self.max_critical or self.n_users

    @property
    def most_critical(self) -> int:
        """How many users can be critical at once."""
        return min(self.max_events * self.alarm_size * self.priorities, self.n_users)

    @property
    def conflict_graph(self) -> ConflictGraph | None:
        """The graph of `conflicts` or else of a model, or None if all users conflict."""
        graph = self.conflicts
        for model in self.models:
            if graph is None and defines(model, "conflict_graph"):
                require_few_users(self.n_users)
                graph = model.conflict_graph(self.n_users)
                graph = None if graph is None else read_graph(graph)
        return None if graph is None else conflict_graph(graph, self.n_users)

    @property
    def model_packets(self) -> int:
        """The most packets that the models deliver on a channel, or 1 if they do not say."""
        declared = [model.most_packets for model in self.models if model.most_packets > 1]
        return int(min(*declared, self.n_users)) if declared else 1

    @property
    def has_several_packets(self) -> bool:
        """Whether a channel can carry several packets at once."""
        return self.conflict_graph is not None or self.model_packets > 1

    @property
    def most_packets(self) -> int:
        """The most that a channel can deliver in a slot. On a graph, it may be only a bound."""
        graph = self.conflict_graph
        return graph.independence.most if graph and self.model_packets == 1 else self.model_packets

    @property
    def max_sum_rate(self) -> int:
        """The most successes that a slot can have, by which `c_norm` is divided."""
        return self.n_channels * self.most_packets

    @property
    def modes(self) -> int:
        """The number of ways to transmit."""
        return int(max((model.modes for model in self.models), default=1))

    @property
    def n_actions(self) -> int:
        """A user waits, or transmits on one of the channels or in one of the modes."""
        return 1 + max(self.n_channels, self.modes)

    @property
    def users_per_channel(self) -> float:
        """N / K, and at least 1. On a graph, N is the size of the largest neighbourhood."""
        graph = self.conflict_graph
        n_users = graph.largest_neighbourhood if graph else self.n_users
        return max(n_users / self.n_channels, 1.0)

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
        """The number of users outside every group. They come first, and agents control them."""
        return self.n_users - sum(group.users for group in self.groups)

    @property
    def fair_wait(self) -> float:
        """The wait for one's next turn when all take turns and contention costs 2.5 slots."""
        return self.users_per_channel * (1 / self.theta + _CONTENTION_SLOTS)

    @property
    def alphabet(self) -> Feedback:
        """The kind of feedback. A custom function may declare its own as `alphabet`."""
        if isinstance(self.feedback, str):
            return self.feedback
        return getattr(self.feedback, "alphabet", "paper")

    @property
    def input_sizes(self) -> tuple[int, ...]:
        """How many values each entry of a user's plain observation can take."""
        n_symbols = max(FEEDBACK_OF_EVENT[self.alphabet]) + 1
        n_types = 1 + self.priorities
        window_sizes = (n_symbols, n_types) * self.memory
        return (n_types, *window_sizes, *self._counter_sizes, *self.queue_sizes, *self.tuning_sizes)

    @property
    def _counter_sizes(self) -> tuple[int, ...]:
        """How many values the counters of slots, idle slots and failures can take, if shown."""
        if not self.counters:
            return ()
        max_slots = min(20 * self.n_users, _MAX_COUNTER)
        max_idle_slots = 2 * self.n_users
        return (max_slots + 1, max_idle_slots + 1, _MAX_FAILURE_COUNTER + 1)

    @property
    def queue_sizes(self) -> tuple[int, ...]:
        """How many values the queue's length and age can take; empty if they are not observed."""
        if not self.observe_queue:
            return ()
        max_age = self.packet_deadline or _MAX_SHOWN_AGE
        return (self.queue_size + 1, max_age + 1)

    @property
    def tuning_sizes(self) -> tuple[int, ...]:
        """How many values a user's tuning can take; empty on one channel, where it is not shown."""
        return (self.n_channels,) if self.n_channels > 1 else ()

    @property
    def models(self) -> tuple[Dynamics, ...]:
        """`dynamics` as a tuple, which may be empty."""
        return as_models(self.dynamics)

    @property
    def observed(self) -> list[ObservedEntry]:
        """The entries of the models' states that end an agent's observation."""
        return [entry for model in self.models for entry in observed_entries(model)]

    @property
    def observed_labels(self) -> tuple[str, ...]:
        """`observed` as text. A policy that learned on it needs a scenario with the same."""
        return tuple(map(str, self.observed))

    @property
    def ratios(self) -> dict[str, Ratio]:
        """The metrics that the models add, by key."""
        return {key: ratio for model in self.models for key, ratio in model.metrics.items()}

    def require_suitable_reward(self) -> None:
        """Refuse the `share` reward for several agents.

        It is no part of validation, since `Node-v0` first gives the other users to a group.
        """
        if self.reward == "share" and self.n_agents > 1:
            raise MacMemError("reward: share is for a single agent, as in Node-v0; use own")

    def in_force(self) -> dict[str, Any]:
        """The fields that differ from their defaults, to some effect on an episode."""
        left_out = {*dict(self._ineffective_fields()), *fields_with(VERDICT)}
        if self.conflict_graph is None and not self.models:  # the complete graph is the paper's
            left_out.add("conflicts")
        changed = self._changed_fields()
        return {name: value for name, value in changed.items() if name not in left_out}

    def departures(self) -> list[str]:
        """The fields in which the rules of a slot leave the paper's plain channel."""
        in_force = self.in_force()
        names: list[str] = []
        for name in fields_with(NETWORK):
            if name not in in_force:
                continue
            role = ROLES[name]
            departs = callable(in_force[name]) or not role.in_paper
            refines_an_earlier_one = role.needs in names
            if departs and not refines_an_earlier_one:
                names.append(name)
        return names

    def functions(self) -> dict[str, CustomFunction]:
        """The fields that hold a custom function, in the order of their roles."""
        names = sorted(ROLES, key=lambda name: ROLES[name].changes.value)
        names.remove("reference")  # a function there is a policy
        return {name: getattr(self, name) for name in names if callable(getattr(self, name))}

    def custom_code(self) -> dict[str, Any]:
        """The fields that hold Python code: `functions`, and `dynamics`."""
        if self.dynamics is None:
            return self.functions()
        return {**self.functions(), "dynamics": self.dynamics}

    def record(self, folder: Path | None = None) -> dict[str, Any]:
        """Every field as plain data, for results. Functions, objects and files appear by name.

        Args:
            folder: Where the record is stored, if the paths of files must lead from there.
        """
        record = self.record_with(partial(relative_path, folder))
        for group, entry in zip(self.groups, record["groups"], strict=True):
            if is_policy_path(group.policy):
                entry["digest"] = policy_digest(Path(group.policy))
        return record

    def record_with(self, locate: Callable[[str], str]) -> dict[str, Any]:
        """Every field as plain data, with paths as `locate` gives them and no policy's digest."""
        return to_record(self, locate) | {"reference": reference_record(self.reference, locate)}

    def changes(self) -> dict[str, Any]:
        """The part of `record` that differs from the defaults."""
        return _without_defaults(self.record())

    def for_env_spec(self) -> "Scenario | dict[str, Any]":
        """The scenario as plain data if that can hold it, so that a Gymnasium spec can be JSON."""
        if not self.is_plain_data():
            return self
        fields = _without_defaults(self.record_with(str))
        if "reward" in self.model_fields_set:  # even the default, since `Node-v0` has another
            fields["reward"] = self.reward
        return fields

    def is_plain_data(self) -> bool:
        """Whether `record` holds all of it: no user's code, and only named policies and traces."""
        trace = self.occupancy.trace if self.occupancy else None
        if self.functions() or (trace and trace.path is None):
            return False
        if not all(type(model).__module__.startswith("macmem_env.") for model in self.models):
            return False
        if not isinstance(self.reference, str | None):
            return False
        return all(isinstance(group.policy, str) for group in self.groups)


def _role_of(name: str) -> Role:
    """The role among a field's annotations, which must have exactly one."""
    [role] = [note for note in Scenario.model_fields[name].metadata if isinstance(note, Role)]
    return role


ROLES = {name: _role_of(name) for name in Scenario.model_fields}


def fields_with(changes: Changes) -> tuple[str, ...]:
    """The names of the fields that can change any of these things."""
    return tuple(name for name, role in ROLES.items() if role.changes & changes)


def fields_with_only(changes: Changes) -> tuple[str, ...]:
    """The names of the fields that can change nothing but these things."""
    return tuple(name for name, role in ROLES.items() if role.changes in changes)


def merge_fields(fields: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Some fields of a scenario, with `changes` on top. Durations, limits and parameters of
    `dynamics` that are not named stay."""
    fields = normalise_keys(fields)
    changes = normalise_keys(changes)

    old_durations = fields.get("durations")
    new_durations = changes.get("durations")
    if isinstance(old_durations, Mapping | Durations) and isinstance(new_durations, Mapping):
        changes["durations"] = normalise_keys(dict(old_durations)) | normalise_keys(new_durations)
    if isinstance(fields.get("limits"), Mapping) and isinstance(changes.get("limits"), Mapping):
        changes["limits"] = {**fields["limits"], **changes["limits"]}
    if "dynamics" in changes:
        with prefix_errors("dynamics"):
            changes["dynamics"] = merge_dynamics(fields.get("dynamics"), changes["dynamics"])
    return fields | changes


def _without_defaults(record: dict[str, Any]) -> dict[str, Any]:
    defaults = Scenario().record()
    return {name: value for name, value in record.items() if value != defaults[name]}


def _reduce_with_cloudpickle(scenario: Scenario) -> tuple[Any, ...]:
    return cloudpickle.loads, (cloudpickle.dumps(scenario),)


# This lets a scenario with a lambda pass to and from an environment in another process.
ForkingPickler.register(Scenario, _reduce_with_cloudpickle)
