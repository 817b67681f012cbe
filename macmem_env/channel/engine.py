"""The general engine: a batch of networks that can be stepped under any scenario."""

from typing import Any

import numpy as np

from macmem_env.channel import counters, order, rewards, stages
from macmem_env.channel.batches import make_batch, make_params
from macmem_env.channel.custom import CustomFunctions, Slot
from macmem_env.channel.stages import SlotBuffers
from macmem_env.runtime.jit import BoundKernel, OwnsArrays
from macmem_env.scenarios.inputs import ObservationLayout
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import (
    LAST_FEEDBACK_COLUMN,
    N_COUNTERS,
    OBSERVATION_DTYPE,
    TUNING_COLUMN,
    TYPE_COLUMN,
    Array,
)


class Engine(OwnsArrays):
    """Put actions in `io.actions`, then call `step`.

    Only the first `watched` users have actions and windows. Every array here is live and changes on
    the next step: views copy what they hand out.
    """

    _detail: Any = order.WHOLE_SLOT  # the last argument of its kernel

    def __init__(
        self, scenario: Scenario, n_networks: int, rng: np.random.Generator, watched: int = 0
    ) -> None:
        self.scenario = scenario
        self.rng = rng
        self._shown = ObservationLayout(scenario)
        self._plain = ObservationLayout(scenario, plain=True)
        self.records = make_batch(scenario, n_networks, self._shown.width)
        self.custom_functions = CustomFunctions(scenario)
        shape = (n_networks, watched or scenario.n_users)
        # Windows are kept as bytes, so that a large batch stays in the processor's cache.
        self._window_end = 1 + 2 * scenario.memory
        several = len(scenario.tuning_sizes)
        rows = np.zeros((*shape, self._window_end + several), np.int8)
        n_reported = stages.BY_CHANNEL + 2 * scenario.n_channels * several
        report = np.zeros((n_reported, n_networks), np.int32)
        self.io = SlotBuffers(
            np.zeros(shape, np.int8), rows.copy(), rows, np.zeros(shape[0]), report
        )
        self._next_io = self.io._replace(
            previous_observations=rows, observations=self.io.previous_observations
        )
        self._caps = np.maximum(self._shown.recall.caps, self._plain.recall.caps)
        needs_full_rows = scenario.observe_queue or (several and self._shown.encoded)
        self._counted = bool(self._caps.any() or needs_full_rows)
        n_counts = (N_COUNTERS + len(scenario.queue_sizes)) * self._counted
        self._counts = np.zeros((*shape, n_counts), OBSERVATION_DTYPE)
        self.user_rewards: Array | None = None  # set by a reward that differs by user
        self._own = scenario.reward == "own"
        self.own_reward_params = rewards.own_reward_params(scenario)
        self.own_reward_state = rewards.OwnRewardState.zeros(n_networks, shape[1] * self._own)
        self._observed = "observation" in self.custom_functions
        self._staged = bool(scenario.functions().keys() - {"observation"})
        plain = self.records.params["plain"][0] and not self._staged
        self._kernel = BoundKernel(stages.play_plain if plain else stages.play)
        self._own_reward = BoundKernel(rewards.own_reward)
        self.reset(np.ones(n_networks, np.bool_))

    def reset(self, chosen: Array) -> None:
        """Put the chosen networks back to an all-idle start."""
        self.records.restart(chosen, self.rng)
        for array in (self.io.observations, self._counts, self.own_reward_state):
            array[chosen] = 0
        self._show_tunings()
        self.custom_functions.reset(
            np.broadcast_to(chosen[:, None], self.records.users.shape), self.rng
        )

    def forget(self, chosen: Array) -> None:
        """Blank the memory and the tuning of the chosen (networks, users). Their traffic stays."""
        self.io.observations[chosen, LAST_FEEDBACK_COLUMN:] = self._counts[chosen, :N_COUNTERS] = 0
        self.records.switch_on(chosen, self.rng)
        self._show_tunings()
        self.custom_functions.reset(chosen, self.rng, "observation")

    def tell(self, actions: Array, heard: Array) -> None:
        """Let each user remember an action and an observation, both (networks, users), without
        playing a slot."""
        rows = self.io.observations
        rows[..., 2:] = rows[..., :-2].copy()
        rows[..., LAST_FEEDBACK_COLUMN] = heard
        self.records.tunings[actions > 0] = actions[actions > 0] - 1
        self._show_tunings()
        if self._counted:
            counters.count_since_success(self._caps, rows, self._counts)

    def reseed(self, rng: np.random.Generator) -> None:
        """Go on from the same state with other random numbers."""
        self.rng = rng
        self.records.reseed(np.ones(len(self.io.actions), np.bool_), rng)

    def retune(self, scenario: Scenario) -> None:
        """Go on under a scenario that differs only in weights or in the episode's length."""
        self.scenario = scenario
        self.own_reward_params = rewards.own_reward_params(scenario)
        self.records.params[:] = make_params(scenario)

    def show_as(self, other: "Engine") -> None:
        """Give the same kind of inputs as a channel with another number of users."""
        self._shown = other._shown
        self._plain = other._plain
        self._caps = other._caps

    def step(self) -> None:
        """Play one slot in every network."""
        self.io, self._next_io = self._next_io, self.io
        if self._staged:
            self._play_by_stages()
        else:
            self._kernel.call(self.records, self.io, self._detail)
        if self._counted:
            counters.count_since_success(self._caps, self.io.observations, self._counts)
            if sizes := self.scenario.queue_sizes:
                counters.show_queues(self.records, self._counts, sizes[1] - 1)
        if self._own:
            io = self.io
            paid = np.empty(self.io.actions.shape)
            self._own_reward.call(
                self.own_reward_params,
                self.records,
                io.actions,
                io.observations,
                self.own_reward_state,
                paid,
            )
            self._share_out(paid)

    def observe(self, users: slice, plain: bool = False) -> Array:
        """A new array of what these users see: (networks, users, features). With `plain`, the
        scenario's `observation` is left out."""
        layout = self._plain if plain else self._shown
        rows = self.io.observations[:, users].astype(OBSERVATION_DTYPE)
        if self._counted:
            window = rows[..., : self._window_end]
            tuning = rows[..., self._window_end :]
            rows = np.concatenate([window, self._counts[:, users], tuning], axis=2)
        if self._counted or layout.encoded:
            rows = layout.inputs(rows)
        return self.custom_functions.observation(rows) if self._observed and not plain else rows

    def start_message_at_random(self) -> None:
        """Give one user of each network a critical message, from the next slot."""
        stages.strike_all(self.records, self.io.observations)

    def admit(self, messages: Array, packets: Array, levels: Array) -> None:
        """Add critical messages of given lengths and levels, and normal packets: all are
        (networks, users)."""
        stages.admit(self.records, self.io.observations, messages, packets, levels)

    def _show_tunings(self) -> None:
        if self.records.static_channels:
            self.io.observations[..., TUNING_COLUMN] = self.records.tunings

    def _share_out(self, paid: Array) -> None:
        self.io.rewards[:] = paid[:, : self.scenario.n_agents].mean(axis=1)
        self.user_rewards = paid if paid.shape[1] > 1 else None

    def _play_by_stages(self) -> None:
        """Each custom function runs after the stage whose result it replaces."""
        parts = self.custom_functions
        records = self.records
        io = self.io
        wait = records.waits()
        time = np.broadcast_to(records.networks["slot"][:, None].copy(), wait.shape)

        def slot(decided: bool = True) -> Slot:
            types = io.previous_observations[..., TYPE_COLUMN]
            heard = io.observations[..., LAST_FEEDBACK_COLUMN] * decided
            played = io.actions > 0, types > 0, records.won() & decided, heard
            channels = records.tunings.view(np.int8) + 1
            return Slot(*played, wait, time, types.copy(), channels, records.on_taken())

        self._kernel.call(self.records, io, order.TRANSMIT)
        if "channel" in parts:
            records.channels["decoded"] = parts.channel(slot(decided=False), self.rng)
        self._kernel.call(self.records, io, order.LISTEN)
        if "feedback" in parts:
            io.observations[..., LAST_FEEDBACK_COLUMN] = parts.feedback(slot(), self.rng)
        self._kernel.call(self.records, io, order.ACCOUNT)
        if "reward" in parts:
            self._share_out(parts.reward(slot(), self.rng))
        self._kernel.call(self.records, io, order.PREPARE)
        if "traffic" in parts:
            self.admit(*parts.traffic(slot(), self.rng))
