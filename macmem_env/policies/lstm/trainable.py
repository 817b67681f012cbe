"""An LSTM while it learns: all its weights in one vector, and the gradient of that vector."""

import math
from typing import NamedTuple

import numpy as np

from macmem_env.errors import MacMemError
from macmem_env.policies.lstm.encoding import InputEncoding
from macmem_env.policies.lstm.forward import BLOCK_USERS, N_GATES, Head
from macmem_env.policies.lstm.model import LSTMPolicy, layer_from
from macmem_env.policies.lstm.unroll import (
    ActorCriticWeights,
    HeadOutputs,
    SavedActivations,
    SegmentInputs,
    SlotGradients,
    TransposedWeights,
    unroll_backward,
    unroll_forward,
)
from macmem_env.runtime.jit import BoundKernel
from macmem_env.runtime.records import aligned
from macmem_env.runtime.threads import parallel_map, split_evenly
from macmem_env.symbols import Array

_LAYERS = ("gates", "actor", "critic")

# These check no types. Every array that they get is made or checked in this module.
_UNROLL_FORWARD = BoundKernel(unroll_forward)
_UNROLL_BACKWARD = BoundKernel(unroll_backward)


class _BlockBuffers(NamedTuple):
    """The arrays that a thread needs for one block of users. They are kept between passes."""

    saved: SavedActivations
    slot_grads: SlotGradients
    gradient: Array  # this block's share of the gradient of `vector`
    weight_grads: ActorCriticWeights  # views of `gradient`


class _ForwardPass(NamedTuple):
    """What `backward` needs of the last `forward`."""

    weights: ActorCriticWeights
    segment: SegmentInputs
    outputs: HeadOutputs


