"""A network's weights while it learns, and the gradients by them."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from macmem_env.errors import MacMemError
from macmem_env.policies.lstm import unrolling
from macmem_env.policies.lstm.forward import BLOCK, Head, Layer
from macmem_env.policies.lstm.model import LSTMPolicy
from macmem_env.policies.lstm.reading import InputEncoding
from macmem_env.policies.lstm.unrolling import Parts, Results, Seen, Tape, Turned, Workings
from macmem_env.runtime.jit import BoundKernel
from macmem_env.runtime.records import aligned
from macmem_env.runtime.threads import parallel_map
from macmem_env.symbols import Array

# Every array that they get is made or checked here.
_UNROLL = BoundKernel(unrolling.unroll)
_ROLL_BACK = BoundKernel(unrolling.roll_back)


class _Block(NamedTuple):
    """Room for the work on one block of users."""

    tape: Tape
    scratch: Workings
    gradient: Array
    views: Parts  # of the gradient


class TrainableLSTM:
    """An LSTM under two heads. The actor's first results are those of the network. The critic
    has one result, and reads hints in place of the extras. Threads change no result.

    Attributes:
        vector: All weights, at first 0. They may be changed in place.
    """

    def __init__(
        self, reading: InputEncoding, units: int, n_results: int, n_hints: int, threads: int = 1
    ) -> None:
        self.reading = reading
        self._units = units
        self._threads = threads
        self._shapes: dict[str, tuple[int, int]] = {}
        codes = reading.n_codes
        extras = reading.n_extras
        sizes = (extras, 4 * units), (extras, units), (n_hints, units)
        for layer, (seen, width) in zip(Parts._fields, sizes, strict=True):
            rows = {"by_code": codes, "by_extra": seen, "by_output": units, "bias": 1}
            self._shapes |= {f"{layer}.{part}": (count, width) for part, count in rows.items()}
        for head, count in (("actor", n_results), ("critic", 1)):
            self._shapes |= {f"{head}.by_hidden": (count, units), f"{head}.direct": (codes, count)}
        self.vector = np.zeros(sum(map(math.prod, self._shapes.values())), np.float32)
        self._blocks: list[_Block] = []
        self._last: tuple[Parts, Seen, Results] | None = None
        self.network()  # which refuses a number of units that kernels cannot take

    def named(self, vector: Array) -> dict[str, Array]:
        """Views of the weights in a vector."""
        views = {}
        first = 0
        for name, (rows, width) in self._shapes.items():
            views[name] = vector[first : first + rows * width].reshape(rows, width)
            first += rows * width
        return views

    def network(self) -> LSTMPolicy:
        """The policy alone."""
        gates, actor, _ = self._weights()
        own = slice(self.reading.n_results)
        tensors = {
            "result.by_hidden": actor.by_hidden[own],
            "result.by_code": actor.by_code[:, own],
        }
        for name, layer in (("gates", gates), ("hidden", actor.hidden)):
            tensors |= {f"{name}.{part}": values for part, values in layer._asdict().items()}
        return LSTMPolicy(tensors, self.reading)

    def forward(self, codes: Array, extras: Array, hints: Array, memory: Array) -> Results:
        """Each head's results. All is by (slots, users), but for the `memory` before them."""
        weights = self._weights()
        widths = (len(layer.by_extra) for layer in (weights.gates, weights.critic.hidden))
        shapes = *((*codes.shape, width) for width in widths), (codes.shape[1], 2 * self._units)
        floats = map(_floats, (extras, hints, memory), shapes)
        seen = Seen._make([np.ascontiguousarray(codes, np.uint8), *floats])
        if codes.ndim != 2 or seen.codes.max() >= self.reading.n_codes:
            raise MacMemError(f"codes: expected a table of numbers below {self.reading.n_codes}")
        counts = (len(head.by_hidden) for head in (weights.actor, weights.critic))
        results = Results(*(np.empty((*codes.shape, count), np.float32) for count in counts))

        def work(span: tuple[_Block, tuple[int, int]]) -> None:
            block, users = span
            _UNROLL.call(weights, seen, results, block.tape, block.scratch, *users)

        parallel_map(work, self._spans(seen), self._threads)
        self._last = weights, seen, results
        return results

    def backward(self, *by_results: Array) -> Array:
        """The gradient by `vector`, from those by the results of the last `forward`."""
        assert self._last is not None
        weights, seen, results = self._last
        slopes = Results(*map(_floats, by_results, map(np.shape, results)))
        layers = weights.gates, weights.actor.hidden, weights.critic.hidden
        turned = Turned(*(aligned(layer.by_output.T) for layer in layers))

        def work(span: tuple[_Block, tuple[int, int]]) -> Array:
            (tape, own, gradient, sums), users = span
            gradient[:] = own.outputs[:] = own.cells[:] = 0
            _ROLL_BACK.call(weights, turned, seen, slopes, tape, own, sums, *users)
            return gradient

        named = self.named(
            whole := np.sum(parallel_map(work, self._spans(seen), self._threads), axis=0)
        )
        for layer in Parts._fields:
            named[f"{layer}.bias"][:] = named[f"{layer}.by_code"].sum(axis=0)
        return whole

    def _weights(self) -> Parts:
        """A copy, in which each layer's bias is added to its rows by code."""
        named = self.named(aligned(self.vector))
        for layer in Parts._fields:
            named[f"{layer}.by_code"] += named[f"{layer}.bias"]
        return _as_parts(named)

    def _spans(self, seen: Seen) -> list[tuple[_Block, tuple[int, int]]]:
        """The users in an even number of blocks, whatever the number of threads."""
        slots, users = seen.codes.shape
        count = 2 * math.ceil(users / (2 * BLOCK))
        self._blocks = [one for one in self._blocks if len(one.tape.gates) == slots]
        while len(self._blocks) < count:
            gradient = aligned(self.vector)
            room = Tape.blank(slots, self._units), Workings.blank(self._units)
            self._blocks.append(_Block(*room, gradient, _as_parts(self.named(gradient))))
        ends = pairwise(block * users // count for block in range(count + 1))
        return list(zip(self._blocks, ends, strict=False))


def _floats(values: Array, shape: tuple[int, ...]) -> Array:
    if values.shape != shape:
        raise MacMemError(f"expected an array of shape {shape}, got {values.shape}")
    return np.ascontiguousarray(values, np.float32)


def _as_parts(named: dict[str, Array]) -> Parts:
    gates, actor, critic = (
        Layer(*(named[f"{layer}.{part}"] for part in Layer._fields)) for layer in Parts._fields
    )
    return Parts(
        gates,
        Head(actor, named["actor.by_hidden"], named["actor.direct"]),
        Head(critic, named["critic.by_hidden"], named["critic.direct"]),
    )
