"""A channel on which teams act by themselves."""

from typing import NamedTuple

import numpy as np

from macmem_env.channel.core import Channel
from macmem_env.channel.rules import DRAWS, STREAM_STEP, draw_at, hopped
from macmem_env.channel.state import Batch, net_of, tuning_of
from macmem_env.policies.hops import ladders_of
from macmem_env.policies.protocol import BEFORE_FIRST_SLOT, Protocol, is_protocol
from macmem_env.policies.runner import Runner, Team
from macmem_env.runtime.jit import Direct, OwnsArrays, kernel
from macmem_env.symbols import (
    LAST_HEARD_COLUMN,
    LAST_TYPE_COLUMN,
    TUNING_COLUMN,
    TYPE_COLUMN,
    Array,
)


class Population:
    """Users outside the given teams are played from outside, through the channel's `io.sent`."""

    def __init__(self, channel: Channel, teams: list[Team]) -> None:
        self.channel = channel
        self._players = [
            (_ProtocolPlayer if is_protocol(team.policy) else _Player)(team, channel)
            for team in teams
        ]

    def reset(self, chosen: Array) -> None:
        self.channel.reset(chosen)
        for player in self._players:
            player.runner.reset(chosen[:, None], self.channel.rng)

    def forget(self, chosen: Array) -> None:
        """Put the memory of the chosen (networks, users) back to its start."""
        self.channel.forget(chosen)
        for player in self._players:
            if (own := chosen[:, player.users]).any():
                player.runner.reset(own, self.channel.rng)

    def chances(self, rng: np.random.Generator) -> Array:
        """In place of a `step`: the teams' probabilities, as `Runner.chances` gives them."""
        channel = self.channel
        parts = (one.runner.chances(*one.seen(channel), rng) for one in self._players)
        return np.hstack(list(parts), dtype=np.float64)

    def memory_of(self, team: int) -> Array:
        """Its live state."""
        return self._players[team].runner.state

    def step(self, first: int = 0) -> None:
        """Draw the actions of the teams from the `first` on, and play a slot."""
        for player in self._players[first:]:
            player.choose(self.channel)
        self.channel.step()


class _Player(OwnsArrays):
    def __init__(self, team: Team, channel: Channel) -> None:
        self.users = team.users
        n_networks = len(channel.io.sent)
        self.runner = Runner(team, channel.scenario, n_networks, channel.rng)

    def seen(self, channel: Channel) -> tuple[Array, Array]:
        """Its users' inputs and tunings."""
        inputs = channel.inputs(self.users, self.runner.policy.reads_window)
        return inputs, channel.records.tunings[:, self.users]

    def choose(self, channel: Channel) -> None:
        channel.io.sent[:, self.users] = self.runner.actions(*self.seen(channel), channel.rng)


class _Tables(NamedTuple):
    """A protocol for the users from `first` up to `stop`."""

    transmit: Array
    successors: Array
    by_tuning: Array  # without rows, unless it reads the tuning
    start: int
    first: int
    stop: int


class _ProtocolPlayer(_Player):
    """It runs its own copy of the tables, which nobody can change under the kernel."""

    def __init__(self, team: Team, channel: Channel) -> None:
        super().__init__(team, channel)
        own = self.runner.policy
        assert isinstance(own, Protocol)
        by_tuning = np.zeros((0, 0), np.int32) if own.by_tuning is None else own.by_tuning.copy()
        tables = own.transmit.copy(), own.successors.copy(), by_tuning, own.start
        self._tables = _Tables(*tables, team.users.start, team.users.stop)
        self._ladders = None if own.hops is None else ladders_of(own.hops)
        self._draw = Direct(_draw_actions)
        self._hop = Direct(_draw_hops)

    def choose(self, channel: Channel) -> None:
        io = channel.io
        records = channel.records
        states = self.runner.state
        self._draw.call(self._tables, states, records.networks, io.rows, io.sent)
        if self._ladders is not None:
            self._hop.call(self._tables, self._ladders, states, records, io.rows, io.sent)
        elif records.several:
            io.sent[:, self.users] *= 1 + self.runner.aims(records.tunings[:, self.users])


@kernel
def _draw_actions(own: _Tables, states: Array, networks: Array, rows: Array, sent: Array) -> None:
    """Run a protocol in each network, on the network's own stream."""
    i = np.uint64(0)
    lowest = own.transmit.shape[1] - 1
    for b in range(len(networks)):
        stream = networks[b].stream
        for u in range(np.uint64(own.first), np.uint64(own.stop)):
            row = rows[b, u]
            state = np.uint32(own.start)
            if states[i] != BEFORE_FIRST_SLOT:  # unsigned indices spare the test for negative ones
                before = min(row[LAST_TYPE_COLUMN], lowest)
                heard = row[LAST_HEARD_COLUMN]
                moves = own.successors[np.uint32(states[i]), np.uint8(before)]
                state = np.uint32(moves[np.uint8(heard)])
            if len(own.by_tuning):
                state = np.uint32(own.by_tuning[state, row[TUNING_COLUMN]])
            states[i] = state
            stream += STREAM_STEP
            chance = own.transmit[state, np.uint8(min(row[TYPE_COLUMN], lowest))]
            sent[b, u] = draw_at(stream) < chance * DRAWS
            i += np.uint64(1)
        networks[b].stream = stream


@kernel
def _draw_hops(
    own: _Tables, ladders: Array, states: Array, batch: Batch, rows: Array, sent: Array
) -> None:
    """Turn the 1 of each user who transmits into its channel."""
    i = 0
    lowest = own.transmit.shape[1] - 1
    for b in range(len(sent)):
        net = net_of(batch, b)
        for u in range(own.first, own.stop):
            if sent[b, u]:
                ladder = ladders[states[i], min(rows[b, u, TYPE_COLUMN], lowest)]
                sent[b, u] = hopped(net, tuning_of(net, u), ladder) + np.uint64(1)
            i += 1