class TrainableLSTM:
    """An LSTM with an actor's head and a critic's head.

    Args:
        encoding: How observations become inputs.
        units: The size of the LSTM, and of each head's hidden layer.
        n_actor_outputs: The policy's logits come first. Any others predict auxiliary targets.
        n_critic_inputs: The critic reads these in place of the extras, and gives one value.
        threads: How many share a pass. They change no result.

    Attributes:
        vector: All weights, at first 0. They may be changed in place.
    """

    def __init__(
        self,
        encoding: InputEncoding,
        units: int,
        n_actor_outputs: int,
        n_critic_inputs: int,
        threads: int = 1,
    ) -> None:
        self.encoding = encoding
        self._units = units
        self._n_actor_outputs = n_actor_outputs
        self._n_critic_inputs = n_critic_inputs
        self._threads = threads
        self._shapes = self._weight_shapes()
        self._buffers: list[_BlockBuffers] = []
        self._last_forward: _ForwardPass | None = None

        n_weights = sum(math.prod(shape) for shape in self._shapes.values())
        self.vector = np.zeros(n_weights, np.float32)
        self.to_policy()  # refuses a number of units that the kernels cannot take

    def split_weights(self, vector: Array) -> dict[str, Array]:
        """Views of the weight matrices in a vector that is laid out like `self.vector`, by name."""
        matrices = {}
        start = 0
        for name, shape in self._shapes.items():
            stop = start + math.prod(shape)
            matrices[name] = vector[start:stop].reshape(shape)
            start = stop
        return matrices

    def to_policy(self) -> LSTMPolicy:
        """A copy of the policy alone, without the critic and the auxiliary outputs."""
        weights = self._kernel_weights()
        n_logits = self.encoding.n_logits
        tensors = {
            "result.by_hidden": weights.actor.by_hidden[:n_logits],
            "result.by_code": weights.actor.by_code[:, :n_logits],
        }
        for name, matrix in weights.gates._asdict().items():
            tensors[f"gates.{name}"] = matrix
        for name, matrix in weights.actor.hidden._asdict().items():
            tensors[f"hidden.{name}"] = matrix
        return LSTMPolicy(tensors, self.encoding)

    def forward(
        self, codes: Array, extras: Array, critic_inputs: Array, initial_memory: Array
    ) -> HeadOutputs:
        """Unroll the LSTM over a segment. `SegmentInputs` gives the arguments' shapes."""
        segment = self._checked_segment(codes, extras, critic_inputs, initial_memory)
        weights = self._kernel_weights()
        outputs = HeadOutputs(
            actor=np.empty((*codes.shape, self._n_actor_outputs), np.float32),
            critic=np.empty((*codes.shape, 1), np.float32),
        )

        def forward_block(block: tuple[slice, _BlockBuffers]) -> None:
            users, buffers = block
            hidden = buffers.slot_grads.hidden  # which is free until the backward pass
            _UNROLL_FORWARD.call(
                weights, segment, outputs, buffers.saved, hidden, users.start, users.stop
            )

        parallel_map(forward_block, self._blocks(segment), self._threads)
        self._last_forward = _ForwardPass(weights, segment, outputs)
        return outputs

    def backward(self, actor_grads: Array, critic_grads: Array) -> Array:
        """The gradient of `vector`, from the gradients of the last `forward`'s outputs."""
        assert self._last_forward is not None
        weights, segment, outputs = self._last_forward
        output_grads = HeadOutputs(
            actor=_checked_floats(actor_grads, outputs.actor.shape),
            critic=_checked_floats(critic_grads, outputs.critic.shape),
        )
        transposed = TransposedWeights(
            gates=aligned(weights.gates.by_output.T),
            actor=aligned(weights.actor.hidden.by_output.T),
            critic=aligned(weights.critic.hidden.by_output.T),
        )

        def backward_block(block: tuple[slice, _BlockBuffers]) -> Array:
            users, buffers = block
            buffers.gradient[:] = 0
            buffers.slot_grads.outputs[:] = 0
            buffers.slot_grads.cells[:] = 0
            _UNROLL_BACKWARD.call(
                weights,
                transposed,
                segment,
                output_grads,
                buffers.saved,
                buffers.slot_grads,
                buffers.weight_grads,
                users.start,
                users.stop,
            )
            return buffers.gradient

        block_gradients = parallel_map(backward_block, self._blocks(segment), self._threads)
        gradient = np.sum(block_gradients, axis=0)

        # The kernels saw each bias only as a term of every row of `by_code`.
        matrices = self.split_weights(gradient)
        for layer in _LAYERS:
            matrices[f"{layer}.bias"][:] = matrices[f"{layer}.by_code"].sum(axis=0)
        return gradient

    def _weight_shapes(self) -> dict[str, tuple[int, int]]:
        """The shape of each matrix, in the order of `vector`, which checkpoints rely on."""
        units = self._units
        n_codes = self.encoding.n_codes
        shapes = {}

        def add_layer(name: str, *, n_extras: int, width: int) -> None:
            shapes[f"{name}.by_code"] = (n_codes, width)
            shapes[f"{name}.by_extra"] = (n_extras, width)
            shapes[f"{name}.by_output"] = (units, width)
            shapes[f"{name}.bias"] = (1, width)

        def add_outputs(name: str, *, n_outputs: int) -> None:
            shapes[f"{name}.by_hidden"] = (n_outputs, units)
            shapes[f"{name}.direct"] = (n_codes, n_outputs)  # from the code straight to the outputs

        add_layer("gates", n_extras=self.encoding.n_extras, width=N_GATES * units)
        add_layer("actor", n_extras=self.encoding.n_extras, width=units)
        add_layer("critic", n_extras=self._n_critic_inputs, width=units)
        add_outputs("actor", n_outputs=self._n_actor_outputs)
        add_outputs("critic", n_outputs=1)
        return shapes

    def _kernel_weights(self) -> ActorCriticWeights:
        """A copy of the weights, in which each layer's bias is added to every row of `by_code`."""
        matrices = self.split_weights(aligned(self.vector))
        for layer in _LAYERS:
            matrices[f"{layer}.by_code"] += matrices[f"{layer}.bias"]
        return _grouped(matrices)

    def _checked_segment(
        self, codes: Array, extras: Array, critic_inputs: Array, initial_memory: Array
    ) -> SegmentInputs:
        segment = SegmentInputs(
            codes=np.ascontiguousarray(codes, np.uint8),
            extras=_checked_floats(extras, (*codes.shape, self.encoding.n_extras)),
            critic_inputs=_checked_floats(critic_inputs, (*codes.shape, self._n_critic_inputs)),
            initial_memory=_checked_floats(initial_memory, (codes.shape[1], 2 * self._units)),
        )
        if codes.ndim != 2 or segment.codes.max() >= self.encoding.n_codes:
            raise MacMemError(f"codes: expected a table of numbers below {self.encoding.n_codes}")
        return segment

    def _blocks(self, segment: SegmentInputs) -> list[tuple[slice, _BlockBuffers]]:
        """Cut the users into blocks, each with its buffers.

        The number of blocks is even, so that two threads share them equally. It does not depend on
        the threads, since it decides the order in which gradients are added.
        """
        slots, n_users = segment.codes.shape
        n_blocks = 2 * math.ceil(n_users / (2 * BLOCK_USERS))

        self._buffers = [buffers for buffers in self._buffers if len(buffers.saved.gates) == slots]
        while len(self._buffers) < n_blocks:
            self._buffers.append(self._new_buffers(slots))
        return list(zip(split_evenly(n_users, n_blocks), self._buffers, strict=False))

    def _new_buffers(self, slots: int) -> _BlockBuffers:
        gradient = aligned(self.vector)
        return _BlockBuffers(
            saved=SavedActivations.zeros(slots, self._units),
            slot_grads=SlotGradients.zeros(self._units),
            gradient=gradient,
            weight_grads=_grouped(self.split_weights(gradient)),
        )


def _checked_floats(values: Array, shape: tuple[int, ...]) -> Array:
    if values.shape != shape:
        raise MacMemError(f"expected an array of shape {shape}, got {values.shape}")
    return np.ascontiguousarray(values, np.float32)


def _grouped(matrices: dict[str, Array]) -> ActorCriticWeights:
    """The matrices of `split_weights` as the kernels take them, which is without the biases."""

    def head(name: str) -> Head:
        return Head(
            hidden=layer_from(matrices, name),
            by_hidden=matrices[f"{name}.by_hidden"],
            by_code=matrices[f"{name}.direct"],
        )

    return ActorCriticWeights(
        gates=layer_from(matrices, "gates"), actor=head("actor"), critic=head("critic")
    )
