"""The network as a torch module. Its two passes are compiled, since torch's own LSTM takes several
times as long."""

import math
from typing import Any

import numpy as np
import torch

from macmem_agents.learner.shaping import FORESIGHTS, HINTS
from macmem_env.policies.lstm.reading import InputEncoding
from macmem_env.policies.lstm.trainable import TrainableLSTM
from macmem_env.symbols import Array

_LONGEST_MEMORY = 600  # slots, of the slowest forget gate at the start
_FIRST_LOG_ODDS = -2.0, 4.0  # of normal users and of critical ones, lest all fall silent
_FIRST_HOP_ODDS = -2.0
_REACH = {"by_code": 0.3, "by_extra": 0.3}  # of the first weights, by a part's name or a whole one
_REACH |= {"gates.by_code": 0.5, "actor.by_hidden": 0.02, "critic.by_hidden": 0.1}


class ActorCritic(torch.nn.Module):
    """An LSTM with two heads. The actor gives the log-odds of transmitting, on several channels
    those of a hop, and then those of each of the `FORESIGHTS`. The critic gives a value, and also
    sees the `HINTS`.

    All weights lie in one `vector`, since torch spends more time on a tensor than on its numbers.
    """

    def __init__(
        self, reading: InputEncoding, units: int, rng: np.random.Generator, threads: int
    ) -> None:
        super().__init__()
        self.core = TrainableLSTM(
            reading, units, reading.n_results + len(FORESIGHTS), len(HINTS), threads
        )
        self.vector = torch.nn.Parameter(torch.from_numpy(self.core.vector))  # the same memory
        named = self.core.named(self.core.vector)
        reach = _REACH | {"by_output": units**-0.5}
        for name, view in named.items():
            most = reach.get(name) or reach.get(name.partition(".")[2], 0)
            view[:] = rng.uniform(-most, most, view.shape)
        lasting = rng.uniform(0, math.log(_LONGEST_MEMORY), units)
        named["gates.bias"][0, : 2 * units] = np.concatenate([-lasting / 2, lasting])
        log_odds = named["actor.direct"][:, 0]
        normal = np.arange(len(log_odds)) * (1 + reading.levels) < len(log_odds)
        log_odds[:] = np.where(normal, *_FIRST_LOG_ODDS)
        named["actor.direct"][:, 1 : reading.n_results] = _FIRST_HOP_ODDS

    def forward(self, *seen: Array) -> tuple[torch.Tensor, torch.Tensor]:
        """As `TrainableLSTM.forward`. Take the gradient before the next call."""
        return _Passes.apply(self.vector, self.core, seen)


class _Passes(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, _vector: torch.Tensor, core: TrainableLSTM, seen: Any) -> Any:
        context.core = core
        return tuple(map(torch.from_numpy, core.forward(*seen)))

    @staticmethod
    def backward(context: Any, *slopes: torch.Tensor) -> Any:
        return torch.from_numpy(context.core.backward(*(one.numpy() for one in slopes))), None, None
