"""Collecting rollouts from the networks of one task, episode after episode."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from macmem_agents.learner.hyperparameters import Hyperparameters
from macmem_agents.learner.shaping import ShapedRollout, initial_user_stats, shape_rewards
from macmem_agents.learner.tasks import Task
from macmem_env.policies.lstm.model import LSTMPolicy
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.lstm import LSTMSimulator, Rollout
from macmem_env.symbols import Array

_MIN_ROUND_SLOTS = 100  # so that a small network's episodes are long enough too
_EPISODE_LENGTH_RANGE = (0.1, 2)  # factors on the nominal length, drawn uniformly
_ROLLOUTS_PER_BRANCH = 2
_ROLLOUTS_BETWEEN_SKIPS = 4
_WARM_UP_ROLLOUTS = 4  # the first of an episode, whose tallies adapt no shaping


class RolloutBuffer(NamedTuple):
    """What PPO needs of a rollout. The agents are those of all networks.

    An agent makes one binary decision in a slot, whether to transmit. On several channels it makes
    a second, whether to hop.
    """

    codes: Array  # (slots, agents), the encoded observations
    extras: Array  # (slots, agents, extras), the further inputs of the policy
    logits: Array  # (slots, agents, decisions)
    actions: Array  # (slots, agents, decisions), whether each decision was a yes
    ready: Array  # (slots, agents), whether the agent was there with something to send
    rewards: Array  # (slots, agents)
    critic_inputs: Array  # (slots, agents, CRITIC_INPUTS)
    auxiliary_targets: Array  # (slots, agents, AUXILIARY_TARGETS)
    initial_memory: Array  # (agents, 2 * units), the LSTM's state before the first slot

    @property
    def n_agents(self) -> int:
        return len(self.initial_memory)

    def shard(self, index: int, n_shards: int) -> "RolloutBuffer":
        """All slots of one of `n_shards` equal groups of the agents."""
        start = index * self.n_agents // n_shards
        stop = (index + 1) * self.n_agents // n_shards
        *by_slot, initial_memory = self
        shards = [array[:, start:stop] for array in by_slot]
        return RolloutBuffer._make([*shards, initial_memory[start:stop]])

    @classmethod
    def concatenate(cls, buffers: Sequence["RolloutBuffer"]) -> "RolloutBuffer":
        """One buffer with the agents of all."""
        *by_slot, initial_memories = zip(*buffers, strict=True)
        joined = [np.concatenate(arrays, axis=1) for arrays in by_slot]
        return cls._make([*joined, np.concatenate(initial_memories)])


class _Networks(NamedTuple):
    """Networks in mid-episode, with what reward shaping remembers of their users."""

    simulator: LSTMSimulator
    user_stats: Array

    def branch(self) -> "_Networks":
        return _Networks(self.simulator.branch(), self.user_stats.copy())


class Collector:
    """Plays either the short or the long episodes of a task.

    Each episode draws its number of users, and may begin with scrambled memories. Now and then a
    user restarts.

    A *quiet* episode has no critical events, since they stir a network and so hide lock-outs. But
    without them users would learn not to listen. So the rollouts come from short branches off the
    quiet networks, in which events arrive at the usual rate.

    Where N varies, most of a long episode is skipped: it is played without learning, which is many
    times quicker. Otherwise a whole run would meet only a few old networks of each size.
    """

    def __init__(
        self,
        task: Task,
        hyperparameters: Hyperparameters,
        rng: np.random.Generator,
        *,
        n_agents: int,
        short_episodes: bool,
    ) -> None:
        """`n_agents` is about how many agents its networks have together."""
        self._task = task
        self._hyperparameters = hyperparameters
        self._rng = rng
        self._n_agents = n_agents
        self._short_episodes = short_episodes

        # The current episode.
        self._networks: _Networks  # those that rollouts come from
        self._quiet_networks: _Networks | None = None
        self._episode_rollouts = 0
        self._rollouts_done = 0
        self._skip_ratio = 0

        # What the last rollout has to tell the controller.
        self._tallies: Array | None = None
        self._quiet_tallies: Array | None = None
        self._reward_rms = 0.0

    def collect(self, lstm: LSTMPolicy) -> RolloutBuffer:
        """Play the next rollout. Several collectors may do so at the same time."""
        if self._rollouts_done == self._episode_rollouts:
            self._start_episode(lstm)
        num_steps = self._hyperparameters.num_steps

        if self._skip_ratio and self._rollouts_done % _ROLLOUTS_BETWEEN_SKIPS == 0:
            skipped_slots = _ROLLOUTS_BETWEEN_SKIPS * self._skip_ratio * num_steps
            self._skip(self._quiet_networks or self._networks, skipped_slots, lstm)

        self._quiet_tallies = None
        if self._quiet_networks and self._rollouts_done % _ROLLOUTS_PER_BRANCH == 0:
            if self._rollouts_done:  # catch up with the last branch
                branch_slots = _ROLLOUTS_PER_BRANCH * num_steps
                self._quiet_tallies = self._skip(self._quiet_networks, branch_slots, lstm)
            self._networks = self._quiet_networks.branch()

        simulator, user_stats = self._networks
        self._restart_some_users(simulator, num_steps)
        initial_memory = simulator.memory.copy()
        rollout = simulator.record(num_steps, lstm)
        shaped = self._shape(rollout, user_stats)
        self._rollouts_done += 1

        self._tallies = shaped.tallies if self._rollouts_done > _WARM_UP_ROLLOUTS else None
        if not self._task.controller.shapes_rewards:
            self._reward_rms = math.sqrt(np.square(rollout.rewards).mean())
        return _as_buffer(rollout, shaped, initial_memory, simulator.scenario.n_agents, lstm)

    def update_controller(self) -> None:
        """Adapt the shaping to the last rollout. Collectors do so in turn, so that runs repeat."""
        controller = self._task.controller
        if not controller.shapes_rewards:
            controller.observe_reward_rms(self._reward_rms)
        elif self._tallies is not None:
            n_users = self._networks.simulator.scenario.n_users
            self._task.observe_tallies(n_users, self._tallies, self._quiet_tallies)

    def _start_episode(self, lstm: LSTMPolicy) -> None:
        hyperparameters = self._hyperparameters
        rng = self._rng
        scenario = self._task.draw_scenario(rng)
        n_networks = max(round(self._n_agents / scenario.n_agents), 1)
        simulator = LSTMSimulator(lstm, scenario, n_networks, rng)
        self._networks = _Networks(simulator, initial_user_stats(scenario, n_networks))
        self._quiet_networks = None
        self._rollouts_done = 0

        skips = self._task.size_varies and not self._short_episodes and simulator.compiled
        self._skip_ratio = hyperparameters.skip_ratio if skips else 0

        measured_slots = self._task.goal.scenario.round_slots
        if measured_slots and self._short_episodes:  # the metrics are those of a cold start
            self._episode_rollouts = math.ceil(measured_slots / hyperparameters.num_steps)
            return

        if rng.random() < hyperparameters.scramble_probability:
            upset = rng.random() < hyperparameters.upset_probability
            simulator.scramble(scenario.round_length, upset=upset)
        if rng.random() < hyperparameters.quiet_probability:
            simulator.stop_events()
            self._quiet_networks = self._networks
        self._episode_rollouts = self._draw_episode_rollouts(scenario)

    def _draw_episode_rollouts(self, scenario: Scenario) -> int:
        hyperparameters = self._hyperparameters
        if self._short_episodes:
            nominal_slots = hyperparameters.short_episode_rounds * _round_slots(scenario)
        else:
            nominal_slots = hyperparameters.long_episode_rounds * _round_slots(scenario)
        slots = self._rng.uniform(*_EPISODE_LENGTH_RANGE) * nominal_slots
        return math.ceil(slots / hyperparameters.num_steps / (1 + self._skip_ratio))

    def _skip(self, networks: _Networks, slots: int, lstm: LSTMPolicy) -> Array:
        """Play slots that are not learned from, and return their tallies."""
        self._restart_some_users(networks.simulator, slots)
        rollout = networks.simulator.record(slots, lstm)
        return self._shape(rollout, networks.user_stats).tallies

    def _shape(self, rollout: Rollout, user_stats: Array) -> ShapedRollout:
        n_channels = self._task.goal.scenario.n_channels
        return shape_rewards(rollout, user_stats, self._task.controller.params(), n_channels)

    def _restart_some_users(self, simulator: LSTMSimulator, slots: int) -> None:
        """Restart one agent in each network in which a restart falls within the next `slots`."""
        n_networks, n_users = simulator.records.users.shape
        scenario = simulator.scenario
        interval = self._hyperparameters.restart_interval_rounds * _round_slots(scenario)
        is_due = self._rng.random((n_networks, 1)) * interval < slots
        if is_due.any():
            restarting_user = self._rng.integers(scenario.n_agents, size=(n_networks, 1))
            simulator.forget(is_due & (np.arange(n_users) == restarting_user))


def _as_buffer(
    rollout: Rollout, shaped: ShapedRollout, initial_memory: Array, n_agents: int, lstm: LSTMPolicy
) -> RolloutBuffer:
    """Put a rollout into the form that PPO takes. Each network has `n_agents` agents."""

    def by_agent(by_user: Array) -> Array:
        """From (slots, networks, users) to (slots, agents of all networks)."""
        return by_user[..., :n_agents].reshape(len(by_user), -1)

    actions = by_agent(rollout.choices)
    decisions = [actions > 0]
    if lstm.encoding.hops:
        decisions.append(actions != by_agent(rollout.tunings) + 1)

    return RolloutBuffer(
        codes=rollout.codes,
        extras=rollout.extras,
        logits=rollout.logits,
        actions=np.stack(decisions, axis=2),
        ready=by_agent(rollout.ready),
        rewards=shaped.rewards,
        critic_inputs=shaped.critic_inputs,
        auxiliary_targets=shaped.auxiliary_targets,
        initial_memory=initial_memory,
    )


def _round_slots(scenario: Scenario) -> int:
    return max(scenario.round_length, _MIN_ROUND_SLOTS)
