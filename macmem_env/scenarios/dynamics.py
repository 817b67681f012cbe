"""`Dynamics` and `Ratio`, with which users write a model of their own."""

import copyreg
import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal, Self
from weakref import WeakValueDictionary

import numpy as np
from gymnasium import spaces

from macmem_env.errors import MacMemError
from macmem_env.scenarios.slot import Slot
from macmem_env.symbols import Array

State = dict[str, Array]

SLOTS = "slots"  # the count that every model has
SLOTS_COLUMN = -1  # its place in a table of totals; see `count_columns`
METHODS = ("start", "transmit", "deliver", "feedback", "advance", "duration", "reward")
METHODS_WITHOUT_RNG = ("duration", "reward")

# The subclasses that this process has defined, by `class_name`. A stored scenario can name these,
# and so needs to import nothing.
DEFINED_MODELS: WeakValueDictionary[str, type["Dynamics"]] = WeakValueDictionary()


@dataclass(frozen=True)
class Ratio:
    """A metric of a `Dynamics`: the total of one count, divided by the total of another.

    Args:
        numerator: The name of a count that `Dynamics.advance` returns.
        denominator: The name of another, or `"slots"`, which is always counted.
        better: `"lower"` or `"higher"`, if one of them is.
        meaning: A phrase that defines the metric, for the legends of tables and plots.

    Example:
        >>> import macmem
        >>> class Collisions(macmem.Dynamics):
        ...     metrics = {"failure_rate": macmem.Ratio("failed", "sent", better="lower")}
        ...
        ...     def advance(self, state, slot, rng):
        ...         failed = slot.transmitting & ~slot.delivered
        ...         return {"failed": failed, "sent": slot.transmitting}
        >>> metrics = macmem.evaluate("aloha:p=0.3", {"n_users": 2, "dynamics": Collisions()})
        >>> round(metrics["failure_rate"], 2)
        0.3
    """

    numerator: str
    denominator: str = SLOTS
    better: Literal["lower", "higher"] | None = None
    meaning: str = ""

    def __post_init__(self) -> None:
        if not (isinstance(self.numerator, str) and isinstance(self.denominator, str)):
            raise MacMemError("Ratio: give the names of two counts, as text")
        if self.better not in ("lower", "higher", None):
            raise MacMemError(f"Ratio: better must be 'lower' or 'higher', got {self.better!r:.40}")


class Dynamics:
    """The base of a model of your own, with its state, its observations and its metrics.

    Every member is optional. The methods run in the order in which they stand here, once in each
    slot for a whole batch, so their arrays have the shape (networks, users).

    macmem keeps the `state` and hands it to each method, which may change its entries. The object
    itself must never change. Make it a frozen dataclass if it has parameters, and draw random
    numbers only from `rng`.

    Attributes:
        observed: The entries of the state that end each user's observation. Each name maps to
            the number of values that the entry takes, counted from 0, or to a Gymnasium `Box`.
            An entry has the shape (networks, users), or (networks, users, k) for k values.
        metrics: A `Ratio` for the name of each metric.
        most_packets: The most that `deliver` lets through on one channel in a slot. `c_norm` is
            divided by it, or by the number of users if that is less.
        modes: The number of ways to transmit, such as power levels. Action m picks `slot.mode` m,
            and a policy that only says whether to transmit picks at random. It needs one channel.

    Example:
        A user must rest for one slot after each transmission, and observes whether it does.

        >>> import gymnasium, macmem, numpy as np
        >>> class Resting(macmem.Dynamics):
        ...     observed = {"resting": 2}
        ...
        ...     def start(self, shape, rng):
        ...         return {"resting": np.zeros(shape, bool)}
        ...
        ...     def transmit(self, state, slot, rng):
        ...         return slot.transmitting & ~state["resting"]
        ...
        ...     def advance(self, state, slot, rng):
        ...         state["resting"] = slot.transmitting
        >>> scenario = macmem.Scenario(n_users=1, memory=1, critical_rate=0, dynamics=Resting())
        >>> env = gymnasium.make("MacMem/Channel-v0", scenario=scenario)
        >>> _ = env.reset(seed=0)
        >>> [env.step([1])[0].tolist() for _ in range(3)]
        [[0, 2, 0, 1], [0, 0, 0, 0], [0, 2, 0, 1]]
        >>> round(macmem.evaluate("aloha:p=1", scenario).c_norm, 2)
        0.5
    """

    if TYPE_CHECKING:  # as properties, so that a subclass may give either kind

        @property
        def observed(self) -> Mapping[str, int | spaces.Box]: ...

        @property
        def metrics(self) -> Mapping[str, Ratio]: ...

        @property
        def most_packets(self) -> int: ...

        @property
        def modes(self) -> int: ...

    else:
        observed = MappingProxyType({})
        metrics = MappingProxyType({})
        most_packets = 1
        modes = 1

    def conflict_graph(self, n_users: int) -> Any:
        """The scenario's `conflicts`, unless it sets them. This suits a graph that follows from the
        model's parameters, such as positions."""
        return None

    def start(self, shape: tuple[int, int], rng: np.random.Generator) -> State:
        """The state of networks whose episode begins.

        Args:
            shape: How many networks begin, and how many users each has.
            rng: The source of all random numbers.

        Returns:
            An array for each entry of the state, whose first axis is the network.
        """
        return {}

    def transmit(self, state: State, slot: Slot, rng: np.random.Generator) -> Array:
        """Who of `slot.transmitting` really transmits. A user who is held back listens instead."""
        return slot.transmitting

    def deliver(self, state: State, slot: Slot, rng: np.random.Generator) -> Array:
        """Whose packets get through: on a channel, at most `most_packets`, or what a graph allows.

        `slot.delivered` has the answer of the built-in rule. Primary users, `packet_loss` and
        `ack_loss` can still spoil a packet afterwards.
        """
        return slot.delivered

    def feedback(self, state: State, slot: Slot, rng: np.random.Generator) -> Array:
        """What each user hears, such as `macmem.BUSY`. `slot.heard` has the built-in feedback.

        The scenario's kind of feedback still applies, so a user who cannot listen hears idle.
        """
        return slot.heard

    def advance(
        self, state: State, slot: Slot, rng: np.random.Generator
    ) -> Mapping[str, Array] | None:
        """Move the state on, by assigning to its entries.

        Returns:
            Each count that `metrics` names, as an array whose first axis is the network. All its
            values are added up.
        """
        return None

    def duration(self, state: State, slot: Slot) -> Array:
        """How long the slot lasts in each network, in any one unit. It replaces `durations`.

        If several models have this method, the longest of their lengths holds.
        """
        return np.ones(len(slot.transmitting))

    def reward(self, state: State, slot: Slot) -> Array:
        """An amount to add to each user's reward, or one for each network."""
        return np.zeros(len(slot.transmitting))

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__eq__" not in vars(cls):  # a dataclass would write one that fails on arrays
            for name in ("__eq__", "__hash__"):
                setattr(cls, name, getattr(Dynamics, name))
        if "<locals>" not in cls.__qualname__:  # a function may make many of one name
            DEFINED_MODELS[class_name(cls)] = cls

    def __eq__(self, other: object) -> bool:
        """Models are equal if they have the same class and the same parameters."""
        if not isinstance(other, Dynamics) or type(other) is not type(self):
            return NotImplemented
        ours = parameters_of(self)
        theirs = parameters_of(other)
        return ours.keys() == theirs.keys() and all(
            value is theirs[name] or np.array_equal(value, theirs[name])
            for name, value in ours.items()
        )

    def __hash__(self) -> int:
        return hash(type(self))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """All that changes is in the state, so copies of a network can share their model."""
        return self

    def __getstate__(self) -> Any:
        """Cached properties are left out, so that a model has the same digest after it has run."""
        state = super().__getstate__()
        if isinstance(state, dict):
            return attributes_of(self) or None
        return state


