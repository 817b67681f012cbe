"""The simulator of neural networks, which can also record what a learner needs."""

import copy
from collections import defaultdict
from functools import partial
from threading import Lock
from typing import NamedTuple

import numpy as np

from macmem_env.channel import stages, traffic
from macmem_env.channel.order import WHOLE_SLOT
from macmem_env.channel.rewards import own_reward
from macmem_env.channel.rules import uniform
from macmem_env.channel.stages import SlotBuffers
from macmem_env.channel.state import Batch, NetworkRef, network_at, tuning_of
from macmem_env.errors import MacMemError
from macmem_env.policies.lstm.forward import Inputs, Scratch, Weights, advance
from macmem_env.policies.lstm.model import LSTMPolicy, chance_of
from macmem_env.policies.runner import teams_of, with_observations_for
from macmem_env.runtime.jit import BoundKernel, inline, kernel
from macmem_env.runtime.records import Index
from macmem_env.runtime.threads import parallel_map
from macmem_env.scenarios.coverage import LSTM
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.fairness import read_slots
from macmem_env.simulation.general import GeneralSimulator
from macmem_env.symbols import TYPE_COLUMN, Array

_USERS_IN_A_PART = 96  # which a thread plays for many slots on end
_USER_SLOTS_PER_CALL = 2 * 10**6  # Ctrl-C is noticed between calls
_WORTH_THREADS = 20_000  # user-slots
_FEW_SLOTS = 16  # for which it is not worth making small parts
_ADDING = Lock()


class Rollout(NamedTuple):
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
    io: SlotBuffers
    fairness_counters: Array
    memory: Array
    own_reward_state: Array  # without columns, unless the own reward is paid
    terms: Array
    codes: Array  # of `InputEncoding`
    own: Scratch


