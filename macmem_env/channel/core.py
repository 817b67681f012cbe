"""A batch of networks that can be stepped: the one core under every view."""

import numpy as np

from macmem_env.channel import stages, state, traffic
from macmem_env.channel.components import Components, Slot
from macmem_env.errors import MacMemError
from macmem_env.jit import Direct
from macmem_env.scenario import Scenario
from macmem_env.symbols import LAST_HEARD_COLUMN, N_COUNTERS, ROW_DTYPE, TYPE_COLUMN, Array

MAX_BATCH_CELLS = 2**28
_PLAY = Direct(stages.play)


class Channel:
    """`n_networks` independent networks. Fill `sent`, then call `step`.

    Every array here is live and changes on the next step: views copy what they hand out.
    """

    def __init__(self, scenario: Scenario, n_networks: int, rng: np.random.Generator) -> None:
        shape = (n_networks, scenario.n_users)
        width = len(scenario.input_sizes)
        if n_networks * scenario.n_users * (width + state.USER.itemsize // 8) > MAX_BATCH_CELLS:
            raise MacMemError(f"{n_networks} networks of {scenario.n_users} users are too many")
        self.scenario = scenario
        self.rng = rng
        self.rules = state.make_rules(scenario)
        self.components = Components(scenario)
        self.networks = np.zeros(n_networks, state.NETWORK)
        self.users = np.zeros(shape, state.USER)
        self.sent = np.zeros(shape, np.bool_)
        # Windows are kept as bytes, so that a large batch stays in the processor's cache.
        self.rows = np.zeros((*shape, 1 + 2 * scenario.memory), np.int8)
        self._counts = np.zeros((*shape, N_COUNTERS), ROW_DTYPE) if scenario.counters else None
        self._caps = np.array(scenario.input_sizes[-N_COUNTERS:]) - 1
        self.report = np.zeros((4, n_networks), np.int32)
        self.delays = np.zeros(state.DELAY_BINS, np.int64)
        self.team_rewards = np.zeros(n_networks)
        self.user_rewards: Array | None = None  # set by a custom reward that differs by user
        self._old_rows = np.zeros_like(self.rows)
        self._lengths = np.cumsum(scenario.message_length.probabilities)
        self._customised = len(self.components) > 0
        self.reset(np.ones(n_networks, np.bool_))

    def reset(self, chosen: Array) -> None:
        """Put the chosen networks back to an all-idle start."""
        self.networks[chosen] = state.fresh_networks(int(chosen.sum()), self.rng)
        self.users.view(np.uint8)[chosen] = 0  # far quicker than field by field
        self.rows[chosen] = 0
        if self._counts is not None:
            self._counts[chosen] = 0
        self.components.reset(np.broadcast_to(chosen[:, None], self.sent.shape), self.rng)

    def reseed(self, rng: np.random.Generator) -> None:
        """Go on from the same state with other random numbers."""
        self.rng = rng
        self.networks["stream"] = state.fresh_networks(len(self.networks), rng)["stream"]

    def step(self) -> None:
        """Play one slot in every network."""
        self._old_rows, self.rows = self.rows, self._old_rows
        if self._customised:
            self._step_by_stages()
        else:
            self._play(stages.WHOLE_SLOT)
        if self._counts is not None:
            stages.count_since_success(self._caps, self.rows, self._counts)

    def inputs(self, users: slice, plain: bool = False) -> Array:
        """A new array of what these users see: (networks, users, features). With `plain`, a
        custom observation is left out."""
        rows = self.rows[:, users].astype(ROW_DTYPE)
        if self._counts is not None:
            rows = np.concatenate([rows, self._counts[:, users]], axis=2)
        if self._customised and not plain and "observation" in self.components:
            return self.components.observation(rows)
        return rows

    def strike(self, chosen: Array) -> None:
        """Start a critical event, from the next slot, in each chosen network."""
        traffic.strike(self.rules, self.networks, self.users, self.rows, self._lengths, chosen)

    def admit(self, messages: Array, packets: Array) -> None:
        """Add critical messages of given lengths, and normal packets: both (networks, users)."""
        traffic.admit(self.rules, self.networks, self.users, self.rows, messages, packets)

    def _play(self, which: int) -> None:
        _PLAY.call(
            which,
            self.rules,
            self.networks,
            self.users,
            self.sent,
            self._old_rows,
            self.rows,
            self._lengths,
            self.delays,
            self.team_rewards,
            self.report,
        )

    def _step_by_stages(self) -> None:
        parts, networks = self.components, self.networks
        wait = state.waits(networks, self.users)
        time = np.broadcast_to(networks["slot"][:, None].copy(), wait.shape)

        def slot(decided: bool = True) -> Slot:
            winner = networks["winner"][:, None]
            return Slot(
                transmitting=self.sent.copy(),
                critical=self._old_rows[..., TYPE_COLUMN] == 1,
                delivered=(np.arange(self.scenario.n_users) == winner) & decided,
                heard=self.rows[..., LAST_HEARD_COLUMN] * decided,
                wait=wait,
                time=time,
            )

        self._play(stages.TRANSMIT)
        if "channel" in parts:
            delivered = parts.channel(slot(decided=False), self.rng)
            networks["decoded"] = np.where(delivered.any(1), delivered.argmax(1), state.NOBODY)
        self._play(stages.LISTEN)
        if "feedback" in parts:
            self.rows[..., LAST_HEARD_COLUMN] = parts.feedback(slot(), self.rng)
        self._play(stages.ACCOUNT)
        if "reward" in parts:
            rewards = parts.reward(slot(), self.rng)
            self.team_rewards[:] = rewards[:, : self.scenario.n_agents].mean(axis=1)
            self.user_rewards = rewards if rewards.shape[1] > 1 else None
        self._play(stages.PREPARE)
        if "traffic" in parts:
            self.admit(*parts.traffic(slot(), self.rng))
