"""The LSTM unrolled over a segment of slots: its forward pass, and backpropagation through time.

An actor and a critic share the LSTM, and each has a head of its own. A call of either kernel works
on one block of users.
"""

from typing import NamedTuple

import numpy as np

from macmem_env.policies.lstm.forward import (
    BLOCK_USERS,
    CANDIDATE,
    FORGET_GATE,
    INPUT_GATE,
    N_GATES,
    OUTPUT_GATE,
    Head,
    Layer,
    LSTMInputs,
    add_product,
    apply_head,
    apply_layer,
    relu,
    step_lstm,
    tanh,
)
from macmem_env.runtime.jit import inline, kernel, prefetch
from macmem_env.runtime.records import aligned_zeros
from macmem_env.runtime.simd import LANES, Lanes, entry, if_above, load, store
from macmem_env.symbols import Array

_FLOATS_PER_CACHE_LINE = 16
_FIRST_HALF = 0
_SECOND_HALF = 1


class ActorCriticWeights(NamedTuple):
    """The weights of the LSTM and of both heads, or the gradients with respect to them."""

    gates: Layer
    actor: Head
    critic: Head


class TransposedWeights(NamedTuple):
    """Each layer's `by_output`, transposed to (width, units) for the backward pass."""

    gates: Array
    actor: Array
    critic: Array


class SegmentInputs(NamedTuple):
    """All that the LSTM and its heads read in a segment."""

    codes: Array  # (slots, users)
    extras: Array  # (slots, users, extras)
    critic_inputs: Array  # (slots, users, critic inputs): the critic's head reads them as extras
    initial_memory: Array  # (users, 2 * units)


class HeadOutputs(NamedTuple):
    """The outputs of both heads, or the gradients with respect to them."""

    actor: Array  # (slots, users, actor outputs)
    critic: Array  # (slots, users, 1)


class SavedActivations(NamedTuple):
    """What the forward pass of one block saves for its backward pass."""

    memory: Array  # (slots + 1, BLOCK_USERS, 2 * units): before each slot, and after the last
    gates: Array  # (slots, BLOCK_USERS, N_GATES * units)

    @classmethod
    def zeros(cls, slots: int, units: int) -> "SavedActivations":
        return cls(
            memory=aligned_zeros((slots + 1, BLOCK_USERS, 2 * units), np.float32),
            gates=aligned_zeros((slots, BLOCK_USERS, N_GATES * units), np.float32),
        )


class SlotGradients(NamedTuple):
    """Buffers for the gradients with respect to one slot's activations, for one block."""

    gates: Array  # (BLOCK_USERS, N_GATES * units), before their sigmoid or tanh
    hidden: Array  # (BLOCK_USERS, units): of one head, before its ReLU
    outputs: Array  # (BLOCK_USERS, units): of the LSTM, h
    cells: Array  # (BLOCK_USERS, units)

    @classmethod
    def zeros(cls, units: int) -> "SlotGradients":
        return cls(
            gates=aligned_zeros((BLOCK_USERS, N_GATES * units), np.float32),
            hidden=aligned_zeros((BLOCK_USERS, units), np.float32),
            outputs=aligned_zeros((BLOCK_USERS, units), np.float32),
            cells=aligned_zeros((BLOCK_USERS, units), np.float32),
        )


@kernel
def unroll_forward(
    weights: ActorCriticWeights,
    segment: SegmentInputs,
    outputs: HeadOutputs,
    saved: SavedActivations,
    hidden: Array,
    start: int,
    stop: int,
) -> None:
    """Write the `outputs` of users `start` to `stop`, and fill `saved`. `hidden` is a buffer."""
    for user in range(stop - start):
        for unit in range(0, segment.initial_memory.shape[1], LANES):
            store(saved.memory[0], user, unit, load(segment.initial_memory, start + user, unit))

    for t in range(len(segment.codes)):
        inputs = LSTMInputs(segment.codes[t][start:stop], segment.extras[t][start:stop])
        critic_inputs = LSTMInputs(inputs.codes, segment.critic_inputs[t][start:stop])
        new_memory = saved.memory[t + 1]

        # What the next slot will write is fetched in thirds, each during a matrix product.
        _prefetch_gates(saved, t + 1, _FIRST_HALF)
        step_lstm(weights.gates, inputs, saved.memory[t], saved.gates[t], new_memory)
        _prefetch_gates(saved, t + 1, _SECOND_HALF)
        apply_head(weights.actor, inputs, new_memory, hidden, outputs.actor[t][start:stop])
        _prefetch_memory(saved, t + 2)
        apply_head(weights.critic, critic_inputs, new_memory, hidden, outputs.critic[t][start:stop])


@kernel
def unroll_backward(
    weights: ActorCriticWeights,
    transposed: TransposedWeights,
    segment: SegmentInputs,
    output_grads: HeadOutputs,
    saved: SavedActivations,
    grads: SlotGradients,
    weight_grads: ActorCriticWeights,
    start: int,
    stop: int,
) -> None:
    """Add the gradients from users `start` to `stop` to `weight_grads`.

    `grads.outputs` and `grads.cells` carry the gradients from each slot to the one before it, and
    must begin at 0.
    """
    n_users = stop - start
    for t in range(len(segment.codes) - 1, -1, -1):
        inputs = LSTMInputs(segment.codes[t][start:stop], segment.extras[t][start:stop])
        critic_inputs = LSTMInputs(inputs.codes, segment.critic_inputs[t][start:stop])
        old_memory = saved.memory[t]
        new_memory = saved.memory[t + 1]
        earlier_slot = max(t - 1, 0)

        actor_grads = output_grads.actor[t][start:stop]
        _head_backward(
            weights.actor, inputs, new_memory, actor_grads, grads.hidden, weight_grads.actor
        )
        _prefetch_gates(saved, earlier_slot, _FIRST_HALF)
        add_product(grads.outputs, n_users, grads.hidden, transposed.actor)

        value_grads = output_grads.critic[t][start:stop]
        _head_backward(
            weights.critic,
            critic_inputs,
            new_memory,
            value_grads,
            grads.hidden,
            weight_grads.critic,
        )
        add_product(grads.outputs, n_users, grads.hidden, transposed.critic)

        _lstm_backward(n_users, old_memory, saved.gates[t], new_memory, grads)
        _prefetch_gates(saved, earlier_slot, _SECOND_HALF)
        _layer_backward(inputs, old_memory, grads.gates, weight_grads.gates)
        _prefetch_memory(saved, earlier_slot)
        add_product(grads.outputs, n_users, grads.gates, transposed.gates)


