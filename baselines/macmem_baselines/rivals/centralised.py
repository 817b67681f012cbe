"""Rivals that need more than a user's own observations: a shared clock, or messages."""

import copy
import math

import numpy as np

from macmem_baselines.rivals.reuse import ColouredRoundRobin, MaxWeightScheduler
from macmem_env.errors import MacMemError
from macmem_env.policies.base import Policy
from macmem_env.runtime.jit import kernel
from macmem_env.scenarios.fields import Users
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import TYPE_COLUMN, Array

_NOBODY = -1

# The columns of the scheduler's state.
_CLOCK = 0
_NEXT_USER = 1


def tdma(scenario: Scenario, frame: Users | None = None, slots: Users = 1) -> Policy:
    """fixed slots for each user, with no priority"""
    if scenario.has_several_packets and frame is None and slots == 1:
        return ColouredRoundRobin("tdma", scenario)
    if frame is None and slots > 1:
        frame = math.ceil(scenario.n_users / scenario.n_channels) * slots
    return RoundRobin("tdma", frame=frame, slots=slots)


def scheduler(scenario: Scenario) -> Policy:
    """free messages put critical users first, by level"""
    if scenario.has_several_packets:
        return MaxWeightScheduler("scheduler", scenario)
    return _Scheduler("scheduler")


class RoundRobin(Policy):
    """Gives the slots of all K channels to the users in order, whichever policy each user runs.
    On one channel, slot t belongs to user t mod N. Its state is each network's clock.

    Args:
        name: What rankings call it.
        frame: If given, each user has its slots in a frame of this length, on one channel.
        slots: How many slots of that frame each user has.
    """

    centralised = True
    reads_window = True
    finite_memory = True  # only the clock's place in the frame matters

    def __init__(self, name: str, *, frame: int | None = None, slots: int = 1) -> None:
        self.name = name
        self.frame = frame
        self.slots = slots

        # `for_users` and `for_channels` set these.
        self._first_user = 0
        self._team_size = 0
        self._n_users = 0
        self._n_channels = 1

    def for_users(self, users: slice, n_users: int) -> Policy:
        fitted = copy.copy(self)
        fitted._first_user = users.start
        fitted._team_size = users.stop - users.start
        fitted._n_users = n_users
        return fitted

    def for_channels(self, n_channels: int) -> Policy:
        if self.frame and self._team_size > self.frame // self.slots * n_channels:
            raise MacMemError(f"{self.name}: its users need more than {self.frame} slots")
        fitted = copy.copy(self)
        fitted._n_channels = n_channels
        return fitted

    def initial_state(self, n_rows: int) -> Array:
        return np.zeros(n_rows, np.int64)

    def act(self, inputs: Array, state: Array) -> Array:
        team_size = inputs.shape[1]
        owners = self.owners(state, team_size)
        state += 1
        return _actions_of(owners, team_size)

    def owners(self, times: Array, team_size: int) -> Array:
        """Who owns each channel at these times, (times, channels). Owners are numbered within the
        team, and a number outside it stands for nobody."""
        if self.frame:
            return self._owners_in_frame(times[:, None], self.frame)

        n_users = self._n_users or team_size
        channels = np.arange(self._n_channels)
        channels_in_use = min(self._n_channels, n_users)
        users = (channels_in_use * times[:, None] + channels) % n_users
        return np.where(channels < channels_in_use, users - self._first_user, _NOBODY)

    def _owners_in_frame(self, times: Array, frame: int) -> Array:
        if self._n_channels == 1:  # then a team may begin anywhere in the frame
            return (times - self._first_user * self.slots) % frame // self.slots

        users_per_channel = frame // self.slots
        turns = times % frame // self.slots
        users = turns + users_per_channel * np.arange(self._n_channels)
        owners = (users - self._first_user) % (users_per_channel * self._n_channels)
        return np.where(turns < users_per_channel, owners, _NOBODY)


class _Scheduler(RoundRobin):
    """Serves critical users first, by level. The other slots that `RoundRobin` gives to its team go
    in turn to the users who have something to send, or without `ready` to all of them."""

    _needs_readiness = True

    def initial_state(self, n_rows: int) -> Array:
        return np.zeros((n_rows, 2), np.int64)

    def act(self, inputs: Array, state: Array, ready: Array | None = None) -> Array:
        n_networks, team_size, _ = inputs.shape
        if len(state) != n_networks:
            raise MacMemError(f"{self.name} needs one state for each row")
        if ready is None:
            ready = np.ones((n_networks, team_size), np.bool_)

        owners = self.owners(state[:, _CLOCK], team_size)
        state[:, _CLOCK] += 1
        is_the_teams = (owners >= 0) & (owners < team_size)

        served = np.full_like(owners, _NOBODY)
        types = inputs[..., TYPE_COLUMN]
        _choose_users(types, ready, is_the_teams.sum(axis=1), state[:, _NEXT_USER], served)

        # The team's own channels are filled first. Only critical users go on to take the others.
        channel_order = np.argsort(~is_the_teams, axis=1, kind="stable")
        np.put_along_axis(owners, channel_order, served, axis=1)
        return _actions_of(owners, team_size)


@kernel
def _choose_users(
    types: Array, ready: Array, quotas: Array, next_users: Array, served: Array
) -> None:
    """Fill the start of each row of `served`, and move `next_users` on.

    Args:
        types: (networks, users), the traffic types.
        ready: (networks, users), who is present and has a packet.
        quotas: (networks,), up to how many users in all a normal one is still served.
        next_users: (networks,), the normal user whose turn is next.
        served: (networks, channels), the users who transmit.
    """
    n_networks, team_size = types.shape
    for network in range(n_networks):
        n_served = 0
        for level in range(1, max(types[network]) + 1):
            for user in range(team_size):
                is_waiting = ready[network, user] and types[network, user] == level
                if is_waiting and n_served < served.shape[1]:
                    served[network, n_served] = user
                    n_served += 1

        first_user = next_users[network]
        for step in range(team_size):
            if n_served >= quotas[network]:
                break
            user = (first_user + step) % team_size
            if ready[network, user] and types[network, user] == 0:
                served[network, n_served] = user
                n_served += 1
                next_users[network] = (user + 1) % team_size


def _actions_of(owners: Array, team_size: int) -> Array:
    """What `act` returns for these (networks, channels) owners."""
    transmits = np.arange(team_size)[:, None] == owners[:, None]  # (networks, users, channels)
    if owners.shape[1] == 1:
        return transmits[..., 0]
    waits = ~transmits.any(axis=2, keepdims=True)
    return np.concatenate([waits, transmits], axis=2)
