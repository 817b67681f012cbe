"""The network as a torch module, whose two passes run in compiled code on several cores."""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch

from macmem_agents.learner.pay import FORESIGHTS, HINTS
from macmem_agents.learner.unrolling import (
    Parts,
    Results,
    Scratch,
    Seen,
    Tape,
    Turned,
    roll_back,
    unroll,
)
from macmem_env.learning import (
    BLOCK,
    Direct,
    Head,
    Layer,
    NeuralNetwork,
    Reading,
    aligned,
    each,
    shapes_of,
)
from macmem_env.symbols import Array

_LONGEST_MEMORY = 600  # slots, of the slowest forget gate at the start
_FIRST_LOG_ODDS = -2.0, 4.0  # of normal users and of critical ones, lest all fall silent


class _Block(NamedTuple):
    """Room for the work on one block of users."""

    tape: Tape
    scratch: Scratch
    gradient: Array
    views: Parts  # of the gradient


class Model(torch.nn.Module):
    """An LSTM with two heads. The actor gives the log-odds of transmitting and then of each of
    the `FORESIGHTS`. The critic gives a value, and also sees the `HINTS`.

    All weights lie in one `vector`, since torch spends more time on a tensor than on its numbers.
    """

    def __init__(
        self, reading: Reading, units: int, rng: np.random.Generator, threads: int
    ) -> None:
        super().__init__()
        self.reading, self.units, self.threads = reading, units, threads
        codes, extras = reading.n_codes, reading.n_extras
        self._shapes: dict[str, tuple[int, int]] = {}
        layers = {"gates": (extras, 4 * units), "actor": (extras, units)}
        for layer, (seen, width) in (layers | {"critic": (len(HINTS), units)}).items():
            rows = {"by_code": codes, "by_extra": seen, "by_output": units, "bias": 1}
            self._shapes |= {f"{layer}.{part}": (count, width) for part, count in rows.items()}
        for head, results in (("actor", 1 + len(FORESIGHTS)), ("critic", 1)):
            self._shapes[f"{head}.by_hidden"] = results, units
        for head, results in (("actor", 1 + len(FORESIGHTS)), ("critic", 1)):
            self._shapes[f"{head}.direct"] = codes, results
        size = sum(map(math.prod, self._shapes.values()))
        self.vector = torch.nn.Parameter(torch.from_numpy(self._first_weights(size, rng)))
        self._blocks: list[_Block] = []
        self._unroll, self._roll_back = Direct(unroll), Direct(roll_back)

    def forward(self, seen: Seen) -> tuple[torch.Tensor, torch.Tensor]:
        """Each head's results, (slots, users, results). Go back before the next call."""
        return _Passes.apply(self.vector, self, seen)

    def network(self, rounding: float = 0.0) -> NeuralNetwork:
        """The policy alone."""
        gates, (hidden, by_hidden, direct), _ = self.parts()
        names = shapes_of(self.reading, self.units, self.units)
        tensors = zip(names, (*gates, *hidden, by_hidden[:1], direct[:, :1]), strict=True)
        return NeuralNetwork(dict(tensors), self.reading, rounding=rounding)

    def parts(self) -> Parts:
        """A copy of the weights, in which each layer's bias is added to its rows by code."""
        named = self.named(aligned(self.vector.detach().numpy()))
        for layer in Parts._fields:
            named[f"{layer}.by_code"] += named[f"{layer}.bias"]
        return _as_parts(named)

    def named(self, vector: Array) -> dict[str, Array]:
        """Views of the weights in a vector."""
        views, first = {}, 0
        for name, (rows, width) in self._shapes.items():
            views[name] = vector[first : first + rows * width].reshape(rows, width)
            first += rows * width
        return views

    def _first_weights(self, size: int, rng: np.random.Generator) -> Array:
        vector, units = np.zeros(size, np.float32), self.units
        reach = {"gates.by_code": 0.5, "by_code": 0.3, "by_extra": 0.3, "by_output": units**-0.5}
        reach |= {"actor.by_hidden": 0.02, "critic.by_hidden": 0.1}
        for name, view in (named := self.named(vector)).items():
            most = reach.get(name) or reach.get(name.partition(".")[2], 0)
            view[:] = rng.uniform(-most, most, view.shape)
        lasting = rng.uniform(0, math.log(_LONGEST_MEMORY), units)
        named["gates.bias"][0, : 2 * units] = np.concatenate([-lasting / 2, lasting])
        log_odds = named["actor.direct"][:, 0]
        log_odds[:] = _FIRST_LOG_ODDS[1]
        log_odds[: max(len(log_odds) // (1 + self.reading.levels), 1)] = _FIRST_LOG_ODDS[0]
        return vector

    def _spans(self, seen: Seen) -> list[tuple[_Block, tuple[int, int]]]:
        """The users in an even number of blocks, whatever the number of threads."""
        slots, users = seen.codes.shape
        count = 2 * math.ceil(users / (2 * BLOCK))
        self._blocks = [one for one in self._blocks if len(one.tape.gates) == slots]
        while len(self._blocks) < count:
            sums = aligned(np.zeros(len(self.vector), np.float32))
            room = Tape.blank(slots, self.units), Scratch.blank(self.units)
            self._blocks.append(_Block(*room, sums, _as_parts(self.named(sums))))
        ends = pairwise(block * users // count for block in range(count + 1))
        return list(zip(self._blocks, ends, strict=False))

    def results_of(self, weights: Parts, seen: Seen) -> Results:
        heads = (weights.actor, weights.critic)
        results = Results(*(np.empty((*seen.codes.shape, len(h.by_hidden)), "f4") for h in heads))

        def work(span: tuple[_Block, tuple[int, int]]) -> None:
            block, users = span
            self._unroll.call(weights, seen, results, block.tape, block.scratch, *users)

        each(work, self._spans(seen), self.threads)
        return results

    def gradient_of(self, weights: Parts, seen: Seen, slopes: Results) -> Array:
        layers = weights.gates, weights.actor.hidden, weights.critic.hidden
        turned = Turned(*(aligned(layer.by_output.T) for layer in layers))

        def work(span: tuple[_Block, tuple[int, int]]) -> Array:
            (tape, own, vector, sums), users = span
            vector[:] = own.outputs[:] = own.cells[:] = 0
            self._roll_back.call(weights, turned, seen, slopes, tape, own, sums, *users)
            return vector

        gradient = np.sum(each(work, self._spans(seen), self.threads), axis=0)
        named = self.named(gradient)
        for layer in Parts._fields:
            named[f"{layer}.bias"][:] = named[f"{layer}.by_code"].sum(axis=0)
        return gradient


class _Passes(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, _vector: torch.Tensor, model: Model, seen: Seen) -> Any:
        context.kept = model, weights, seen = model, model.parts(), seen
        return tuple(map(torch.from_numpy, model.results_of(weights, seen)))

    @staticmethod
    def backward(context: Any, *given: torch.Tensor) -> Any:
        model, weights, seen = context.kept
        slopes = Results(*(one.contiguous().numpy() for one in given))
        return torch.from_numpy(model.gradient_of(weights, seen, slopes)), None, None


def _as_parts(named: dict[str, Array]) -> Parts:
    gates, actor, critic = (
        Layer(*(named[f"{layer}.{part}"] for part in Layer._fields)) for layer in Parts._fields
    )
    return Parts(
        gates,
        Head(actor, named["actor.by_hidden"], named["actor.direct"]),
        Head(critic, named["critic.by_hidden"], named["critic.direct"]),
    )
