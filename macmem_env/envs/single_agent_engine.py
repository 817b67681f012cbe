"""A quicker course for one agent among protocols, under the fields of `coverage.LONE_AGENT`.

It draws the same numbers as the general engine, but keeps only the agent's window. It draws for 64
networks at once, and then plays those together whose slots are alike, so that the processor
foresees their branches. Sets of networks are bits, as sets of users are.
"""

from typing import NamedTuple

import numpy as np

from macmem_env.channel.engine import Engine
from macmem_env.channel.order import WHOLE_SLOT, EngineHooks, make_play_slot
from macmem_env.channel.rules import RNG_STEP, draw_at
from macmem_env.channel.stages import SlotBuffers, age_windows, head_windows, pay_and_report
from macmem_env.channel.state import NOBODY, Batch, NetworkRef, network_at
from macmem_env.runtime.jit import BoundKernel, count_bits, inline, kernel, lowest_bit, prefetch
from macmem_env.runtime.records import Index
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.protocol_table import (
    NONE,
    ONE,
    WORD,
    ProtocolTable,
    UserMachines,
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


class SingleAgentEngine(Engine):
    """A channel that plays all users but the first by itself."""

    def __init__(
        self, scenario: Scenario, n_networks: int, rng: np.random.Generator, table: ProtocolTable
    ) -> None:
        self._program = table
        states, words = (np.tile(one, (n_networks, 1)) for one in (table.starts, table.words))
        thresholds = np.zeros(states.T.shape, np.int64)
        at_hand = np.zeros((2, 64), np.uint64)
        self._detail = _Others(table.steps, states, thresholds, words, *at_hand)
        super().__init__(scenario, n_networks, rng, watched=1)
        self._kernel = BoundKernel(_play)

    def reset(self, chosen: Array) -> None:
        super().reset(chosen)
        others = self._detail
        table = self._program
        others.states[chosen] = table.starts
        others.words[chosen] = table.words
        others.thresholds[:, chosen] = table.steps["threshold"][table.starts, None]


class _Own(NamedTuple):
    io: SlotBuffers
    machines: UserMachines
    sending: np.uint64


@kernel
def _play(batch: Batch, io: SlotBuffers, others: _Others) -> None:
    steps, states, thresholds, words, _, sending = others
    age_windows(io)
    for first in range(NONE, np.uint64(len(states)), WORD):
        for alike in _draw(batch, io, others, first):
            while alike:
                i = lowest_bit(alike)
                alike = alike & (alike - ONE)
                b = first + i
                machines = UserMachines(steps, states[b], thresholds[:, b], words[b], (0,))
                _play_slot(network_at(batch, b), _Own(io, machines, sending[i]), WHOLE_SLOT, True)


@inline
def _draw(batch: Batch, io: SlotBuffers, others: _Others, first: Index) -> tuple[np.uint64, ...]:
    """Find who sends in the networks from `first` on, and sort them by the kind of their slot."""
    streams = others.streams
    sending = others.sending
    count = min(WORD, np.uint64(len(io.actions)) - first)
    stirring = critical = idle = failed = NONE
    for i in range(count):
        network = batch.networks[first + i]
        streams[i] = network.rng_state
        sending[i] = io.actions[first + i, 0]
        stirring |= _several(others.words[first + i, 0].awake) << i
        critical |= np.uint64(network.n_critical) << i
        prefetch(batch.users[(first + i) * np.uint64(network.n_critical)], network.critical_sum)
    for u in range(ONE, np.uint64(len(others.thresholds))):
        for i in range(count):
            sends = draw_at(streams[i] + u * RNG_STEP) < others.thresholds[u, first + i]
            sending[i] |= np.uint64(sends) << u
    for i in range(count):
        idle |= np.uint64(sending[i] == NONE) << i
        failed |= _several(sending[i]) << i
    left = won = ~NONE >> (WORD - count) & ~(idle | failed)
    while left:
        winning = lowest_bit(left)
        left = left & (left - ONE)
        prefetch(batch.users[first + winning], lowest_bit(sending[winning]))
    held = won & ~stirring
    contested = failed & stirring, won & stirring
    return (idle, *contested, failed & ~stirring, held & critical, held & ~critical)


@inline
def _several(users: np.uint64) -> np.uint64:
    return np.uint64(users & (users - ONE) != NONE)


@inline
def _choose(net: NetworkRef, own: _Own, _plain: bool) -> None:
    own.machines.words[0].sending = own.sending
    net.state.rng_state += np.uint64(len(net.users) - 1) * RNG_STEP
    net.channels[0].senders = count_bits(own.sending)
    net.channels[0].decoded = lowest_bit(own.sending)


@inline
def _hear(net: NetworkRef, own: _Own, _plain: bool) -> None:
    channel = net.channels[0]
    noisy = channel.senders > 0
    clear = channel.decoded != NOBODY
    move_on(own.machines, NONE, -np.uint64(noisy), -np.uint64(clear), among(channel.winner, NONE))
    head_windows(net, own.io, 1, True)


@inline
def _measure(net: NetworkRef, own: _Own, plain: bool) -> None:
    pay_and_report(net, own.io, plain)


@inline
def _close(net: NetworkRef, own: _Own, changed: bool, plain: bool) -> None:
    own.io.observations[net.id, 0, TYPE_COLUMN] = net.state.n_critical * (
        net.state.critical_sum == 0
    )
    if changed:
        wake(net, own.machines, plain)


_play_slot = make_play_slot(EngineHooks(_choose, _hear, _measure, _close))
