"""The general engine: a batch of networks that can be stepped under any scenario."""

import numpy as np

from macmem_env.channel import counters, order, stages
from macmem_env.channel.batches import make_batch, make_params
from macmem_env.channel.buffers import BY_CHANNEL, SlotBuffers
from macmem_env.channel.custom.hooks import BEFORE_ACCOUNT, BEFORE_LISTEN, BEFORE_TRANSMIT, Hooks
from macmem_env.channel.custom.observer import Observer
from macmem_env.channel.custom.running_model import RunningModel
from macmem_env.channel.own_reward import OwnRewardState, own_reward, own_reward_params
from macmem_env.runtime.jit import BoundKernel, OwnsArrays
from macmem_env.scenarios.inputs import ObservationLayout
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import (
    COLUMNS_PER_SLOT,
    LAST_FEEDBACK_COLUMN,
    N_COUNTERS,
    OBSERVATION_DTYPE,
    TUNING_COLUMN,
    Array,
)


class Engine(OwnsArrays):
    """Plays B networks of one scenario, a slot at a time.

    Write the actions into `io.actions`, call `step`, and then read `observe`, `io.rewards` and
    `io.info`. The arrays of `io` change with the next step, so a caller copies what it hands on.

    Args:
        scenario: The scenario of every network.
        n_networks: B.
        rng: Seeds each network's own generator, and is passed to users' own code.
        n_observed: If not 0, only so many users have actions and observations. It is for a subclass
            whose kernel plays the other users by itself.
        running_model: What runs each `Dynamics`. `check_variant` gives one that checks more.

    Attributes:
        records: The state of the networks.
        io: What goes into a slot and what comes out.
        hooks: The scenario's models and custom functions, with their state.
        user_rewards: (B, N) if the reward differs from user to user, and otherwise None. Then
            `io.rewards` is its mean over the agents.
    """

    def __init__(
        self,
        scenario: Scenario,
        n_networks: int,
        rng: np.random.Generator,
        n_observed: int = 0,
        running_model: type[RunningModel] = RunningModel,
    ) -> None:
        self.scenario = scenario
        self.rng = rng
        self._layout = ObservationLayout(scenario)
        self._plain_layout = ObservationLayout(scenario, plain=True)
        self.records = make_batch(scenario, n_networks, observation_width=self._layout.width)
        self.hooks = Hooks(scenario, n_networks, running_model)
        self.observer = Observer(scenario, self.hooks.functions)

        n_users = n_observed or scenario.n_users
        self._allocate_buffers(n_networks, n_users)
        self._allocate_counters(n_networks, n_users)

        self.user_rewards: Array | None = None
        self._has_own_reward = scenario.reward == "own"
        self.own_reward_params = own_reward_params(scenario)
        n_rewarded = n_users if self._has_own_reward else 0
        self.own_reward_state = OwnRewardState.zeros(n_networks, n_rewarded)
        self._own_reward_kernel = BoundKernel(own_reward)
        self._has_built_in_reward = scenario.reward != "none" and not callable(scenario.reward)

        self._has_modes = scenario.modes > 1
        self._plays_by_stages = self.hooks.has_any()
        self._kernel = BoundKernel(stages.play)

        self.reset(np.ones(n_networks, np.bool_))

    def _allocate_buffers(self, n_networks: int, n_users: int) -> None:
        self._tuning_column = 1 + COLUMNS_PER_SLOT * self.scenario.memory
        width = self._tuning_column
        n_info_rows = BY_CHANNEL
        if self.scenario.n_channels > 1:
            width += 1
            n_info_rows += 2 * self.scenario.n_channels

        # Windows are kept as bytes, so that a large batch stays in the processor's cache.
        self.io = SlotBuffers(
            actions=np.zeros((n_networks, n_users), np.int8),
            previous_windows=np.zeros((n_networks, n_users, width), np.int8),
            windows=np.zeros((n_networks, n_users, width), np.int8),
            rewards=np.zeros(n_networks),
            info=np.zeros((n_info_rows, n_networks), np.int32),
        )
        # The same arrays with the two sets of windows swapped. Steps alternate between the two.
        self._next_io = self.io._replace(
            previous_windows=self.io.windows,
            windows=self.io.previous_windows,
        )

    def _allocate_counters(self, n_networks: int, n_users: int) -> None:
        scenario = self.scenario
        self._counter_caps = np.maximum(self._layout.recall.caps, self._plain_layout.recall.caps)

        # A layout looks for the queue and the tuning behind the counters, even if it shows none.
        encodes_tuning = scenario.n_channels > 1 and self._layout.encoded
        self._has_counters = bool(
            self._counter_caps.any() or scenario.observe_queue or encodes_tuning
        )
        width = N_COUNTERS + len(scenario.queue_sizes) if self._has_counters else 0
        self._counters = np.zeros((n_networks, n_users, width), OBSERVATION_DTYPE)

    def reset(self, chosen: Array) -> None:
        """Put the networks of the mask `chosen` back to an all-idle start."""
        self.records.restart(chosen, self.rng)
        self.io.windows[chosen] = 0
        self._counters[chosen] = 0
        self.own_reward_state[chosen] = 0
        self._write_tunings()
        self.hooks.reset(chosen, self.rng)

    def step(self) -> None:
        """Play one slot in every network."""
        self.io, self._next_io = self._next_io, self.io
        if self._has_modes:
            self.hooks.take_modes(self.io)

        custom_rewards = None
        if self._plays_by_stages:
            custom_rewards = self._play_by_stages()
        else:
            self._play_whole_slot()

        if self._has_counters:
            self._advance_counters()
        if self._has_own_reward:
            self._compute_own_rewards()
        if custom_rewards is not None:
            self._add_rewards(custom_rewards)

    def observe(self, users: slice, plain: bool = False) -> Array:
        """A new array of the observations of some users: (B, users, features).

        Args:
            users: Which users of each network.
            plain: Whether to give plain observations, whatever the scenario's `observation` is,
                and without the entries that its models show.
        """
        layout = self._plain_layout if plain else self._layout
        observations = self.io.windows[:, users].astype(OBSERVATION_DTYPE)
        if self._has_counters:
            history = observations[..., : self._tuning_column]
            tuning = observations[..., self._tuning_column :]
            observations = np.concatenate([history, self._counters[:, users], tuning], axis=2)
        if self._has_counters or layout.encoded:
            observations = layout.observations(observations)
        if self.observer.changes_observations and not plain:
            observations = self.observer.observe(observations, self.hooks.observed_values(users))
        return observations

    def _play_whole_slot(self) -> None:
        self._kernel.call(self.records, self.io, order.WHOLE_SLOT)

    def _advance_counters(self) -> None:
        counters.count_since_success(self._counter_caps, self.io.windows, self._counters)
        if self.scenario.observe_queue:
            _, n_ages = self.scenario.queue_sizes
            counters.observe_queues(self.records, self._counters, n_ages - 1)

    def _compute_own_rewards(self) -> None:
        rewards = np.empty(self.io.actions.shape)
        self._own_reward_kernel.call(
            self.own_reward_params,
            self.records,
            self.io.actions,
            self.io.windows,
            self.own_reward_state,
            rewards,
        )
        self._set_rewards(rewards)

    def _add_rewards(self, rewards: Array) -> None:
        """Add those of users' own code, (B, N) or (B, 1), to any built-in reward."""
        if self._has_own_reward and self.user_rewards is not None:
            rewards = rewards + self.user_rewards
        elif self._has_built_in_reward:
            rewards = rewards + self.io.rewards[:, None]
        self._set_rewards(rewards)

    def _set_rewards(self, rewards: Array) -> None:
        """Take the rewards of a slot, as (B, N), or as (B, 1) if a network has only one."""
        self.io.rewards[:] = rewards[:, : self.scenario.n_agents].mean(axis=1)
        self.user_rewards = rewards if rewards.shape[1] > 1 else None

    def _write_tunings(self) -> None:
        if self.records.is_multichannel:
            self.io.windows[..., TUNING_COLUMN] = self.records.tunings

    def _play_by_stages(self) -> Array | None:
        """Play a slot that stops for users' own code. Returns the rewards of that code, if any."""
        hooks = self.hooks
        records = self.records
        io = self.io
        rng = self.rng
        play = self._kernel.call

        played = 0
        if hooks.has("transmit"):
            play(records, io, BEFORE_TRANSMIT)
            played = BEFORE_TRANSMIT
            hooks.transmit(records, io, rng)
        if hooks.has("deliver"):
            play(records, io, BEFORE_LISTEN & ~played)
            played = BEFORE_LISTEN
            hooks.deliver(records, io, rng)

        play(records, io, BEFORE_ACCOUNT & ~played)
        hooks.feedback(records, io, rng)
        hooks.advance(records, io, rng)
        hooks.duration(records, io, rng)
        rewards = hooks.reward(records, io, rng)
        traffic = hooks.traffic(records, io, rng)

        play(records, io, order.WHOLE_SLOT & ~BEFORE_ACCOUNT)
        if traffic is not None:
            self.admit(*traffic)
        return rewards

    # Changing the networks between two slots

    def admit(self, messages: Array, packets: Array, levels: Array) -> None:
        """Add traffic for the next slot.

        Args:
            messages: (B, N), the length of each user's new critical message, or 0.
            packets: (B, N), each user's new normal packets.
            levels: (B, N), the messages' levels of priority.
        """
        stages.admit(self.records, self.io.windows, messages, packets, levels)

    def start_message_at_random(self) -> None:
        """Give one random user of each network a critical message, from the next slot."""
        stages.start_random_messages(self.records, self.io.windows)

    def forget(self, chosen: Array) -> None:
        """Clear the memory and the tuning of the users in a (B, N) mask. Their traffic stays."""
        self.io.windows[chosen, LAST_FEEDBACK_COLUMN:] = 0
        self._counters[chosen, :N_COUNTERS] = 0
        self.records.randomize_tunings(chosen, self.rng)
        self._write_tunings()
        self.hooks.functions.reset_observation(chosen, self.rng)

    def inject_history(self, actions: Array, feedback: Array) -> None:
        """Let users remember an action and its feedback, both (B, N), without playing a slot."""
        windows = self.io.windows
        windows[..., COLUMNS_PER_SLOT:] = windows[..., :-COLUMNS_PER_SLOT].copy()
        windows[..., LAST_FEEDBACK_COLUMN] = feedback

        transmitted = actions > 0
        self.records.tunings[transmitted] = actions[transmitted] - 1
        self._write_tunings()
        if self._has_counters:
            counters.count_since_success(self._counter_caps, windows, self._counters)

    def keep_networks(self, chosen: Array) -> None:
        """Go on with only the networks of a mask. The scenario must have no custom function."""
        self.records = self.records.select_networks(chosen)
        self._counters = self._counters[chosen]
        self.own_reward_state = self.own_reward_state[chosen]
        self.hooks.keep_networks(chosen)

        windows = self.io.windows[chosen]
        self._allocate_buffers(*windows.shape[:2])
        self.io.windows[:] = windows

    def reseed(self, rng: np.random.Generator) -> None:
        """Go on from the same state with other random numbers."""
        self.rng = rng
        all_networks = np.ones(len(self.io.actions), np.bool_)
        self.records.reseed(all_networks, rng)

    def update_params(self, scenario: Scenario) -> None:
        """Go on under a scenario that differs only in weights or in the episode's length."""
        self.scenario = scenario
        self.own_reward_params = own_reward_params(scenario)
        self.records.params[:] = make_params(scenario)

    def copy_observation_layout(self, other: "Engine") -> None:
        """Give observations of the same form as an engine with another number of users."""
        self._layout = other._layout
        self._plain_layout = other._plain_layout
        self._counter_caps = other._counter_caps
