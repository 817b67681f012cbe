"""Which users run which policy, and a policy together with its memory."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from macmem_env.errors import MacMemError
from macmem_env.policies.base import Policy, PolicyList, require_feedback, takes_rng
from macmem_env.policies.hops import by_action
from macmem_env.policies.protocol import Protocol, is_protocol
from macmem_env.policies.resolve import load_policy
from macmem_env.runtime.jit import OwnsArrays
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array

_ROUNDING = 1e-4  # of a sum of probabilities, which may be 32-bit floats


@dataclass(frozen=True)
class Team:
    """Neighbouring users with one policy."""

    policy: Policy
    users: slice

    @property
    def size(self) -> int:
        return self.users.stop - self.users.start

    def plan(self, n_channels: int) -> Array | None:
        """The tuning on which each of its users sends, if its protocol is planned: user u has
        u mod K, so that every team is split evenly, and all together are too."""
        if not (isinstance(self.policy, Protocol) and self.policy.planned):
            return None
        return (np.arange(self.users.start, self.users.stop) % n_channels).astype(np.int8)


def groups_of(scenario: Scenario, agents: Policy | None = None) -> list[Team]:
    """The scenario's groups, after the agents' own team if they have a policy."""
    teams = [] if agents is None else [Team(agents, slice(0, scenario.n_agents))]
    first = scenario.n_agents
    for group in scenario.groups:
        teams.append(Team(load_policy(group.policy, scenario), slice(first, first + group.users)))
        first += group.users
    return teams


def teams_of(scenario: Scenario, agents: Policy | None = None) -> list[Team]:
    """The same, ready to run: each policy of a list is a team, and knows its users and channels."""
    return [team for group in groups_of(scenario, agents) for team in spelt_out(group, scenario)]


def spelt_out(team: Team, scenario: Scenario) -> list[Team]:
    policy = team.policy
    teams = [team]
    if isinstance(policy, PolicyList):
        if len(policy.members) != team.size:
            count = len(policy.members)
            raise MacMemError(f"{policy.name}: {count} policies for {team.size} users")
        places = enumerate(policy.members, team.users.start)
        teams = [Team(member, slice(user, user + 1)) for user, member in places]
    placed = (one.policy.for_users(one.users, scenario.n_users) for one in teams)
    fitted = (own.for_channels(scenario.n_channels) for own in placed)
    return [replace(one, policy=own) for one, own in zip(teams, fitted, strict=True)]


def has_unbounded_memory(policy: Policy, scenario: Scenario) -> bool:
    """Whether it, or the policy of a group, remembers more than a finite-state protocol can."""
    observation_remembers = hasattr(scenario.observation, "reset")
    for team in teams_of(scenario, policy):
        member = team.policy
        if observation_remembers and not member.reads_window:
            return True
        if not (is_protocol(member) or member.finite_memory):
            drawing = {"rng": np.random.default_rng(0)} if takes_rng(member.initial_state) else {}
            if np.size(member.initial_state(1, **drawing)):
                return True
    return False


def with_observations_for(scenario: Scenario, *policies: Policy) -> Scenario:
    """The scenario with the rows that these policies, and those of its groups, need."""
    members = [*policies, *(team.policy for team in groups_of(scenario))]
    return scenario.replace(**PolicyList(members).input_fields()) if members else scenario


class Runner(OwnsArrays):
    """A policy and its memory, for a fixed number of networks and users."""

    def __init__(
        self, team: Team, scenario: Scenario, n_networks: int, rng: np.random.Generator
    ) -> None:
        policy = team.policy
        n_users = team.size
        require_feedback(policy, scenario)
        for field, needed in policy.input_fields().items():
            if getattr(scenario, field) != needed:
                raise MacMemError(f"{policy.name} needs a scenario with {field} = {needed}")
        self.policy = policy
        self.users = team.users
        self.plan = team.plan(scenario.n_channels)
        self._n_channels = scenario.n_channels
        self._shape = (n_networks, n_users)
        self._rows = self._shape if policy.centralised else (n_networks * n_users,)
        self._acts_at_random = takes_rng(policy.act)
        self._starts_at_random = takes_rng(policy.initial_state)
        self.state = np.ascontiguousarray(self._initial_state(self._rows[0], rng))

    def reset(self, chosen: Array, rng: np.random.Generator) -> None:
        """Forget the past of the chosen (networks, users), or (networks, 1) for all their users.
        A centralised policy has one memory for a network, which any of its users takes along."""
        users = np.broadcast_to(chosen, self._shape)
        rows = users.any(axis=1) if self.policy.centralised else users.ravel()
        self.state[rows] = self._initial_state(int(rows.sum()), rng)

    def chances(self, inputs: Array, tunings: Array, rng: np.random.Generator) -> Array:
        """For inputs (networks, users, features): transmit probabilities, (networks, users), or on
        several channels those of each action, along a further axis."""
        given = self._given(inputs, tunings, rng)
        if self._n_channels == 1 or given.ndim == 3:
            return given
        return by_action(given * 1.0, np.eye(1, self._n_channels)[0], self.aims(tunings))

    def actions(self, inputs: Array, tunings: Array, rng: np.random.Generator) -> Array:
        """Drawn by those probabilities."""
        given = self._given(inputs, tunings, rng)
        if given.ndim == 2:
            sends = given if given.dtype == np.bool_ else rng.random(given.shape) < given
            return sends if self._n_channels == 1 else sends * (1 + self.aims(tunings))
        if given.dtype == np.bool_:
            return given.argmax(axis=2)
        sums = np.moveaxis(given, 2, 0).astype(np.float64, order="C")
        for lower, upper in pairwise(sums):  # NumPy's own sums are slow along so short an axis
            upper += lower
        return (rng.random(self._shape) * sums[-1] >= sums).sum(axis=0)

    def aims(self, tunings: Array) -> Array:
        """The tunings on which users send unless they choose."""
        return tunings if self.plan is None else np.broadcast_to(self.plan, self._shape)

    def _given(self, inputs: Array, tunings: Array, rng: np.random.Generator) -> Array:
        if self.policy._needs_tuning:
            inputs = np.concatenate([inputs, tunings[..., None]], axis=-1)
        rows = inputs.reshape((*self._rows, -1))
        drawing = {"rng": rng} if self._acts_at_random else {}
        values = self._checked(self.policy.act(rows, self.state, **drawing))
        if values.shape == self._rows:
            return values.reshape(self._shape)
        values = values.reshape(*self._shape, -1)
        return values if self._n_channels > 1 else values[..., 1]

    def _initial_state(self, n_rows: int, rng: np.random.Generator) -> Array:
        return self.policy.initial_state(n_rows, **({"rng": rng} if self._starts_at_random else {}))

    def _checked(self, result: Any) -> Array:
        values = np.asarray(result)
        each = (*self._rows, self._n_channels + 1)
        if values.dtype.kind not in "biuf" or values.shape not in ((), self._rows, each):
            raise MacMemError(
                f"{self.policy.name} must return one transmit probability per user, shape "
                f"{self._rows}, or one per action, shape {each}; got {values.dtype} of shape "
                f"{values.shape}"
            )
        if values.dtype != np.bool_ and not (values.min() >= 0 and values.max() <= 1):
            raise MacMemError(f"{self.policy.name} returned a probability outside [0, 1]")
        if values.shape == each and np.abs(values @ np.ones(each[-1]) - 1).max() > _ROUNDING:
            raise MacMemError(f"{self.policy.name}: the probabilities of actions must sum to 1")
        return values if values.ndim else np.full(self._rows, values)
