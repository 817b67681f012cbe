"""The LSTM as a torch module.

Its forward and backward passes are compiled, since torch's own LSTM takes several times as long.
"""

import math
from typing import Any

import numpy as np
import torch

from macmem_agents.learner.shaping import AUXILIARY_TARGETS, CRITIC_INPUTS
from macmem_env.policies.lstm.encoding import InputEncoding
from macmem_env.policies.lstm.trainable import TrainableLSTM
from macmem_env.symbols import Array

_MAX_TIME_SCALE = 600  # slots, of the slowest forget gate at the start

# Critical users start out transmitting, or all users would learn to fall silent.
_INITIAL_NORMAL_LOGIT = -2.0
_INITIAL_CRITICAL_LOGIT = 4.0
_INITIAL_HOP_LOGIT = -2.0


class ActorCritic(torch.nn.Module):
    """An LSTM with two heads.

    The actor gives the logit of transmitting, on several channels the logit of a hop, and then a
    logit for each of the `AUXILIARY_TARGETS`. The critic also reads the `CRITIC_INPUTS`, and gives
    a value.

    All weights lie in one `vector`, since torch spends more time on a tensor than on its numbers.
    """

    def __init__(
        self, encoding: InputEncoding, units: int, rng: np.random.Generator, threads: int
    ) -> None:
        super().__init__()
        n_actor_outputs = encoding.n_logits + len(AUXILIARY_TARGETS)
        self.core = TrainableLSTM(encoding, units, n_actor_outputs, len(CRITIC_INPUTS), threads)
        self.vector = torch.nn.Parameter(torch.from_numpy(self.core.vector))  # the same memory
        _initialise(self.core.split_weights(self.core.vector), encoding, units, rng)

    def forward(
        self, codes: Array, extras: Array, critic_inputs: Array, initial_memory: Array
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """The outputs of the actor and the critic, each of shape (slots, agents, outputs).

        The arguments are as in `RolloutBuffer`. Take the gradient before the next call.
        """
        inputs = (codes, extras, critic_inputs, initial_memory)
        return _CompiledPasses.apply(self.vector, self.core, inputs)


class _CompiledPasses(torch.autograd.Function):
    """Makes the compiled LSTM one node of torch's graph."""

    @staticmethod
    def forward(context: Any, _vector: torch.Tensor, core: TrainableLSTM, inputs: Any) -> Any:
        context.core = core
        return tuple(torch.from_numpy(output) for output in core.forward(*inputs))

    @staticmethod
    def backward(context: Any, *output_gradients: torch.Tensor) -> Any:
        gradient = context.core.backward(*(tensor.numpy() for tensor in output_gradients))
        return torch.from_numpy(gradient), None, None  # `core` and `inputs` have no gradients


def _initialise(
    weights: dict[str, Array], encoding: InputEncoding, units: int, rng: np.random.Generator
) -> None:
    """Set the first weights, in place."""
    bounds = {
        "gates.by_code": 0.5,
        "gates.by_extra": 0.3,
        "gates.by_output": units**-0.5,
        "gates.bias": 0,
        "actor.by_code": 0.3,
        "actor.by_extra": 0.3,
        "actor.by_output": units**-0.5,
        "actor.bias": 0,
        "actor.by_hidden": 0.02,
        "actor.direct": 0,
        "critic.by_code": 0.3,
        "critic.by_extra": 0.3,
        "critic.by_output": units**-0.5,
        "critic.bias": 0,
        "critic.by_hidden": 0.1,
        "critic.direct": 0,
    }
    for name, matrix in weights.items():
        matrix[:] = rng.uniform(-bounds[name], bounds[name], matrix.shape)

    # Each unit gets a time scale of its own. The input gates come first, and then the forget gates.
    log_time_scales = rng.uniform(0, math.log(_MAX_TIME_SCALE), units)
    weights["gates.bias"][0, :units] = -log_time_scales / 2
    weights["gates.bias"][0, units : 2 * units] = log_time_scales

    # Codes are sorted by traffic type, with normal traffic first.
    logits = weights["actor.direct"]  # (codes, outputs)
    is_normal = np.arange(len(logits)) * (1 + encoding.levels) < len(logits)
    logits[:, 0] = np.where(is_normal, _INITIAL_NORMAL_LOGIT, _INITIAL_CRITICAL_LOGIT)
    logits[:, 1 : encoding.n_logits] = _INITIAL_HOP_LOGIT
