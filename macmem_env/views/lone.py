"""A quicker course for one agent among protocols, under the fields of `coverage.LONE_AGENT`.

It draws the same numbers as the general engine, but keeps only the agent's window and, as the
compiled simulator does, skips users who are not awake.
"""

from typing import NamedTuple

import numpy as np

from macmem_env.channel.core import Channel
from macmem_env.channel.order import ACCOUNT, LISTEN, PREPARE, TRANSMIT, Course, slot_of
from macmem_env.channel.rules import STREAM_STEP, draw_at
from macmem_env.channel.stages import Buffers, age_windows, head_windows, look_ahead, pay_and_report
from macmem_env.channel.state import NOBODY, Batch, Net, net_of
from macmem_env.runtime.jit import Direct, inline, kernel
from macmem_env.runtime.records import Index
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.program import NONE, ONE, Cast, Program, first_of, move_on, wake
from macmem_env.symbols import TYPE_COLUMN, Array


class _Others(NamedTuple):
    steps: Array
    states: Array  # (networks, users)
    words: Array  # (networks, 1)


class LoneChannel(Channel):
    """A channel that plays all users but the first by itself."""

    def __init__(
        self, scenario: Scenario, n_networks: int, rng: np.random.Generator, program: Program
    ) -> None:
        self._program, starts = program, (program.starts, program.words)
        self._detail = _Others(program.steps, *(np.tile(one, (n_networks, 1)) for one in starts))
        super().__init__(scenario, n_networks, rng, watched=1)
        self._kernel = Direct(_play)

    def reset(self, chosen: Array) -> None:
        super().reset(chosen)
        others, program = self._detail, self._program
        others.states[chosen], others.words[chosen] = program.starts, program.words


class _Own(NamedTuple):
    io: Buffers
    cast: Cast


@kernel
def _play(batch: Batch, io: Buffers, others: _Others) -> None:
    steps, states, words = others
    age_windows(io)
    for b in range(np.uint64(len(states))):
        own = _Own(io, Cast(steps, states[b], words[b], (0,)))
        _play_slot(net_of(batch, b), own, TRANSMIT | LISTEN, True)
    for b in range(np.uint64(len(states))):  # apart, so that later winners are known
        look_ahead(batch, b)
        own = _Own(io, Cast(steps, states[b], words[b], (0,)))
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
def _hear(net: Net, own: _Own, _plain: bool) -> None:
    noisy, clear = net.network.senders > 0, net.network.decoded != NOBODY
    move_on(net, own.cast, NONE, -np.uint64(noisy), -np.uint64(clear))
    head_windows(net, own.io, 1, clear)


@inline
def _measure(net: Net, own: _Own, wait: int, plain: bool) -> None:
    pay_and_report(net, own.io, wait, plain)


@inline
def _close(net: Net, own: _Own, changed: bool, plain: bool) -> None:
    own.io.rows[net.b, 0, TYPE_COLUMN] = net.network.n_critical * (net.network.critical_sum == 0)
    if changed:
        wake(net, own.cast, plain)


_play_slot = slot_of(Course(_choose, _hear, _measure, _close))
