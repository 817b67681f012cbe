"""A quicker course for one agent among protocols, under the fields of `coverage.LONE_AGENT`.

It draws the same numbers as the general engine, but keeps only the agent's window. It draws for 64
networks at once, and then plays those together whose slots are alike, so that the processor
foresees their branches. Sets of networks are bits, as sets of users are.
"""

from typing import NamedTuple

import numpy as np

from macmem_env.channel.core import Channel
from macmem_env.channel.order import WHOLE_SLOT, Course, slot_of
from macmem_env.channel.rules import STREAM_STEP, draw_at
from macmem_env.channel.stages import Buffers, age_windows, head_windows, pay_and_report
from macmem_env.channel.state import NOBODY, Batch, Net, net_of
from macmem_env.runtime.jit import Direct, count_bits, first_of, inline, kernel, prefetch
from macmem_env.runtime.records import Index
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.program import (
    NONE,
    ONE,
    WORD,
    Cast,
    Program,
    among,
    move_on,
    wake,
)
from macmem_env.symbols import TYPE_COLUMN, Array


class _Others(NamedTuple):
    steps: Array
    states: Array  # (networks, users)
    thresholds: Array  # (users, networks)
    words: Array  # (networks, 1)
    streams: Array  # these two for the 64 networks at hand
    sending: Array


class LoneChannel(Channel):
    """A channel that plays all users but the first by itself."""

    def __init__(
        self, scenario: Scenario, n_networks: int, rng: np.random.Generator, program: Program
    ) -> None:
        self._program = program
        states, words = (np.tile(one, (n_networks, 1)) for one in (program.starts, program.words))
        thresholds = np.zeros(states.T.shape, np.int64)
        at_hand = np.zeros((2, 64), np.uint64)
        self._detail = _Others(program.steps, states, thresholds, words, *at_hand)
        super().__init__(scenario, n_networks, rng, watched=1)
        self._kernel = Direct(_play)

    def reset(self, chosen: Array) -> None:
        super().reset(chosen)
        others = self._detail
        program = self._program
        others.states[chosen] = program.starts
        others.words[chosen] = program.words
        others.thresholds[:, chosen] = program.steps["threshold"][program.starts, None]


class _Own(NamedTuple):
    io: Buffers
    cast: Cast
    sending: np.uint64


@kernel
def _play(batch: Batch, io: Buffers, others: _Others) -> None:
    steps, states, thresholds, words, _, sending = others
    age_windows(io)
    for first in range(NONE, np.uint64(len(states)), WORD):
        for alike in _draw(batch, io, others, first):
            while alike:
                i = first_of(alike)
                alike = alike & (alike - ONE)
                b = first + i
                cast = Cast(steps, states[b], thresholds[:, b], words[b], (0,))
                _play_slot(net_of(batch, b), _Own(io, cast, sending[i]), WHOLE_SLOT, True)


@inline
def _draw(batch: Batch, io: Buffers, others: _Others, first: Index) -> tuple[np.uint64, ...]:
    """Find who sends in the networks from `first` on, and sort them by the kind of their slot."""
    streams = others.streams
    sending = others.sending
    count = min(WORD, np.uint64(len(io.sent)) - first)
    stirring = critical = idle = failed = NONE
    for i in range(count):
        network = batch.networks[first + i]
        streams[i] = network.stream
        sending[i] = io.sent[first + i, 0]
        stirring |= _several(others.words[first + i, 0].awake) << i
        critical |= np.uint64(network.n_critical) << i
        prefetch(batch.users[(first + i) * np.uint64(network.n_critical)], network.critical_sum)
    for u in range(ONE, np.uint64(len(others.thresholds))):
        for i in range(count):
            sends = draw_at(streams[i] + u * STREAM_STEP) < others.thresholds[u, first + i]
            sending[i] |= np.uint64(sends) << u
    for i in range(count):
        idle |= np.uint64(sending[i] == NONE) << i
        failed |= _several(sending[i]) << i
    left = won = ~NONE >> (WORD - count) & ~(idle | failed)
    while left:
        winning = first_of(left)
        left = left & (left - ONE)
        prefetch(batch.users[first + winning], first_of(sending[winning]))
    held = won & ~stirring
    contested = failed & stirring, won & stirring
    return (idle, *contested, failed & ~stirring, held & critical, held & ~critical)


@inline
def _several(users: np.uint64) -> np.uint64:
    return np.uint64(users & (users - ONE) != NONE)


@inline
def _choose(net: Net, own: _Own, _plain: bool) -> None:
    own.cast.words[0].sending = own.sending
    net.network.stream += np.uint64(len(net.users) - 1) * STREAM_STEP
    net.bands[0].senders = count_bits(own.sending)
    net.bands[0].decoded = first_of(own.sending)


@inline
def _hear(net: Net, own: _Own, _plain: bool) -> None:
    band = net.bands[0]
    noisy = band.senders > 0
    clear = band.decoded != NOBODY
    move_on(own.cast, NONE, -np.uint64(noisy), -np.uint64(clear), among(band.winner, NONE))
    head_windows(net, own.io, 1, True)


@inline
def _measure(net: Net, own: _Own, plain: bool) -> None:
    pay_and_report(net, own.io, plain)


@inline
def _close(net: Net, own: _Own, changed: bool, plain: bool) -> None:
    own.io.rows[net.b, 0, TYPE_COLUMN] = net.network.n_critical * (net.network.critical_sum == 0)
    if changed:
        wake(net, own.cast, plain)


_play_slot = slot_of(Course(_choose, _hear, _measure, _close))
