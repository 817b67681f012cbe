"""The network along stretches of slots, forwards and backwards, in compiled code.

Arrays are by (slots, users). A critic shares the LSTM, and has a head of its own.
"""

from typing import NamedTuple

import numpy as np

from macmem_env.policies.lstm.forward import (
    BLOCK,
    Head,
    Inputs,
    Layer,
    add_product,
    apply_head,
    apply_layer,
    relu,
    step_lstm,
    tanh,
)
from macmem_env.runtime.jit import inline, kernel, prefetch
from macmem_env.runtime.records import aligned
from macmem_env.runtime.simd import LANES, Lanes, entry, if_above, load, store
from macmem_env.symbols import Array

_LINE = 16  # floats in a line of the cache


class Parts(NamedTuple):
    """The weights, or the gradients by them."""

    gates: Layer
    actor: Head
    critic: Head


class Turned(NamedTuple):
    """Each layer's weights `by_output`, transposed."""

    gates: Array
    actor: Array
    critic: Array


class Seen(NamedTuple):
    codes: Array
    extras: Array
    hints: Array  # the critic's extras
    memory: Array  # before the first slot: (users, 2 * units)


class Results(NamedTuple):
    """Of each head, or the gradients by them."""

    actor: Array
    critic: Array


class Tape(NamedTuple):
    """What the way back needs of the way forward, for one block of users."""

    memory: Array  # with one slot more
    gates: Array

    @classmethod
    def blank(cls, slots: int, units: int) -> "Tape":
        return cls(_blank(slots + 1, BLOCK, 2 * units), _blank(slots, BLOCK, 4 * units))


class Workings(NamedTuple):
    """One slot's values, or the gradients by them."""

    gates: Array
    hidden: Array
    outputs: Array
    cells: Array

    @classmethod
    def blank(cls, units: int) -> "Workings":
        return cls(*(_blank(BLOCK, width) for width in (4 * units, units, units, units)))


def _blank(*shape: int) -> Array:
    return aligned(np.zeros(shape, np.float32))


@kernel
def unroll(
    weights: Parts, seen: Seen, results: Results, tape: Tape, own: Workings, first: int, stop: int
) -> None:
    """For the users from `first` up to `stop`, who are at most a block."""
    for user in range(stop - first):
        for unit in range(0, seen.memory.shape[1], LANES):
            store(tape.memory[0], user, unit, load(seen.memory, first + user, unit))
    for t in range(len(seen.codes)):
        inputs = Inputs(seen.codes[t][first:stop], seen.extras[t][first:stop])
        hints = Inputs(inputs.codes, seen.hints[t][first:stop])
        after = tape.memory[t + 1]
        _fetch(tape, t + 1, 0)
        step_lstm(weights.gates, inputs, tape.memory[t], tape.gates[t], after)
        _fetch(tape, t + 1, 1)
        apply_head(weights.actor, inputs, after, own.hidden, results.actor[t][first:stop])
        _fetch(tape, t + 2, 2)
        apply_head(weights.critic, hints, after, own.hidden, results.critic[t][first:stop])


@kernel
def roll_back(
    weights: Parts,
    turned: Turned,
    seen: Seen,
    slopes: Results,
    tape: Tape,
    own: Workings,
    sums: Parts,
    first: int,
    stop: int,
) -> None:
    """Add the same users' gradients to `sums`. `own` must begin with blank outputs and cells."""
    for t in range(len(seen.codes) - 1, -1, -1):
        inputs = Inputs(seen.codes[t][first:stop], seen.extras[t][first:stop])
        hints = Inputs(inputs.codes, seen.hints[t][first:stop])
        before = tape.memory[t]
        after = tape.memory[t + 1]
        count = stop - first
        _head_back(weights.actor, inputs, after, slopes.actor[t][first:stop], own, sums.actor)
        _fetch(tape, max(t - 1, 0), 0)
        add_product(own.outputs, count, own.hidden, turned.actor)
        _head_back(weights.critic, hints, after, slopes.critic[t][first:stop], own, sums.critic)
        add_product(own.outputs, count, own.hidden, turned.critic)
        _lstm_back(count, before, tape.gates[t], after, own)
        _fetch(tape, max(t - 1, 0), 1)
        _add_gradients(sums.gates, inputs, before, own.gates)
        _fetch(tape, max(t - 1, 0), 2)
        add_product(own.outputs, count, own.gates, turned.gates)


@kernel
def _head_back(
    head: Head, inputs: Inputs, memory: Array, slopes: Array, own: Workings, sums: Head
) -> None:
    """The hidden layer is worked out again, which is quicker than to fetch it from a tape."""
    apply_layer(head.hidden, inputs, memory, own.hidden)
    for user in range(len(slopes)):
        for result in range(len(head.by_hidden)):
            sums.by_code[inputs.codes[user], result] += entry(slopes, user, result)
        for unit in range(0, own.hidden.shape[1], LANES):
            shown = relu(load(own.hidden, user, unit))
            slope = 0.0 * shown
            for result in range(len(head.by_hidden)):
                given = entry(slopes, user, result)
                slope += given * load(head.by_hidden, result, unit)
                _add(sums.by_hidden, result, unit, given * shown)
            store(own.hidden, user, unit, if_above(shown, 0.0, slope, 0.0))
    _add_gradients(sums.hidden, inputs, memory, own.hidden)


@inline
def _lstm_back(count: int, before: Array, gates: Array, after: Array, own: Workings) -> None:
    units = own.cells.shape[1]
    for user in range(count):
        for unit in range(0, units, LANES):
            taken = load(gates, user, unit)
            kept = load(gates, user, units + unit)
            offered = load(gates, user, 2 * units + unit)
            shown = load(gates, user, 3 * units + unit)
            output = load(own.outputs, user, unit)
            squashed = tanh(load(after, user, units + unit))
            old = load(before, user, units + unit)
            cell = load(own.cells, user, unit) + output * shown * (1.0 - squashed * squashed)
            store(own.gates, user, unit, cell * offered * taken * (1.0 - taken))
            store(own.gates, user, units + unit, cell * old * kept * (1.0 - kept))
            store(own.gates, user, 2 * units + unit, cell * taken * (1.0 - offered * offered))
            store(own.gates, user, 3 * units + unit, output * squashed * shown * (1.0 - shown))
            store(own.cells, user, unit, cell * kept)
            store(own.outputs, user, unit, 0.0)


@inline
def _add_gradients(sums: Layer, inputs: Inputs, memory: Array, slopes: Array) -> None:
    count = len(inputs.codes)
    for user in range(count):
        for column in range(0, slopes.shape[1], LANES):
            _add(sums.by_code, inputs.codes[user], column, load(slopes, user, column))
    add_product(sums.by_extra, len(sums.by_extra), inputs.extras.T, slopes[:count])
    add_product(sums.by_output, len(sums.by_output), memory.T, slopes[:count])


@inline
def _fetch(tape: Tape, t: int, third: int) -> None:
    """Have a third of a slot's tape brought into the cache during the next product. A slot past
    the end does no harm."""
    values = tape.memory if third == 2 else tape.gates
    count = tape.memory[0].size
    first = t * count if third == 2 else (2 * t + third) * count
    for index in range(first, first + count, _LINE):
        prefetch(values, index)


@inline
def _add(sums: Array, row: int, column: int, more: Lanes) -> None:
    store(sums, row, column, load(sums, row, column) + more)