@kernel
def _head_backward(
    head: Head,
    inputs: LSTMInputs,
    memory: Array,
    output_grads: Array,
    hidden: Array,
    weight_grads: Head,
) -> None:
    """Add to a head's `weight_grads`, and leave the gradients of its hidden layer in `hidden`.

    The hidden layer is computed again, which is quicker than to save it and fetch it.
    """
    apply_layer(head.hidden, inputs, memory, hidden)
    n_outputs = len(head.by_hidden)

    for user in range(len(output_grads)):
        for output in range(n_outputs):
            weight_grads.by_code[inputs.codes[user], output] += entry(output_grads, user, output)

        for unit in range(0, hidden.shape[1], LANES):
            activation = relu(load(hidden, user, unit))
            activation_grad = 0.0 * activation  # a vector of zeros
            for output in range(n_outputs):
                output_grad = entry(output_grads, user, output)
                activation_grad += output_grad * load(head.by_hidden, output, unit)
                _add_to(weight_grads.by_hidden, output, unit, output_grad * activation)
            store(hidden, user, unit, if_above(activation, 0.0, activation_grad, 0.0))

    _layer_backward(inputs, memory, hidden, weight_grads.hidden)


@inline
def _lstm_backward(
    n_users: int, old_memory: Array, gates: Array, new_memory: Array, grads: SlotGradients
) -> None:
    """Turn the gradients of a slot's outputs and cells into those of its gates and old cells.

    It clears `grads.outputs`, to which those of the old outputs are then added.
    """
    units = grads.cells.shape[1]
    for user in range(n_users):
        for unit in range(0, units, LANES):
            input_gate = load(gates, user, INPUT_GATE * units + unit)
            forget_gate = load(gates, user, FORGET_GATE * units + unit)
            candidate = load(gates, user, CANDIDATE * units + unit)
            output_gate = load(gates, user, OUTPUT_GATE * units + unit)
            output_grad = load(grads.outputs, user, unit)
            tanh_cell = tanh(load(new_memory, user, units + unit))
            old_cell = load(old_memory, user, units + unit)

            cell_grad = load(grads.cells, user, unit)
            cell_grad += output_grad * output_gate * (1.0 - tanh_cell * tanh_cell)

            input_gate_grad = cell_grad * candidate * input_gate * (1.0 - input_gate)
            forget_gate_grad = cell_grad * old_cell * forget_gate * (1.0 - forget_gate)
            candidate_grad = cell_grad * input_gate * (1.0 - candidate * candidate)
            output_gate_grad = output_grad * tanh_cell * output_gate * (1.0 - output_gate)

            store(grads.gates, user, INPUT_GATE * units + unit, input_gate_grad)
            store(grads.gates, user, FORGET_GATE * units + unit, forget_gate_grad)
            store(grads.gates, user, CANDIDATE * units + unit, candidate_grad)
            store(grads.gates, user, OUTPUT_GATE * units + unit, output_gate_grad)
            store(grads.cells, user, unit, cell_grad * forget_gate)
            store(grads.outputs, user, unit, 0.0)


@inline
def _layer_backward(
    inputs: LSTMInputs, memory: Array, output_grads: Array, weight_grads: Layer
) -> None:
    """Add to a linear layer's `weight_grads`, given the gradients of its outputs."""
    n_users = len(inputs.codes)
    for user in range(n_users):
        for column in range(0, output_grads.shape[1], LANES):
            output_grad = load(output_grads, user, column)
            _add_to(weight_grads.by_code, inputs.codes[user], column, output_grad)

    n_extras = len(weight_grads.by_extra)
    units = len(weight_grads.by_output)
    add_product(weight_grads.by_extra, n_extras, inputs.extras.T, output_grads[:n_users])
    add_product(weight_grads.by_output, units, memory.T, output_grads[:n_users])


@inline
def _add_to(array: Array, row: int, column: int, vector: Lanes) -> None:
    store(array, row, column, load(array, row, column) + vector)


@inline
def _prefetch_gates(saved: SavedActivations, t: int, half: int) -> None:
    """Start to load half of slot `t`'s gates into the cache. A slot past the end does no harm."""
    size = saved.gates[0].size // 2
    _prefetch_range(saved.gates, (2 * t + half) * size, size)


@inline
def _prefetch_memory(saved: SavedActivations, t: int) -> None:
    """Start to load the memory before slot `t` into the cache. A slot past the end does no harm."""
    size = saved.memory[0].size
    _prefetch_range(saved.memory, t * size, size)


@inline
def _prefetch_range(array: Array, start: int, size: int) -> None:
    for index in range(start, start + size, _FLOATS_PER_CACHE_LINE):
        prefetch(array, index)
