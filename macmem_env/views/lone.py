"""A quicker course for one agent among protocols, under the fields of `coverage.LONE_AGENT`.

It draws the same numbers as the general engine, but keeps only the agent's window and, as the
compiled simulator does, skips users who are not awake.
"""

from typing import NamedTuple

import numpy as np

from macmem_env.channel.core import Channel
from macmem_env.channel.order import ACCOUNT, LISTEN, PREPARE, TRANSMIT, Course, slot_of
from macmem_env.channel.rules import STREAM_STEP, draw_at
from macmem_env.channel.stages import Buffers, age_windows, look_ahead, pay_and_report, tell
from macmem_env.channel.state import NOBODY, Batch, Net, net_of
from macmem_env.runtime.jit import Direct, inline, kernel
from macmem_env.runtime.records import Index
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.program import NONE, ONE, Cast, Program, first_of, move_on, wake
from macmem_env.symbols import TYPE_COLUMN, Array


class LoneChannel(Channel):
    """A channel that plays all users but the first by itself."""

    def __init__(
        self, scenario: Scenario, n_networks: int, rng: np.random.Generator, program: Program
    ) -> None:
        self._program, self._steps = program, program.steps
        self._states = np.tile(program.starts, (n_networks, 1))
        self._words = np.tile(program.words, (n_networks, 1))
        super().__init__(scenario, n_networks, rng, watched=1)
        self._kernel = Direct(_play)

    def reset(self, chosen: Array) -> None:
        super().reset(chosen)
        self._states[chosen], self._words[chosen] = self._program.starts, self._program.words

    def _play(self) -> None:
        self._kernel.call(self.records, self.io, self._steps, self._states, self._words)


class _Own(NamedTuple):
    io: Buffers
    cast: Cast


@kernel
def _play(batch: Batch, io: Buffers, steps: Array, states: Array, words: Array) -> None:
    age_windows(io)
    for b in range(np.uint64(len(states))):
        own = _Own(io, Cast(steps, states[b], words[b]))
        _play_slot(net_of(batch, b), own, TRANSMIT | LISTEN, True)
    for b in range(np.uint64(len(states))):  # apart, so that later winners are known
        look_ahead(batch, b)
        own = _Own(io, Cast(steps, states[b], words[b]))
        _play_slot(net_of(batch, b), own, ACCOUNT | PREPARE, True)


@inline
def _choose(net: Net, own: _Own, _plain: bool) -> tuple[Index, Index]:
    """Each user has its own place in the stream, whether it is awake or not."""
    cast, acts, stream = own.cast, own.io.sent[net.b, 0], net.network.stream
    left, sending, senders = cast.words[0].awake, np.uint64(acts), np.int64(acts)
    while left:
        u, left = first_of(left), left & (left - ONE)
        sends = draw_at(stream + u * STREAM_STEP) < cast.steps[cast.states[u]].threshold
        sending, senders = sending | np.uint64(sends) << u, senders + sends
    cast.words[0].sending = sending
    net.network.stream = stream + np.uint64(len(net.users) - 1) * STREAM_STEP
    return senders, np.int64(first_of(sending))


@inline
def _hear(net: Net, own: _Own, plain: bool) -> None:
    noisy, clear = net.network.senders > 0, net.network.decoded != NOBODY
    move_on(net, own.cast, NONE, -np.uint64(noisy), -np.uint64(clear))
    tell(net, own.io, plain)


@inline
def _measure(net: Net, own: _Own, wait: int, plain: bool) -> None:
    pay_and_report(net, own.io, wait, plain)


@inline
def _close(net: Net, own: _Own, changed: bool, _plain: bool) -> None:
    own.io.rows[net.b, 0, TYPE_COLUMN] = net.network.n_critical * (net.network.critical_sum == 0)
    if changed:
        wake(net, own.cast)


_play_slot = slot_of(Course(_choose, _hear, _measure, _close))
