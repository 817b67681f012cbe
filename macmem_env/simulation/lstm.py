"""The simulator of LSTM policies, which can also record the rollouts that a learner needs."""

import copy
import math
from collections import defaultdict
from functools import partial
from threading import Lock
from typing import NamedTuple

import numpy as np

from macmem_env.channel import stages, traffic
from macmem_env.channel.buffers import SlotBuffers
from macmem_env.channel.order import WHOLE_SLOT
from macmem_env.channel.own_reward import own_reward
from macmem_env.channel.rng import uniform
from macmem_env.channel.state import Batch, Kind, NetworkRef, is_multichannel, network_at, tuning_of
from macmem_env.channel.winners import has_won
from macmem_env.errors import MacMemError
from macmem_env.policies.lstm.forward import Activations, LSTMInputs, LSTMWeights, forward_slot
from macmem_env.policies.lstm.model import (
    HOP_LOGIT,
    TRANSMIT_LOGIT,
    LSTMPolicy,
    logit_to_probability,
)
from macmem_env.policies.runner import teams_of, with_observations_for
from macmem_env.runtime.jit import BoundKernel, inline, kernel
from macmem_env.runtime.records import Index
from macmem_env.runtime.threads import parallel_map
from macmem_env.scenarios.coverage import LSTM
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.fairness import read_slots
from macmem_env.simulation.general import GeneralSimulator
from macmem_env.symbols import (
    LAST_FEEDBACK_COLUMN,
    LAST_TYPE_COLUMN,
    TYPE_COLUMN,
    Array,
)

_USERS_PER_SHARD = 96  # few enough to stay in the cache while a thread plays them for many slots
_MAX_SLOTS_FOR_LARGE_SHARDS = 16  # so few slots do not repay the making of many small shards
_MAX_USER_STEPS_PER_CALL = 2 * 10**6  # Ctrl-C is noticed between calls
_MIN_USER_STEPS_FOR_THREADS = 20_000

_DELAYS_LOCK = Lock()  # all shards add to one histogram of delays


class Rollout(NamedTuple):
    """A record of slots that were played. `agents` counts those of all networks together."""

    codes: Array  # (slots, agents)
    extras: Array  # (slots, agents, extras)
    logits: Array  # (slots, agents, logits)
    types: Array  # (slots, networks, users)
    ready: Array  # (slots, networks, users): whether the user was present, with a packet to send
    tunings: Array  # (slots, networks, users): before the slot
    choices: Array  # (slots, networks, users): the action that an agent chose, if it was ready
    actions: Array  # (slots, networks, users): what came of that, since a model may hold it back
    rewards: Array  # (slots, networks, users): as the scenario defines them, without shaping
    won: Array  # (slots, networks, users)


class _Shard(NamedTuple):
    """Some of the networks, with all that a thread needs to play them."""

    batch: Batch
    io: SlotBuffers
    fairness_counters: Array
    memory: Array  # (agents, 2 * units)
    own_reward_state: Array  # without columns, unless the scenario's reward is "own"
    own_reward_params: Array
    code_table: Array  # `InputEncoding.codes`
    activations: Activations


