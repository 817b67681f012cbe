"""An engine together with the users who follow a fixed policy, and so choose their own actions."""

from typing import NamedTuple

import numpy as np

from macmem_env.channel.engine import Engine
from macmem_env.channel.rng import DRAW_RANGE, RNG_STEP, draw_at
from macmem_env.channel.rules import tuning_after_hop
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
    """Plays slots of an engine, in which each team follows its policy.

    Users who are in no team, such as an environment's agents, are played by the caller. It writes
    their actions into `engine.io.actions` before each `step`.
    """

    def __init__(self, engine: Engine, teams: list[Team]) -> None:
        self.engine = engine
        self._players = [_player_for(team, engine) for team in teams]

    def draw_actions(self, first_team: int = 0) -> None:
        """Write the actions of the teams from `first_team` on into the engine."""
        for player in self._players[first_team:]:
            player.write_actions(self.engine)

    def draw_modes(self, team: int) -> None:
        """Give a mode to each user of a team for whom the caller has written a 1."""
        self._players[team].draw_modes(self.engine)

    def step(self, first_team: int = 0) -> None:
        """Draw those actions, and play a slot."""
        self.draw_actions(first_team)
        self.engine.step()

    def reset(self, networks: Array) -> None:
        """Start a new episode in the networks that this (networks,) mask selects."""
        self.engine.reset(networks)
        for player in self._players:
            player.runner.reset(networks[:, None], self.engine.rng)

    def forget(self, users: Array) -> None:
        """Erase the memory of the users that this (networks, users) mask selects."""
        self.engine.forget(users)
        for player in self._players:
            members = users[:, player.users]
            if members.any():
                player.runner.reset(members, self.engine.rng)

    def keep_networks(self, chosen: Array) -> None:
        """Go on with only the networks of this (networks,) mask."""
        self.engine.keep_networks(chosen)
        for player in self._players:
            player.runner.keep_networks(chosen)

    def probabilities(self, rng: np.random.Generator) -> Array:
        """All teams' probabilities for the next slot, as `Runner.probabilities` gives them. Their
        memories move on, so the caller must play that slot by other means than `step`."""
        by_team = []
        for player in self._players:
            observations, tunings = player.observe(self.engine)
            ready = player.readiness(self.engine)
            by_team.append(player.runner.probabilities(observations, tunings, rng, ready))
        return np.hstack(by_team, dtype=np.float64)

    def memory_of(self, team: int) -> Array:
        """The state of a team's policy: the array itself, and no copy."""
        return self._players[team].runner.state


def _player_for(team: Team, engine: Engine) -> "_Player":
    if is_protocol(team.policy):
        return _ProtocolPlayer(team, engine)
    return _Player(team, engine)


class _Player(OwnsArrays):
    """Chooses the actions of one team, by calling its policy."""

    def __init__(self, team: Team, engine: Engine) -> None:
        self.users = team.users
        n_networks = len(engine.io.actions)
        self.runner = Runner(team, engine.scenario, n_networks, engine.rng)
        self._has_modes = engine.scenario.modes > 1

    def observe(self, engine: Engine) -> tuple[Array, Array]:
        """The team's observations, (networks, users, features), and tunings, (networks, users)."""
        observations = engine.observe(self.users, self.runner.policy.reads_window)
        return observations, engine.records.tunings[:, self.users]

    def readiness(self, engine: Engine) -> Array | None:
        """Who is present and has a packet, (networks, users), if the policy needs to know."""
        if not self.runner.policy._needs_readiness:
            return None
        users = engine.records.users[:, self.users]
        is_present = ~users["away"]
        if engine.scenario.arrival_rate is None:
            return is_present
        return is_present & ((users["queue"] > 0) | (users["remaining"] > 0))

    def write_actions(self, engine: Engine) -> None:
        observations, tunings = self.observe(engine)
        actions = self.runner.actions(observations, tunings, engine.rng, self.readiness(engine))
        engine.io.actions[:, self.users] = actions

    def draw_modes(self, engine: Engine) -> None:
        if self._has_modes:
            actions = engine.io.actions[:, self.users]
            actions[:] = self.runner.with_random_modes(actions, engine.rng)


class _TeamTables(NamedTuple):
    """A team's protocol, in the form that the kernels below take."""

    thresholds: Array  # (states, types): a user transmits if its random integer is below this
    successors: Array  # (states, types, feedback)
    by_tuning: Array  # (states, channels), or empty if the protocol does not read the tuning
    start: int
    first_user: int
    stop_user: int  # one past the last


class _ProtocolPlayer(_Player):
    """Chooses the actions of a team that runs a protocol, in compiled code.

    The kernels check no index, so they get a copy of the tables, which nobody else can change.
    """

    def __init__(self, team: Team, engine: Engine) -> None:
        super().__init__(team, engine)
        protocol = self.runner.policy
        assert isinstance(protocol, Protocol)

        by_tuning: Array = np.zeros((0, 0), np.int32)
        if protocol.by_tuning is not None:
            by_tuning = protocol.by_tuning.copy()
        self._tables = _TeamTables(
            thresholds=np.ceil(protocol.transmit * DRAW_RANGE).astype(np.int64),
            successors=protocol.successors.copy(),
            by_tuning=by_tuning,
            start=protocol.start,
            first_user=team.users.start,
            stop_user=team.users.stop,
        )
        self._hop_cdfs = None if protocol.hops is None else hop_cdfs_of(protocol.hops)
        self._draw_actions = BoundKernel(_draw_actions)
        self._draw_hops = BoundKernel(_draw_hops)

    def write_actions(self, engine: Engine) -> None:
        io = engine.io
        records = engine.records
        states = self.runner.state

        # First each action becomes 0 or 1. A 1 may then become one of several channels or modes.
        self._draw_actions.call(self._tables, states, records.networks, io.windows, io.actions)
        if self._hop_cdfs is not None:
            self._draw_hops.call(
                self._tables, self._hop_cdfs, states, records, io.windows, io.actions
            )
        elif records.is_multichannel:
            tunings = self.runner.default_tunings(records.tunings[:, self.users])
            io.actions[:, self.users] *= 1 + tunings
        self.draw_modes(engine)


@kernel
def _draw_actions(
    tables: _TeamTables, states: Array, networks: Array, observations: Array, actions: Array
) -> None:
    """Move each user of a team to its next state, and draw whether it transmits.

    `states` is flat, (networks * team size,). Each network draws from its own generator.
    """
    # All indices are cast to unsigned types, which spares numba's test for negative ones.
    last_type = np.uint8(tables.thresholds.shape[1] - 1)
    i = np.uint64(0)
    for b in range(np.uint64(len(networks))):
        rng_state = networks[b].rng_state
        for u in range(np.uint64(tables.first_user), np.uint64(tables.stop_user)):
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
    tables: _TeamTables,
    hop_cdfs: Array,
    states: Array,
    batch: Batch,
    observations: Array,
    actions: Array,
) -> None:
    """Draw a channel for each user of a team who transmits, and make that its action."""
    last_type = tables.thresholds.shape[1] - 1
    i = 0
    for b in range(len(actions)):
        net = network_at(batch, b)
        for u in range(tables.first_user, tables.stop_user):
            if actions[b, u]:
                traffic_type = min(observations[b, u, TYPE_COLUMN], last_type)
                tuning = tuning_after_hop(net, tuning_of(net, u), hop_cdfs[states[i], traffic_type])
                actions[b, u] = tuning + np.uint64(1)
            i += 1
