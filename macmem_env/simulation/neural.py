"""The simulator of neural networks, which can also record what a learner needs."""

import copy
from collections import defaultdict
from functools import partial
from threading import Lock
from typing import NamedTuple

import numpy as np

from macmem_env.channel import stages, traffic
from macmem_env.channel.order import WHOLE_SLOT
from macmem_env.channel.rewards import pay_own
from macmem_env.channel.rules import uniform
from macmem_env.channel.stages import Buffers
from macmem_env.channel.state import Batch, Net, net_of, tuning_of
from macmem_env.errors import MacMemError
from macmem_env.policies.neural.forward import Inputs, Scratch, Weights, advance
from macmem_env.policies.neural.model import NeuralNetwork, chance_of
from macmem_env.policies.runner import teams_of, with_inputs_for
from macmem_env.runtime.jit import Direct, inline, kernel
from macmem_env.runtime.records import Index
from macmem_env.runtime.threads import each
from macmem_env.scenarios.coverage import NEURAL
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.batched import BatchedSimulator
from macmem_env.simulation.gauges import read_slots
from macmem_env.symbols import TYPE_COLUMN, Array

_USERS_IN_A_PART = 96  # which a thread plays for many slots on end
_USER_SLOTS_PER_CALL = 2 * 10**6  # Ctrl-C is noticed between calls
_WORTH_THREADS = 20_000  # user-slots
_FEW_SLOTS = 16  # for which it is not worth making small parts
_ADDING = Lock()


class Trace(NamedTuple):
    """Slots that were played. The first three are by (slots, agents of all networks), the next five
    by (slots, networks, users), and the last by (slots, networks, channels)."""

    codes: Array
    extras: Array
    log_odds: Array  # with an axis for the network's results
    types: Array
    ready: Array  # whether it was there, with something to send
    tunings: Array  # before the slot
    actions: Array
    rewards: Array  # the scenario's own
    winners: Array


class _Part(NamedTuple):
    """Some of the networks, with all that a thread needs to play them."""

    batch: Batch
    io: Buffers
    gauges: Array
    memory: Array
    earnings: Array  # without columns, unless the own reward is paid
    terms: Array
    codes: Array  # of `Reading`
    own: Scratch


