"""A recurrent neural network as a policy."""

import copy
import math
from collections.abc import Mapping
from typing import Annotated, Any, Self, TypeGuard

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from macmem_env.errors import MacMemError
from macmem_env.files.validation import Count
from macmem_env.policies.hops import by_action, to_any_other
from macmem_env.policies.lstm.forward import Head, Inputs, Layer, Scratch, Weights, advance
from macmem_env.policies.lstm.reading import InputEncoding
from macmem_env.policies.provenance import StorablePolicy
from macmem_env.runtime.jit import inline, kernel
from macmem_env.runtime.records import aligned
from macmem_env.runtime.simd import LANES
from macmem_env.runtime.threads import parallel_slices
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import TUNING_COLUMN, Array

MAX_UNITS = 512
Units = Annotated[Count, Field(le=MAX_UNITS, multiple_of=LANES)]
_LAYERS = "gates", "hidden"
_LARGEST_WEIGHT = 1e4  # so that no sum can overflow
_WORTH_A_THREAD = 2048  # users


class LSTMPolicy(StorablePolicy):
    """An LSTM with a small head, which every user runs on its own rows.

    On several channels, one whose reading `hops` has three actions: to wait, to send on the tuned
    channel, and to send on another one at random.

    Args:
        tensors: The weights, by their names in a network file.
        reading: What it reads of a row.
        rounding: A probability that is within this of 0 or 1 counts as that.
        name: What rankings call it.
        provenance: How it was made. `"learned": True` marks it as learned.
    """

    _n_channels = 1

    def __init__(
        self,
        tensors: Mapping[str, ArrayLike],
        reading: InputEncoding,
        *,
        rounding: float = 0.0,
        name: str = "network",
        provenance: Mapping[str, Any] | None = None,
    ) -> None:
        if not 0 <= rounding < 0.5:
            raise MacMemError(f"rounding: expected at least 0 and less than 0.5, got {rounding}")
        self._tensors = _checked(tensors, reading)
        self._reading = reading
        super().__init__(name, provenance)
        self.rounding = rounding
        self.feedback = reading.feedback
        self.reads_window = reading.custom is None
        self._fields: dict[str, Any] = {"observe_queue": True} if reading.queue else {}

    @property
    def tensors(self) -> dict[str, Array]:
        return dict(self._tensors)

    @property
    def reading(self) -> InputEncoding:
        return self._reading

    @property
    def units(self) -> int:
        return len(self._tensors["gates.by_output"])

    @property
    def weights(self) -> Weights:
        """As the kernels take them."""
        own = self._tensors
        gates, hidden = (Layer(*(own[f"{x}.{part}"] for part in Layer._fields)) for x in _LAYERS)
        return Weights(gates, Head(hidden, own["result.by_hidden"], own["result.by_code"]))

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some of the constructor's arguments changed."""
        names = ("tensors", "reading", "rounding", "name", "provenance")
        other = copy.copy(self)
        LSTMPolicy.__init__(other, **{name: getattr(self, name) for name in names} | changes)
        other._fields = self._fields
        return other

    def fitted_to(self, scenario: Scenario, trust: bool = False) -> Self:
        """A copy that knows the scenario's observation function, if it reads one."""
        other = copy.copy(self)
        other._fields = self.reading.fields_in(scenario, trust)
        return other

    def for_channels(self, n_channels: int) -> Self:
        """One whose `act` takes the rows of so many channels."""
        if n_channels == self._n_channels:
            return self
        other = copy.copy(self)
        other._n_channels = n_channels
        other._needs_tuning = n_channels > 1 and not self.reads_window
        return other

    def input_fields(self) -> dict[str, Any]:
        return dict(self._fields)

    def initial_state(self, n_rows: int) -> Array:
        return aligned(np.zeros((n_rows, 2 * self.units), np.float32))

    def act(self, inputs: Array, state: Array) -> Array:
        rows = np.asarray(inputs)
        several = self._n_channels > 1
        read = self.reading.inputs(rows[..., :TUNING_COLUMN] if several else rows)
        fits = state.shape == (len(read.codes), 2 * self.units) and state.dtype == np.float32
        if not (fits and state.flags.c_contiguous and state.flags.writeable):
            raise MacMemError(f"{self.name} needs a state from initial_state, for each row")
        weights = self.weights
        chances = np.empty((len(state), self.reading.n_results))

        def work(part: slice) -> None:
            log_odds = np.empty(chances[part].shape, np.float32)
            own = Scratch.beside(weights)
            advance(weights, Inputs(*(one[part] for one in read)), state[part], log_odds, own)
            _to_chances(log_odds.ravel(), float(self.rounding), chances[part].ravel())

        parallel_slices(work, len(state), _WORTH_A_THREAD)
        if not (several and self.reading.hops):
            return chances[:, 0]
        hops = to_any_other(chances[:, 1], self._n_channels)
        return by_action(chances[:, 0], hops, rows[:, TUNING_COLUMN])

    def __repr__(self) -> str:
        return f"NeuralNetwork({self.name!r}, {self.units} units)"


def is_lstm(policy: object) -> TypeGuard[LSTMPolicy]:
    """Whether its weights say all that it does, so that they can be run or stored in its place."""
    return type(policy) is LSTMPolicy and not vars(policy).keys() & {"act", "initial_state"}


@inline
def chance_of(log_odds: float, rounding: float) -> float:
    chance = 1 / (1 + math.exp(min(-log_odds, 700.0)))
    return 0.0 if chance < rounding else 1.0 if chance > 1 - rounding else chance


@kernel
def _to_chances(log_odds: Array, rounding: float, chances: Array) -> None:
    for i in range(len(chances)):
        chances[i] = chance_of(log_odds[i], rounding)


def shapes_of(reading: InputEncoding, units: int, hidden: int) -> dict[str, tuple[int, int]]:
    """Of the tensors."""
    rows = dict(zip(Layer._fields, (reading.n_codes, reading.n_extras, units), strict=True))
    widths = dict(zip(_LAYERS, (4 * units, hidden), strict=True))
    layers = {f"{layer}.{part}": (rows[part], widths[layer]) for layer in widths for part in rows}
    count = reading.n_results
    return layers | {
        "result.by_hidden": (count, hidden),
        "result.by_code": (reading.n_codes, count),
    }


def _checked(tensors: Mapping[str, ArrayLike], reading: InputEncoding) -> dict[str, Array]:
    """Kernels trust the shapes."""
    if odd := sorted(tensors.keys() ^ shapes_of(reading, 0, 0).keys()):
        raise MacMemError(
            f"tensor {odd[0]!r:.60} is {'unknown' if odd[0] in tensors else 'missing'}"
        )
    sizes = np.shape(tensors["hidden.by_output"])
    if len(sizes) != 2 or not all(0 < size <= MAX_UNITS and size % LANES == 0 for size in sizes):
        wanted = f"two multiples of {LANES}, up to {MAX_UNITS}"
        raise MacMemError(f"hidden.by_output: expected a shape of {wanted}, got {sizes}")
    checked = {}
    for name, shape in shapes_of(reading, *sizes).items():
        if (values := np.asarray(tensors[name])).shape != shape:
            raise MacMemError(f"{name}: expected shape {shape}, got {values.shape}")
        if values.dtype.kind != "f" or not (np.abs(values.astype(float)) <= _LARGEST_WEIGHT).all():
            raise MacMemError(f"{name}: expected floats within {_LARGEST_WEIGHT:g} of 0")
        checked[name] = aligned(values.astype(np.float32))
    return checked
