"""The forward pass for one slot: an LSTM, and a head with one ReLU layer.

Evaluation and learning share it. Each layer adds up three terms: the row of weights that a user's
code picks, a product with its extras, and a product with the LSTM's output. `InputEncoding` says
what codes and extras are.

A user's *memory* is the LSTM's state: its output h, followed by its cells c. All arrays but the
codes hold 32-bit floats, and all widths are multiples of `LANES`.
"""

from typing import NamedTuple

import numpy as np

from macmem_env.runtime.jit import inline, kernel
from macmem_env.runtime.records import aligned_zeros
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

BLOCK_USERS = 32  # that are computed together, so that their numbers stay in the nearest cache

# The gates lie side by side in this order. Each has a column for every unit.
INPUT_GATE = 0
FORGET_GATE = 1
CANDIDATE = 2
OUTPUT_GATE = 3
N_GATES = 4

_TANH_RANGE = 9.0  # beyond it, tanh is 1 within the precision of a 32-bit float


class Layer(NamedTuple):
    """The weights of a linear layer. The row that a code picks also serves as the bias."""

    by_code: Array  # (codes, width)
    by_extra: Array  # (extras, width)
    by_output: Array  # (units, width)


class Head(NamedTuple):
    """The weights of a ReLU layer and of a linear one on top of it."""

    hidden: Layer
    by_hidden: Array  # (outputs, hidden width)
    by_code: Array  # (codes, outputs)


class LSTMWeights(NamedTuple):
    """The weights of a policy."""

    gates: Layer  # N_GATES * units wide
    head: Head  # gives the logit of transmitting, and perhaps that of a hop if the user transmits


class LSTMInputs(NamedTuple):
    """The encoded observations of one slot."""

    codes: Array  # (users,), uint8
    extras: Array  # (users, extras)


class Activations(NamedTuple):
    """Buffers for the activations of one block of users."""

    gates: Array  # (BLOCK_USERS, N_GATES * units)
    hidden: Array  # (BLOCK_USERS, hidden width)

    @classmethod
    def for_weights(cls, weights: LSTMWeights) -> "Activations":
        gates_width = weights.gates.by_code.shape[1]
        hidden_width = weights.head.hidden.by_code.shape[1]
        return cls(
            gates=aligned_zeros((BLOCK_USERS, gates_width), np.float32),
            hidden=aligned_zeros((BLOCK_USERS, hidden_width), np.float32),
        )


@kernel
def forward_slot(
    weights: LSTMWeights, inputs: LSTMInputs, memory: Array, logits: Array, activations: Activations
) -> None:
    """Update `memory` (users, 2 * units) in place, and write `logits` (users, logits)."""
    for start in range(0, len(memory), BLOCK_USERS):
        stop = min(start + BLOCK_USERS, len(memory))
        block_inputs = LSTMInputs(inputs.codes[start:stop], inputs.extras[start:stop])
        block_memory = memory[start:stop]
        step_lstm(weights.gates, block_inputs, block_memory, activations.gates, block_memory)
        apply_head(weights.head, block_inputs, block_memory, activations.hidden, logits[start:stop])


@inline
def step_lstm(
    layer: Layer, inputs: LSTMInputs, old_memory: Array, gates: Array, new_memory: Array
) -> None:
    """Write `new_memory`, which may be `old_memory`, and leave the activated gates in `gates`."""
    units = len(layer.by_output)
    n_users = len(inputs.codes)
    apply_layer(layer, inputs, old_memory, gates)

    for user in range(n_users):
        for unit in range(0, units, LANES):
            input_gate = _sigmoid(load(gates, user, INPUT_GATE * units + unit))
            forget_gate = _sigmoid(load(gates, user, FORGET_GATE * units + unit))
            # Rounding can push the gate above 1, which would let a cell grow without end.
            forget_gate = if_above(1.0, forget_gate, forget_gate, 1.0)
            candidate = tanh(load(gates, user, CANDIDATE * units + unit))
            store(gates, user, INPUT_GATE * units + unit, input_gate)
            store(gates, user, FORGET_GATE * units + unit, forget_gate)
            store(gates, user, CANDIDATE * units + unit, candidate)

            old_cell = load(old_memory, user, units + unit)
            store(new_memory, user, units + unit, forget_gate * old_cell + input_gate * candidate)

    # The outputs have a loop of their own, so that the processor need not wait for each cell.
    for user in range(n_users):
        for unit in range(0, units, LANES):
            output_gate = _sigmoid(load(gates, user, OUTPUT_GATE * units + unit))
            store(gates, user, OUTPUT_GATE * units + unit, output_gate)

            cell = load(new_memory, user, units + unit)
            store(new_memory, user, unit, output_gate * tanh(cell))