class NeuralSimulator(BatchedSimulator):
    """The agents run a neural network. Where `coverage.NEURAL` allows, whole stretches are played
    in one compiled call. Each network has its own random stream, so threads change no result.

    Attributes:
        memory: That of the agents, a row for each.
        compiled: Whether whole stretches are played in one call.
    """

    def __init__(
        self,
        network: NeuralNetwork,
        scenario: Scenario,
        count: int,
        rng: np.random.Generator,
        threads: int = 1,
    ) -> None:
        scenario = with_inputs_for(scenario, network)
        super().__init__(teams_of(scenario, network), scenario, count, rng)
        self._network = network
        self._threads = threads
        self.compiled = NEURAL.covers(scenario) and not network.reading.bounds
        self.memory = self._population.memory_of(0)

    def branch(self) -> "NeuralSimulator":
        """A copy with random numbers of its own, in which events arrive, be they stopped here."""
        other = copy.deepcopy(self, {id(self.scenario): self.scenario})
        other.rng = self.rng.spawn(1)[0]
        channel = other._population.channel
        other.records, other.memory = channel.records, other._population.memory_of(0)
        channel.reseed(other.rng)
        channel.retune(self.scenario)
        return other

    def record(self, slots: int, network: NeuralNetwork) -> Trace:
        """Play on with the weights of another network of the same shape."""
        if (network.reading, network.units) != (self._network.reading, self._network.units):
            raise MacMemError(f"{network.name} has another shape than {self._network.name}")
        trace = self._blank(slots, len(self.gauges))
        if self.compiled:
            self._play_part(network, slots, slice(0, len(self.gauges)), trace)
        else:
            weights = network.weights
            scratch = Scratch.beside(network.weights)
            for now in map(Trace._make, zip(*trace, strict=True)):
                self._record_slot(network, weights, scratch, now)
        return trace

    def _play(self, slots: int) -> None:
        if not self.compiled:
            super()._play(slots)
            return
        count, n_users = self.records.users.shape
        threads = self._threads if slots * count * n_users >= _WORTH_THREADS else 1
        size = max(_USERS_IN_A_PART // n_users, 1) if slots > _FEW_SLOTS else -(-count // threads)
        parts = [slice(first, first + size) for first in range(0, count, size)]
        stride = max(_USER_SLOTS_PER_CALL // (size * n_users), 1)
        for first in range(0, slots, stride):
            each(
                partial(self._play_part, self._network, min(stride, slots - first)), parts, threads
            )

    def _play_part(
        self, network: NeuralNetwork, slots: int, part: slice, trace: Trace | None = None
    ) -> None:
        channel = self._population.channel
        n_users = self.scenario.n_users
        weights = network.weights
        batch = self.records.part(part)._replace(delays=np.zeros_like(self.records.delays))
        report = np.zeros((len(channel.io.report), len(batch.networks)), channel.io.report.dtype)
        io = Buffers._make([*(one[part] for one in channel.io[:-1]), report])
        memory = self.memory[part.start * n_users : part.stop * n_users]
        paying = channel.earnings[part], channel.own_terms
        codes = network.reading.codes
        scratch = Scratch.beside(weights)
        own = _Part(batch, io, self.gauges[part], memory, *paying, codes, scratch)
        trace = trace or self._blank(1, len(batch.networks))
        _PLAY[len(batch.several)].call(own, weights, float(network.rounding), slots, trace)
        with _ADDING:
            self.records.delays[:] += batch.delays

    def _record_slot(
        self, network: NeuralNetwork, weights: Weights, scratch: Scratch, now: Trace
    ) -> None:
        channel = self._population.channel
        agents = slice(self.scenario.n_agents)
        rows = channel.inputs(agents, network.reads_window).reshape(len(self.memory), -1)
        shows_tuning = self.records.several and network.reads_window
        now.codes[:], now.extras[:] = network.reading.inputs(rows[:, :-1] if shows_tuning else rows)
        advance(weights, Inputs(now.codes, now.extras), self.memory, now.log_odds, scratch)
        sent = channel.io.sent
        _choose(self.records, channel.io.rows, float(network.rounding), now, sent)
        self._population.step(first=1)
        self._read.call(self.records, self.gauges, channel.io.report)
        now.actions[:] = sent
        now.winners[:] = self.records.bands["winner"]
        own = channel.user_rewards
        now.rewards[:] = channel.io.rewards[:, None] if own is None else own

    def _blank(self, slots: int, count: int) -> Trace:
        agents = slots, count * self.scenario.n_agents
        users = slots, count, self.scenario.n_users
        return Trace(
            codes=np.zeros(agents, np.uint8),
            extras=np.zeros((*agents, self._network.reading.n_extras), np.float32),
            log_odds=np.zeros((*agents, self._network.reading.n_results), np.float32),
            types=np.zeros(users, np.int8),
            ready=np.zeros(users, np.bool_),
            tunings=np.zeros(users, np.uint8),
            actions=np.zeros(users, np.int8),
            rewards=np.zeros(users, np.float32),
            winners=np.zeros((slots, count, self.scenario.n_channels), np.int32),
        )


@kernel
def _play_stretch(part: _Part, weights: Weights, rounding: float, slots: int, trace: Trace) -> None:
    """A trace that is shorter than `slots` has its last slot written again and again."""
    batch = part.batch
    io = part.io
    rows = io.rows.reshape(-1, io.rows.shape[2])
    for slot in range(slots):
        now = _slot_of(trace, min(slot, len(trace.winners) - 1))
        for i in range(np.uint64(len(rows))):
            kind = np.uint8(rows[i, 0])
            heard = np.uint8(rows[i, 1])
            before = np.uint8(rows[i, 2])
            now.codes[i] = part.codes[kind, heard, before]
        advance(weights, Inputs(now.codes, now.extras), part.memory, now.log_odds, part.own)
        _choose(batch, io.rows, rounding, now, io.sent)
        _copy(io.rows.reshape(-1), io.old_rows.reshape(-1))
        stages.play(batch, io, WHOLE_SLOT)
        read_slots(batch, part.gauges, io.report)
        _copy(io.sent.reshape(-1), now.actions.reshape(-1))
        for b in range(len(now.winners)):
            now.rewards[b] = io.rewards[b]
            for c in range(now.winners.shape[1]):
                now.winners[b, c] = batch.bands[b, c].winner
        if part.earnings.shape[1]:
            pay_own(part.terms, batch, io.sent, io.rows, part.earnings, now.rewards)


@inline
def _slot_of(trace: Trace, t: int) -> Trace:
    return Trace(
        trace.codes[t], trace.extras[t], trace.log_odds[t], trace.types[t], trace.ready[t],
        trace.tunings[t], trace.actions[t], trace.rewards[t], trace.winners[t],
    )  # fmt: skip


@kernel
def _choose(batch: Batch, rows: Array, rounding: float, now: Trace, sent: Array) -> None:
    """Draw the agents' actions, and note how each user stands before the slot."""
    n_agents = len(now.log_odds) // len(sent)
    for b in range(np.uint64(len(sent))):
        net = net_of(batch, b)
        for u in range(len(net.users)):
            now.types[b, u] = rows[b, u, TYPE_COLUMN]
            now.ready[b, u] = traffic.is_ready(net, net.users[u])
            now.tunings[b, u] = tuning_of(net, u)
        for u in range(n_agents):
            log_odds = now.log_odds[np.int64(b) * n_agents + u]
            sent[b, u] = uniform(net.network) < chance_of(log_odds[0], rounding)
            if len(net.several) and sent[b, u]:
                sent[b, u] = 1 + _tuning_for(net, u, log_odds, rounding)


@inline
def _tuning_for(net: Net, user: Index, log_odds: Array, rounding: float) -> Index:
    """That of a packet: the user's own, or after a hop any other."""
    tuning = np.int64(tuning_of(net, user))
    n_channels = len(net.bands)
    if len(log_odds) > 1 and uniform(net.network) < chance_of(log_odds[1], rounding):
        return (tuning + 1 + int(uniform(net.network) * (n_channels - 1))) % n_channels
    return tuning


@kernel
def _copy(source: Array, target: Array) -> None:
    for i in range(np.uint64(len(source))):
        target[i] = source[i]


# By the channels that the compiler knows of. Every array that they get is made here, by a channel,
# or by a network.
_PLAY: dict[int, Direct] = defaultdict(lambda: Direct(_play_stretch))