class LSTMSimulator(GeneralSimulator):
    """A simulator whose agents run an LSTM.

    Where `coverage.LSTM` allows, one compiled call plays many slots of a *shard* of the networks.
    Each network has its own random stream, so shards and threads change no result.

    Attributes:
        memory: The LSTM's state for every agent, of shape (agents, 2 * units).
        compiled: Whether one call plays many slots. If not, they are played one by one.
    """

    def __init__(
        self,
        lstm: LSTMPolicy,
        scenario: Scenario,
        n_networks: int,
        rng: np.random.Generator,
        threads: int = 1,
    ) -> None:
        scenario = with_observations_for(scenario, lstm)
        super().__init__(teams_of(scenario, lstm), scenario, n_networks, rng)
        self._lstm = lstm
        self._threads = threads
        self.compiled = LSTM.covers(scenario) and lstm.encoding.n_extras == 0
        self.memory = self._population.memory_of(team=0)

    def branch(self) -> "LSTMSimulator":
        """A copy with its own random numbers. Critical events arrive there even if stopped here."""
        not_copied = {id(self.scenario): self.scenario}
        branch = copy.deepcopy(self, not_copied)
        branch.rng = self.rng.spawn(1)[0]

        engine = branch._population.engine
        branch.records = engine.records
        branch.memory = branch._population.memory_of(team=0)
        engine.reseed(branch.rng)
        engine.update_params(self.scenario)
        return branch

    def record(self, slots: int, lstm: LSTMPolicy) -> Rollout:
        """Play on with the weights of `lstm`, which must have the shape of the first LSTM."""
        if lstm.encoding != self._lstm.encoding or lstm.units != self._lstm.units:
            raise MacMemError(f"{lstm.name} has another shape than {self._lstm.name}")

        n_networks = len(self.records.networks)
        rollout = self._empty_rollout(slots, n_networks)
        if self.compiled:
            self._play_shard(lstm, slots, slice(0, n_networks), rollout)
        else:
            self._play_slot_by_slot(lstm, slots, rollout)
        return rollout

    def _play(self, slots: int) -> None:
        if not self.compiled:
            self._play_slot_by_slot(self._lstm, slots)
            return

        n_networks, n_users = self.records.users.shape
        user_steps = slots * n_networks * n_users
        threads = self._threads if user_steps >= _MIN_USER_STEPS_FOR_THREADS else 1

        if slots <= _MAX_SLOTS_FOR_LARGE_SHARDS:
            shard_size = math.ceil(n_networks / threads)
        else:
            shard_size = max(_USERS_PER_SHARD // n_users, 1)
        shards = [slice(start, start + shard_size) for start in range(0, n_networks, shard_size)]

        slots_per_call = max(_MAX_USER_STEPS_PER_CALL // (shard_size * n_users), 1)
        for played in range(0, slots, slots_per_call):
            play = partial(self._play_shard, self._lstm, min(slots_per_call, slots - played))
            parallel_map(play, shards, threads)

    def _play_shard(
        self, lstm: LSTMPolicy, slots: int, networks: slice, rollout: Rollout | None = None
    ) -> None:
        """Play some of the networks in one compiled call, and fill `rollout` if there is one."""
        weights = lstm.weights
        shard = self._shard(networks, lstm.encoding.codes, Activations.for_weights(weights))
        if rollout is None:  # the kernel still needs room for one slot
            rollout = self._empty_rollout(slots=1, n_networks=len(shard.batch.networks))

        play_slots = _PLAY_SLOTS[shard.batch.kind]
        play_slots.call(shard, weights, float(lstm.rounding), slots, rollout)
        with _DELAYS_LOCK:
            self.records.delays[:] += shard.batch.delays

    def _shard(self, networks: slice, code_table: Array, activations: Activations) -> _Shard:
        """Views of some networks' state. Only their `delays` and `info` are new arrays."""
        engine = self._population.engine
        n_users = self.scenario.n_users
        batch = self.records.select_networks(networks)._replace(
            delays=np.zeros_like(self.records.delays)
        )
        io = SlotBuffers(
            actions=engine.io.actions[networks],
            previous_windows=engine.io.previous_windows[networks],
            windows=engine.io.windows[networks],
            rewards=engine.io.rewards[networks],
            info=np.zeros((len(engine.io.info), len(batch.networks)), engine.io.info.dtype),
        )
        return _Shard(
            batch=batch,
            io=io,
            fairness_counters=self.fairness_counters[networks],
            memory=self.memory[networks.start * n_users : networks.stop * n_users],
            own_reward_state=engine.own_reward_state[networks],
            own_reward_params=engine.own_reward_params,
            code_table=code_table,
            activations=activations,
        )

    def _play_slot_by_slot(
        self, lstm: LSTMPolicy, slots: int, rollout: Rollout | None = None
    ) -> None:
        """Play on the general engine, which takes any scenario, and fill `rollout` if given."""
        engine = self._population.engine
        weights = lstm.weights
        activations = Activations.for_weights(weights)
        rounding = float(lstm.rounding)
        slot = _slot_of(self._empty_rollout(slots=1, n_networks=self.n_networks), t=0)
        draw_actions = BoundKernel(_draw_actions)

        for t in range(slots):
            if rollout is not None:
                slot = _slot_of(rollout, t)
            inputs = lstm.encoding.encode(self._observe_agents(lstm))
            forward_slot(weights, inputs, self.memory, slot.logits, activations)
            draw_actions.call(self.records, engine.io.windows, rounding, slot, engine.io.actions)
            self._population.draw_modes(team=0)
            self._play_slot(first_team=1)  # team 0, the agents, has acted already
            if rollout is not None:
                self._record_slot(slot, inputs)

    def _record_slot(self, slot: Rollout, inputs: LSTMInputs) -> None:
        """Fill in what `_draw_actions` has not, once the slot has been played."""
        engine = self._population.engine
        slot.codes[:] = inputs.codes
        slot.extras[:] = inputs.extras
        slot.actions[:] = engine.io.actions
        slot.won[:] = self.records.succeeded()
        if engine.user_rewards is None:
            slot.rewards[:] = engine.io.rewards[:, None]
        else:
            slot.rewards[:] = engine.user_rewards

    def _observe_agents(self, lstm: LSTMPolicy) -> Array:
        """The agents' observations without their tunings, of shape (agents, columns)."""
        engine = self._population.engine
        agents = slice(self.scenario.n_agents)
        observations = engine.observe(agents, lstm.reads_window).reshape(len(self.memory), -1)
        if self.records.is_multichannel and lstm.encoding.custom is None:
            return np.delete(observations, lstm.encoding.tuning_column, axis=1)
        return observations

    def _empty_rollout(self, slots: int, n_networks: int) -> Rollout:
        encoding = self._lstm.encoding
        by_agent = (slots, n_networks * self.scenario.n_agents)
        by_user = (slots, n_networks, self.scenario.n_users)
        return Rollout(
            codes=np.zeros(by_agent, np.uint8),
            extras=np.zeros((*by_agent, encoding.n_extras), np.float32),
            logits=np.zeros((*by_agent, encoding.n_logits), np.float32),
            types=np.zeros(by_user, np.int8),
            ready=np.zeros(by_user, np.bool_),
            tunings=np.zeros(by_user, np.uint8),
            choices=np.zeros(by_user, np.int8),
            actions=np.zeros(by_user, np.int8),
            rewards=np.zeros(by_user, np.float32),
            won=np.zeros(by_user, np.bool_),
        )


# The kernels below use unsigned indices where that spares the test for negative ones.


@kernel
def _play_slots(
    shard: _Shard, weights: LSTMWeights, rounding: float, slots: int, rollout: Rollout
) -> None:
    """Play and record `slots` slots. A shorter rollout has its last slot overwritten each time."""
    batch = shard.batch
    io = shard.io
    observations = io.windows.reshape(-1, io.windows.shape[2])  # (agents, columns)

    for t in range(slots):
        slot = _slot_of(rollout, min(t, len(rollout.won) - 1))
        for agent in range(np.uint64(len(observations))):
            traffic_type = np.uint8(observations[agent, TYPE_COLUMN])
            last_feedback = np.uint8(observations[agent, LAST_FEEDBACK_COLUMN])
            last_type = np.uint8(observations[agent, LAST_TYPE_COLUMN])
            slot.codes[agent] = shard.code_table[traffic_type, last_feedback, last_type]

        inputs = LSTMInputs(slot.codes, slot.extras)
        forward_slot(weights, inputs, shard.memory, slot.logits, shard.activations)
        _draw_actions(batch, io.windows, rounding, slot, io.actions)

        _copy(io.windows.reshape(-1), io.previous_windows.reshape(-1))
        stages.play(batch, io, WHOLE_SLOT)
        read_slots(batch, shard.fairness_counters, io.info)

        _copy(io.actions.reshape(-1), slot.actions.reshape(-1))
        for network in range(len(slot.won)):
            slot.rewards[network] = io.rewards[network]
        _record_winners(batch, slot.won)

        has_own_reward = shard.own_reward_state.shape[1] > 0
        if has_own_reward:
            own_reward(
                shard.own_reward_params,
                batch,
                io.actions,
                io.windows,
                shard.own_reward_state,
                slot.rewards,
            )


# Each `kind` of a batch needs its own bound kernel, since it stands for other types. They
# check no types: every array that they get is made in this module, by an engine or by an LSTM.
_PLAY_SLOTS: dict[Kind, BoundKernel] = defaultdict(lambda: BoundKernel(_play_slots))


@inline
def _record_winners(batch: Batch, won: Array) -> None:
    for network in range(np.uint64(len(won))):
        net = network_at(batch, network)
        for user in range(np.uint64(len(net.users))):
            won[network, user] = has_won(net, user)


@inline
def _slot_of(rollout: Rollout, t: int) -> Rollout:
    """Views of one slot of a rollout, without the first axis."""
    return Rollout(
        rollout.codes[t],
        rollout.extras[t],
        rollout.logits[t],
        rollout.types[t],
        rollout.ready[t],
        rollout.tunings[t],
        rollout.choices[t],
        rollout.actions[t],
        rollout.rewards[t],
        rollout.won[t],
    )


@kernel
def _draw_actions(
    batch: Batch, observations: Array, rounding: float, slot: Rollout, actions: Array
) -> None:
    """Draw the agents' `actions` from `slot.logits`, and record each user's state before that."""
    n_networks = len(actions)
    n_agents = len(slot.logits) // n_networks

    for network in range(np.uint64(n_networks)):
        net = network_at(batch, network)
        for user in range(len(net.users)):
            slot.types[network, user] = observations[network, user, TYPE_COLUMN]
            slot.ready[network, user] = traffic.is_ready(net, net.users[user])
            slot.tunings[network, user] = tuning_of(net, user)

        for user in range(n_agents):
            logits = slot.logits[np.int64(network) * n_agents + user]
            transmits = uniform(net.state) < logit_to_probability(logits[TRANSMIT_LOGIT], rounding)
            actions[network, user] = transmits
            if is_multichannel(net) and transmits:  # on several channels, the action names one
                actions[network, user] = 1 + _draw_channel(net, user, logits, rounding)
            slot.choices[network, user] = actions[network, user] * slot.ready[network, user]


@inline
def _draw_channel(net: NetworkRef, user: Index, logits: Array, rounding: float) -> Index:
    """The channel of a user's packet: the tuned one, or after a hop any other at random."""
    tuning = np.int64(tuning_of(net, user))
    can_hop = len(logits) > HOP_LOGIT
    if can_hop and uniform(net.state) < logit_to_probability(logits[HOP_LOGIT], rounding):
        n_channels = len(net.channels)
        distance = 1 + int(uniform(net.state) * (n_channels - 1))
        return (tuning + distance) % n_channels
    return tuning


@kernel
def _copy(source: Array, target: Array) -> None:
    """Copy a flat array. Assigning to a slice might allocate, which kernels cannot."""
    for i in range(np.uint64(len(source))):
        target[i] = source[i]
