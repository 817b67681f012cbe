"""A channel on which teams act by themselves."""

from typing import NamedTuple

import numpy as np

from macmem_env.channel.engine import Engine
from macmem_env.channel.rules import DRAW_RANGE, RNG_STEP, draw_at, tuning_after_hop
from macmem_env.channel.state import Batch, network_at, tuning_of
from macmem_env.policies.hops import hop_cdfs_of
from macmem_env.policies.protocol import BEFORE_FIRST_SLOT, Protocol, is_protocol
from macmem_env.policies.runner import Runner, Team
from macmem_env.runtime.jit import BoundKernel, OwnsArrays, kernel
from macmem_env.symbols import (
    LAST_FEEDBACK_COLUMN,
    LAST_TYPE_COLUMN,
    TUNING_COLUMN,
    TYPE_COLUMN,
    Array,
)


class Population:
    """Users outside the given teams are played from outside, through the channel's `io.actions`."""

    def __init__(self, engine: Engine, teams: list[Team]) -> None:
        self.engine = engine
        self._players = [
            (_ProtocolPlayer if is_protocol(team.policy) else _Player)(team, engine)
            for team in teams
        ]

    def reset(self, chosen: Array) -> None:
        self.engine.reset(chosen)
        for player in self._players:
            player.runner.reset(chosen[:, None], self.engine.rng)

    def forget(self, chosen: Array) -> None:
        """Put the memory of the chosen (networks, users) back to its start."""
        self.engine.forget(chosen)
        for player in self._players:
            if (own := chosen[:, player.users]).any():
                player.runner.reset(own, self.engine.rng)

    def chances(self, rng: np.random.Generator) -> Array:
        """In place of a `step`: the teams' probabilities, as `Runner.chances` gives them."""
        engine = self.engine
        parts = (one.runner.chances(*one.seen(engine), rng) for one in self._players)
        return np.hstack(list(parts), dtype=np.float64)

    def memory_of(self, team: int) -> Array:
        """Its live state."""
        return self._players[team].runner.state

    def step(self, first: int = 0) -> None:
        """Draw the actions of the teams from the `first` on, and play a slot."""
        for player in self._players[first:]:
            player.choose(self.engine)
        self.engine.step()


class _Player(OwnsArrays):
    def __init__(self, team: Team, engine: Engine) -> None:
        self.users = team.users
        n_networks = len(engine.io.actions)
        self.runner = Runner(team, engine.scenario, n_networks, engine.rng)

    def seen(self, engine: Engine) -> tuple[Array, Array]:
        """Its users' inputs and tunings."""
        inputs = engine.observe(self.users, self.runner.policy.reads_window)
        return inputs, engine.records.tunings[:, self.users]

    def choose(self, engine: Engine) -> None:
        engine.io.actions[:, self.users] = self.runner.actions(*self.seen(engine), engine.rng)


class _Tables(NamedTuple):
    """A protocol for the users from `first` up to `stop`."""

    thresholds: Array  # by state and type: a user transmits if its draw is below this
    successors: Array
    by_tuning: Array  # without rows, unless it reads the tuning
    start: int
    first: int
    stop: int


class _ProtocolPlayer(_Player):
    """It runs its own copy of the tables, which nobody can change under the kernel."""

    def __init__(self, team: Team, engine: Engine) -> None:
        super().__init__(team, engine)
        own = self.runner.policy
        assert isinstance(own, Protocol)
        by_tuning = np.zeros((0, 0), np.int32) if own.by_tuning is None else own.by_tuning.copy()
        tables = (
            np.ceil(own.transmit * DRAW_RANGE).astype(np.int64),
            own.successors.copy(),
            by_tuning,
            own.start,
        )
        self._tables = _Tables(*tables, team.users.start, team.users.stop)
        self._hop_cdfs = None if own.hops is None else hop_cdfs_of(own.hops)
        self._draw = BoundKernel(_draw_actions)
        self._hop = BoundKernel(_draw_hops)

    def choose(self, engine: Engine) -> None:
        io = engine.io
        records = engine.records
        states = self.runner.state
        self._draw.call(self._tables, states, records.networks, io.observations, io.actions)
        if self._hop_cdfs is not None:
            self._hop.call(
                self._tables, self._hop_cdfs, states, records, io.observations, io.actions
            )
        elif records.static_channels:
            io.actions[:, self.users] *= 1 + self.runner.aims(records.tunings[:, self.users])


@kernel
def _draw_actions(
    tables: _Tables, states: Array, networks: Array, observations: Array, actions: Array
) -> None:
    """Run a protocol in each network, on the network's own random numbers."""
    # Unsigned indices spare the test for negative ones.
    last_type = np.uint8(tables.thresholds.shape[1] - 1)
    i = np.uint64(0)
    for b in range(np.uint64(len(networks))):
        rng_state = networks[b].rng_state
        for u in range(np.uint64(tables.first), np.uint64(tables.stop)):
            state = np.uint32(tables.start)
            if states[i] != BEFORE_FIRST_SLOT:
                type_before = min(np.uint8(observations[b, u, LAST_TYPE_COLUMN]), last_type)
                feedback = np.uint8(observations[b, u, LAST_FEEDBACK_COLUMN])
                state = np.uint32(tables.successors[np.uint32(states[i]), type_before, feedback])
            if len(tables.by_tuning):
                state = np.uint32(tables.by_tuning[state, observations[b, u, TUNING_COLUMN]])
            states[i] = state
            traffic_type = min(np.uint8(observations[b, u, TYPE_COLUMN]), last_type)
            rng_state += RNG_STEP
            actions[b, u] = draw_at(rng_state) < tables.thresholds[state, traffic_type]
            i += np.uint64(1)
        networks[b].rng_state = rng_state


@kernel
def _draw_hops(
    own: _Tables, hop_cdfs: Array, states: Array, batch: Batch, rows: Array, sent: Array
) -> None:
    """Turn the 1 of each user who transmits into its channel."""
    i = 0
    lowest = own.thresholds.shape[1] - 1
    for b in range(len(sent)):
        net = network_at(batch, b)
        for u in range(own.first, own.stop):
            if sent[b, u]:
                hop_cdf = hop_cdfs[states[i], min(rows[b, u, TYPE_COLUMN], lowest)]
                sent[b, u] = tuning_after_hop(net, tuning_of(net, u), hop_cdf) + np.uint64(1)
            i += 1