def defines(model: Dynamics, method: str) -> bool:
    """Whether a model has a method of its own. Those that it leaves out are never called."""
    return getattr(type(model), method, None) is not getattr(Dynamics, method, None)


def class_name(cls: type) -> str:
    """`module:Class`, as results record it. macmem's own models do not name an inner module."""
    module = "macmem" if cls.__module__.startswith("macmem_env.") else cls.__module__
    return f"{module}:{cls.__qualname__}"


def is_made_of_fields(cls: type) -> bool:
    """Whether it is a dataclass whose constructor takes nothing but its fields."""
    if not is_dataclass(cls):
        return False
    names = {field.name for field in fields(cls) if field.init}
    return inspect.signature(cls).parameters.keys() == names


def parameters_of(model: Dynamics) -> dict[str, Any]:
    """The arguments of a dataclass, or else the object's attributes but for cached properties."""
    if is_dataclass(model) and is_made_of_fields(type(model)):
        return {field.name: getattr(model, field.name) for field in fields(model) if field.init}
    return attributes_of(model)


def attributes_of(model: Dynamics) -> dict[str, Any]:
    """The object's own attributes, but for the values of cached properties."""
    return {
        name: value
        for name, value in vars(model).items()
        if not isinstance(getattr(type(model), name, None), cached_property)
    }


def counts_of(model: Dynamics) -> list[str]:
    """The names of the counts that its `advance` must return."""
    names = []
    for ratio in model.metrics.values():
        names += [ratio.numerator, ratio.denominator]
    return [name for name in dict.fromkeys(names) if name != SLOTS]


def count_columns(models: Sequence[Dynamics]) -> dict[tuple[int | None, str], int]:
    """The column of each count in a table of totals, by its model's index and its name.

    The models' counts come in their order, and then that of slots, which belongs to no model.
    """
    counts: list[tuple[int | None, str]] = []
    for index, model in enumerate(models):
        counts += [(index, name) for name in counts_of(model)]
    if any(model.metrics for model in models):
        counts.append((None, SLOTS))
    return {count: column for column, count in enumerate(counts)}


def _cached_property_named(function: Callable[[Any], Any], name: str) -> "cached_property[Any]":
    rebuilt = cached_property(function)
    rebuilt.attrname = name
    return rebuilt


# A frozen model precomputes its tables in cached properties. In Python 3.11 these hold a lock,
# which would keep a class from a script or a notebook from reaching another process.
if sys.version_info < (3, 12):
    copyreg.pickle(cached_property, lambda old: (_cached_property_named, (old.func, old.attrname)))