@inline
def apply_head(
    head: Head, inputs: LSTMInputs, memory: Array, hidden: Array, outputs: Array
) -> None:
    """Write `outputs` (users, outputs), and leave the values before the ReLU in `hidden`."""
    apply_layer(head.hidden, inputs, memory, hidden)
    for user in range(len(inputs.codes)):
        for output in range(len(head.by_hidden)):
            value = entry(head.by_code, inputs.codes[user], output)
            for unit in range(0, hidden.shape[1], LANES):
                activation = relu(load(hidden, user, unit))
                value += sum_lanes(activation * load(head.by_hidden, output, unit))
            outputs[user, output] = value


@inline
def apply_layer(layer: Layer, inputs: LSTMInputs, memory: Array, out: Array) -> None:
    """Set each user's row of `out` to `by_code[code] + extras @ by_extra + h @ by_output`."""
    n_users = len(inputs.codes)
    for user in range(n_users):
        for column in range(0, out.shape[1], LANES):
            store(out, user, column, load(layer.by_code, inputs.codes[user], column))
    if len(layer.by_extra):
        add_product(out, n_users, inputs.extras, layer.by_extra)
    add_product(out, n_users, memory, layer.by_output)


@kernel
def add_product(out: Array, n_rows: int, left: Array, right: Array) -> None:
    """Compute `out[:n_rows] += left[:n_rows, :len(right)] @ right`.

    Four rows are summed at a time, or two where four would not fit the registers: the compiler
    then drops the sums that are not stored. Where fewer rows remain, the last is done again.
    """
    rows_at_a_time = 4 if MANY_REGISTERS else 2
    for row_a in range(0, n_rows, rows_at_a_time):
        row_b = min(row_a + 1, n_rows - 1)
        row_c = min(row_a + 2, n_rows - 1)
        row_d = min(row_a + 3, n_rows - 1)
        for column in range(0, right.shape[1], LANES):
            sum_a = load(out, row_a, column)
            sum_b = load(out, row_b, column)
            sum_c = load(out, row_c, column)
            sum_d = load(out, row_d, column)

            for inner in range(len(right)):
                factor = load(right, inner, column)
                sum_a += entry(left, row_a, inner) * factor
                sum_b += entry(left, row_b, inner) * factor
                sum_c += entry(left, row_c, inner) * factor
                sum_d += entry(left, row_d, inner) * factor

            store(out, row_a, column, sum_a)
            store(out, row_b, column, sum_b)
            if MANY_REGISTERS:
                store(out, row_c, column, sum_c)
                store(out, row_d, column, sum_d)


@inline
def relu(x: Lanes) -> Lanes:
    return if_above(x, 0.0, x, 0.0)


@inline
def tanh(x: Lanes) -> Lanes:
    """A ratio of polynomials that is within 4e-7 of tanh. Each is evaluated by Horner's rule."""
    x = if_above(x, -_TANH_RANGE, x, -_TANH_RANGE)
    x = if_above(_TANH_RANGE, x, x, _TANH_RANGE)
    square = x * x

    numerator = 1.3184205e-8 * square + 2.0471815e-5
    numerator = numerator * square + 3.486581e-3
    numerator = numerator * square + 0.13373197
    numerator = numerator * square + 0.9999999

    denominator = 7.702655e-7 * square + 3.2713838e-4
    denominator = denominator * square + 2.5841975e-2
    denominator = denominator * square + 0.46706494
    denominator = denominator * square + 1.0

    return x * numerator / denominator


@inline
def _sigmoid(x: Lanes) -> Lanes:
    return 0.5 + 0.5 * tanh(0.5 * x)