class LSTMSimulator(GeneralSimulator):
    """The agents run a neural network. Where `coverage.LSTM` allows, whole stretches are played
    in one compiled call. Each network has its own random stream, so threads change no result.

    Attributes:
        memory: That of the agents, a row for each.
        compiled: Whether whole stretches are played in one call.
    """

    def __init__(
        self,
        network: LSTMPolicy,
        scenario: Scenario,
        count: int,
        rng: np.random.Generator,
        threads: int = 1,
    ) -> None:
        scenario = with_observations_for(scenario, network)
        super().__init__(teams_of(scenario, network), scenario, count, rng)
        self._network = network
        self._threads = threads
        self.compiled = LSTM.covers(scenario) and not network.reading.bounds
        self.memory = self._population.memory_of(0)

    def branch(self) -> "LSTMSimulator":
        """A copy with random numbers of its own, in which events arrive, be they stopped here."""
        other = copy.deepcopy(self, {id(self.scenario): self.scenario})
        other.rng = self.rng.spawn(1)[0]
        engine = other._population.engine
        other.records, other.memory = engine.records, other._population.memory_of(0)
        engine.reseed(other.rng)
        engine.retune(self.scenario)
        return other

    def record(self, slots: int, network: LSTMPolicy) -> Rollout:
        """Play on with the weights of another network of the same shape."""
        if (network.reading, network.units) != (self._network.reading, self._network.units):
            raise MacMemError(f"{network.name} has another shape than {self._network.name}")
        trace = self._blank(slots, len(self.fairness_counters))
        if self.compiled:
            self._play_part(network, slots, slice(0, len(self.fairness_counters)), trace)
        else:
            weights = network.weights
            scratch = Scratch.beside(network.weights)
            for now in map(Rollout._make, zip(*trace, strict=True)):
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
            parallel_map(
                partial(self._play_part, self._network, min(stride, slots - first)), parts, threads
            )

    def _play_part(
        self, network: LSTMPolicy, slots: int, part: slice, trace: Rollout | None = None
    ) -> None:
        engine = self._population.engine
        n_users = self.scenario.n_users
        weights = network.weights
        batch = self.records.part(part)._replace(delays=np.zeros_like(self.records.delays))
        report = np.zeros((len(engine.io.info), len(batch.networks)), engine.io.info.dtype)
        io = SlotBuffers._make([*(one[part] for one in engine.io[:-1]), report])
        memory = self.memory[part.start * n_users : part.stop * n_users]
        paying = engine.own_reward_state[part], engine.own_reward_params
        codes = network.reading.codes
        scratch = Scratch.beside(weights)
        own = _Part(batch, io, self.fairness_counters[part], memory, *paying, codes, scratch)
        trace = trace or self._blank(1, len(batch.networks))
        _PLAY[len(batch.static_channels)].call(own, weights, float(network.rounding), slots, trace)
        with _ADDING:
            self.records.delays[:] += batch.delays

    def _record_slot(
        self, network: LSTMPolicy, weights: Weights, scratch: Scratch, now: Rollout
    ) -> None:
        engine = self._population.engine
        agents = slice(self.scenario.n_agents)
        rows = engine.observe(agents, network.reads_window).reshape(len(self.memory), -1)
        shows_tuning = self.records.static_channels and network.reads_window
        now.codes[:], now.extras[:] = network.reading.inputs(rows[:, :-1] if shows_tuning else rows)
        advance(weights, Inputs(now.codes, now.extras), self.memory, now.log_odds, scratch)
        sent = engine.io.actions
        _choose(self.records, engine.io.observations, float(network.rounding), now, sent)
        self._population.step(first=1)
        self._read.call(self.records, self.fairness_counters, engine.io.info)
        now.actions[:] = sent
        now.winners[:] = self.records.channels["winner"]
        own = engine.user_rewards
        now.rewards[:] = engine.io.rewards[:, None] if own is None else own

    def _blank(self, slots: int, count: int) -> Rollout:
        agents = slots, count * self.scenario.n_agents
        users = slots, count, self.scenario.n_users
        return Rollout(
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
def _play_stretch(
    part: _Part, weights: Weights, rounding: float, slots: int, trace: Rollout
) -> None:
    """A trace that is shorter than `slots` has its last slot written again and again."""
    batch = part.batch
    io = part.io
    rows = io.observations.reshape(-1, io.observations.shape[2])
    for slot in range(slots):
        now = _slot_of(trace, min(slot, len(trace.winners) - 1))
        for i in range(np.uint64(len(rows))):
            kind = np.uint8(rows[i, 0])
            heard = np.uint8(rows[i, 1])
            before = np.uint8(rows[i, 2])
            now.codes[i] = part.codes[kind, heard, before]
        advance(weights, Inputs(now.codes, now.extras), part.memory, now.log_odds, part.own)
        _choose(batch, io.observations, rounding, now, io.actions)
        _copy(io.observations.reshape(-1), io.previous_observations.reshape(-1))
        stages.play(batch, io, WHOLE_SLOT)
        read_slots(batch, part.fairness_counters, io.info)
        _copy(io.actions.reshape(-1), now.actions.reshape(-1))
        for b in range(len(now.winners)):
            now.rewards[b] = io.rewards[b]
            for c in range(now.winners.shape[1]):
                now.winners[b, c] = batch.channels[b, c].winner
        if part.own_reward_state.shape[1]:
            own_reward(
                part.terms, batch, io.actions, io.observations, part.own_reward_state, now.rewards
            )


@inline
def _slot_of(trace: Rollout, t: int) -> Rollout:
    return Rollout(
        trace.codes[t], trace.extras[t], trace.log_odds[t], trace.types[t], trace.ready[t],
        trace.tunings[t], trace.actions[t], trace.rewards[t], trace.winners[t],
    )  # fmt: skip


@kernel
def _choose(batch: Batch, rows: Array, rounding: float, now: Rollout, sent: Array) -> None:
    """Draw the agents' actions, and note how each user stands before the slot."""
    n_agents = len(now.log_odds) // len(sent)
    for b in range(np.uint64(len(sent))):
        net = network_at(batch, b)
        for u in range(len(net.users)):
            now.types[b, u] = rows[b, u, TYPE_COLUMN]
            now.ready[b, u] = traffic.is_ready(net, net.users[u])
            now.tunings[b, u] = tuning_of(net, u)
        for u in range(n_agents):
            log_odds = now.log_odds[np.int64(b) * n_agents + u]
            sent[b, u] = uniform(net.state) < chance_of(log_odds[0], rounding)
            if len(net.static_channels) and sent[b, u]:
                sent[b, u] = 1 + _tuning_for(net, u, log_odds, rounding)


@inline
def _tuning_for(net: NetworkRef, user: Index, log_odds: Array, rounding: float) -> Index:
    """That of a packet: the user's own, or after a hop any other."""
    tuning = np.int64(tuning_of(net, user))
    n_channels = len(net.channels)
    if len(log_odds) > 1 and uniform(net.state) < chance_of(log_odds[1], rounding):
        return (tuning + 1 + int(uniform(net.state) * (n_channels - 1))) % n_channels
    return tuning


@kernel
def _copy(source: Array, target: Array) -> None:
    for i in range(np.uint64(len(source))):
        target[i] = source[i]


# By the channels that the compiler knows of. Every array that they get is made here, by a channel,
# or by a network.
_PLAY: dict[int, BoundKernel] = defaultdict(lambda: BoundKernel(_play_stretch))
