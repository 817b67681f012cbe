"""The forward pass: an LSTM, and a head of one ReLU layer. All arrays hold 32-bit floats.

Each layer sees a user's `code`, which picks a row of weights, its `extras`, and the LSTM's output.
"""

from typing import NamedTuple

import numpy as np

from macmem_env.runtime.jit import inline, kernel
from macmem_env.runtime.records import aligned
from macmem_env.runtime.simd import (
    LANES,
    MANY_REGISTERS,
    Lanes,
    entry,
    if_above,
    load,
    store,
    sum_lanes,
)
from macmem_env.symbols import Array

BLOCK = 32  # users that are worked on together, so that their numbers stay in the nearest cache


class Layer(NamedTuple):
    by_code: Array  # (codes, width)
    by_extra: Array  # (extras, width)
    by_output: Array  # (units, width)


class Head(NamedTuple):
    hidden: Layer
    by_hidden: Array  # (results, width)
    by_code: Array  # (codes, results)


class Weights(NamedTuple):
    gates: Layer  # 4 * units wide: the input gate, forget gate, candidate and output gate
    head: Head  # its results are the log-odds of transmitting and perhaps, given that, of a hop


class Inputs(NamedTuple):
    codes: Array  # (users,)
    extras: Array  # (users, extras)


class Scratch(NamedTuple):
    gates: Array
    hidden: Array

    @classmethod
    def beside(cls, weights: Weights) -> "Scratch":
        widths = (layer.by_code.shape[1] for layer in (weights.gates, weights.head.hidden))
        return cls(*(aligned(np.zeros((BLOCK, width), np.float32)) for width in widths))


@kernel
def advance(weights: Weights, inputs: Inputs, memory: Array, log_odds: Array, own: Scratch) -> None:
    """One slot. A row of `memory` is the LSTM's output, then its cells."""
    for first in range(0, len(memory), BLOCK):
        stop = min(first + BLOCK, len(memory))
        block = Inputs(inputs.codes[first:stop], inputs.extras[first:stop])
        kept = memory[first:stop]
        step_lstm(weights.gates, block, kept, own.gates, kept)
        apply_head(weights.head, block, kept, own.hidden, log_odds[first:stop])


@inline
def step_lstm(layer: Layer, inputs: Inputs, before: Array, gates: Array, after: Array) -> None:
    """`gates` is left with their values. `after` may be `before`."""
    units = len(layer.by_output)
    apply_layer(layer, inputs, before, gates)
    for user in range(len(inputs.codes)):
        for unit in range(0, units, LANES):
            taken = _sigmoid(load(gates, user, unit))
            kept = _sigmoid(load(gates, user, units + unit))
            kept = if_above(1.0, kept, kept, 1.0)  # lest rounding let a cell grow without end
            offered = tanh(load(gates, user, 2 * units + unit))
            store(gates, user, unit, taken)
            store(gates, user, units + unit, kept)
            store(gates, user, 2 * units + unit, offered)
            cell = kept * load(before, user, units + unit) + taken * offered
            store(after, user, units + unit, cell)
    for user in range(len(inputs.codes)):  # apart, so that the processor need not wait for a cell
        for unit in range(0, units, LANES):
            shown = _sigmoid(load(gates, user, 3 * units + unit))
            store(gates, user, 3 * units + unit, shown)
            store(after, user, unit, shown * tanh(load(after, user, units + unit)))


@inline
def apply_head(head: Head, inputs: Inputs, memory: Array, hidden: Array, results: Array) -> None:
    """`hidden` is left with its values before the ReLU."""
    apply_layer(head.hidden, inputs, memory, hidden)
    for user in range(len(inputs.codes)):
        for result in range(len(head.by_hidden)):
            value = entry(head.by_code, inputs.codes[user], result)
            for unit in range(0, hidden.shape[1], LANES):
                value += sum_lanes(
                    relu(load(hidden, user, unit)) * load(head.by_hidden, result, unit)
                )
            results[user, result] = value


@inline
def apply_layer(layer: Layer, inputs: Inputs, memory: Array, out: Array) -> None:
    n_users = len(inputs.codes)
    for user in range(n_users):
        for column in range(0, out.shape[1], LANES):
            store(out, user, column, load(layer.by_code, inputs.codes[user], column))
    if len(layer.by_extra):
        add_product(out, n_users, inputs.extras, layer.by_extra)
    add_product(out, n_users, memory, layer.by_output)


@kernel
def add_product(out: Array, n_rows: int, left: Array, right: Array) -> None:
    """Add `left @ right` to the first rows of `out`. It reads as much of `left` as that takes.

    Four rows are summed at a time, or two where four would not fit the registers: the compiler
    then drops the sums that are not stored. Where fewer rows are left, the last is done again.
    """
    for a in range(0, n_rows, 4 if MANY_REGISTERS else 2):
        b = min(a + 1, n_rows - 1)
        c = min(a + 2, n_rows - 1)
        d = min(a + 3, n_rows - 1)
        for column in range(0, right.shape[1], LANES):
            sum_a = load(out, a, column)
            sum_b = load(out, b, column)
            sum_c = load(out, c, column)
            sum_d = load(out, d, column)
            for inner in range(len(right)):
                factor = load(right, inner, column)
                sum_a += entry(left, a, inner) * factor
                sum_b += entry(left, b, inner) * factor
                sum_c += entry(left, c, inner) * factor
                sum_d += entry(left, d, inner) * factor
            store(out, a, column, sum_a)
            store(out, b, column, sum_b)
            if MANY_REGISTERS:
                store(out, c, column, sum_c)
                store(out, d, column, sum_d)


@inline
def relu(x: Lanes) -> Lanes:
    return if_above(x, 0.0, x, 0.0)


@inline
def tanh(x: Lanes) -> Lanes:
    """A ratio of polynomials, fitted on [-9, 9]. It is within 4e-7."""
    x = if_above(x, -9.0, x, -9.0)
    x = if_above(9.0, x, x, 9.0)
    u = x * x
    top = (((1.3184205e-8 * u + 2.0471815e-5) * u + 3.486581e-3) * u + 0.13373197) * u + 0.9999999
    bottom = (((7.702655e-7 * u + 3.2713838e-4) * u + 2.5841975e-2) * u + 0.46706494) * u + 1.0
    return x * top / bottom


@inline
def _sigmoid(x: Lanes) -> Lanes:
    return 0.5 + 0.5 * tanh(0.5 * x)
