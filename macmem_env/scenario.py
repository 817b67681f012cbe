"""The frozen description of a network, its traffic and what its users see."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from macmem_env.errors import unknown
from macmem_env.symbols import HEARD, Array, Feedback
from macmem_env.validation import Count, Model, Number, Positive, Probability, fold_case

MAX_USERS = 10_000
MIN_THETA = 1e-4
MAX_MEMORY = 64
MAX_MESSAGE_LENGTH = 1_000
MAX_COUNT = 32_000  # fits a row
MAX_QUEUE_SIZE = 1_000
MAX_SLOTS = 10**9

Component = Callable[..., Any]
COMPONENTS = ("channel", "feedback", "traffic", "observation", "reward")
Slots = Annotated[Count, Field(le=MAX_SLOTS)]
Users = Annotated[Count, Field(le=MAX_USERS)]
Theta = Annotated[Number, Field(ge=MIN_THETA, le=1)]
Weight = Annotated[Number, Field(ge=0)]


class MessageLength(Model):
    """Packets in a critical message: `geometric` (its mean), `fixed`, or a `table` of
    the probabilities of lengths 1, 2, and so on."""

    geometric: Annotated[Number, Field(ge=1, le=MAX_MESSAGE_LENGTH)] | None = None
    fixed: Annotated[Count, Field(le=MAX_MESSAGE_LENGTH)] | None = None
    table: Annotated[tuple[Probability, ...], Field(max_length=MAX_MESSAGE_LENGTH)] | None = None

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


class Durations(Model):
    """How long each kind of slot lasts, in any one unit."""

    idle: Positive = 1.0
    success: Positive = 1.0
    collision: Positive = 1.0

    def mean(self, idle: Any, success: Any) -> Any:
        """The mean length of a slot, given the shares of idle slots and of successes."""
        return idle * self.idle + success * self.success + (1 - idle - success) * self.collision


class Group(Model):
    """Users who run a fixed policy of their own, beside those under study."""

    policy: Any
    users: Count


def _word_or_component(*words: str) -> PlainValidator:
    def check(value: Any) -> Any:
        if callable(value) or fold_case(value) in words:
            return fold_case(value)
        raise unknown("value", str(value), words)

    return PlainValidator(check)


def _mean_as_geometric(value: Any) -> Any:
    return value if isinstance(value, Mapping | MessageLength) else {"geometric": value}


class Scenario(Model):
    """A network to train on or to evaluate. The defaults are the paper's model.

    `docs/environments.md` describes the fields, and `docs/variants.md` those that leave the
    paper's model. `replace` gives a changed copy.
    """

    n_users: Users = 10
    theta: Theta = 0.1
    episode_length: Slots = 1000

    critical_rate: Probability = 0.01
    message_length: Annotated[MessageLength, BeforeValidator(_mean_as_geometric)] = MessageLength(
        geometric=10
    )
    max_critical: Users = 1
    deadline: Slots | None = None
    round_slots: Slots | None = None

    memory: Annotated[Count, Field(le=MAX_MEMORY)] = 2
    counters: bool = False
    feedback: Annotated[Feedback | Component, _word_or_component(*HEARD)] = "paper"

    reward: Annotated[
        Literal["fair", "throughput"] | Component, _word_or_component("fair", "throughput")
    ] = "fair"
    fairness_weight: Weight = 3.6
    delay_weight: Weight = 2.3

    packet_loss: Probability = 0.0
    ack_loss: Probability = 0.0
    sensing_error: Probability = 0.0
    capture: Probability = 0.0
    durations: Durations | None = None

    arrival_rate: Probability | None = None
    queue_size: Annotated[Count, Field(le=MAX_QUEUE_SIZE)] = 10
    leave_rate: Probability = 0.0
    join_rate: Probability = 0.0
    groups: tuple[Group, ...] = ()

    channel: Component | None = None
    traffic: Component | None = None
    observation: Component | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.n_agents < 1:
            raise ValueError(f"groups: they must leave at least one of {self.n_users} users free")
        if self.leave_rate > 0 and self.join_rate == 0:
            raise ValueError("join_rate: must be above 0 when users leave")
        if self.round_slots is not None and self.round_slots >= self.episode_length:
            raise ValueError("round_slots: must be below episode_length")
        if self.round_slots is not None and self.traffic is not None:
            raise ValueError("round_slots: cannot be combined with a custom traffic function")
        if self.channel is not None and (self.packet_loss or self.capture):
            raise ValueError("channel: a custom channel replaces packet_loss and capture")
        return self

    @property
    def n_agents(self) -> int:
        """Users outside every group. They come first, and are the ones an agent controls."""
        return self.n_users - sum(group.users for group in self.groups)

    @property
    def fair_wait(self) -> float:
        """The gap between one user's runs when all take turns and contention costs 2.5 slots."""
        return self.n_users * (1 / self.theta + 2.5)

    @property
    def alphabet(self) -> Feedback:
        """The kind of feedback. A custom function may declare its own as `alphabet`."""
        if isinstance(self.feedback, str):
            return self.feedback
        return getattr(self.feedback, "alphabet", "paper")

    @property
    def input_sizes(self) -> tuple[int, ...]:
        """How many values each column of a user's input row can take."""
        symbols = max(HEARD[self.alphabet]) + 1
        counters = (
            (min(20 * self.n_users, MAX_COUNT) + 1, 2 * self.n_users + 1, 9)
            if self.counters
            else ()
        )
        return (2, *(symbols, 2) * self.memory, *counters)

    def departures(self) -> list[str]:
        """The fields in which the rules of a slot leave the paper's plain channel."""
        rates = ("packet_loss", "ack_loss", "sensing_error", "capture", "leave_rate")
        changed = {
            **{name: getattr(self, name) > 0 for name in rates},
            "arrival_rate": self.arrival_rate is not None,
            "max_critical": self.max_critical > 1,
            "groups": bool(self.groups),
            **{name: callable(getattr(self, name)) for name in ("channel", "feedback", "traffic")},
        }
        return [name for name, differs in changed.items() if differs]

    def record(self) -> dict[str, Any]:
        """Every field as plain data, for results. Functions and objects appear by name."""
        return _describe(self)


def _describe(value: Any) -> Any:
    if isinstance(value, MessageLength):
        return value.model_dump(exclude_none=True)
    if isinstance(value, Model):
        return {name: _describe(item) for name, item in value}
    if isinstance(value, tuple):
        return [_describe(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    named = value if hasattr(value, "__qualname__") else type(value)
    return getattr(value, "name", None) or f"{named.__module__}:{named.__qualname__}"
