"""Which users run which policy, and a policy together with its memory."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from macmem_env.errors import MacMemError
from macmem_env.policies.base import Policy, PolicyList, require_feedback, takes_rng
from macmem_env.policies.resolve import load_policy
from macmem_env.runtime.jit import OwnsArrays
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array


@dataclass(frozen=True)
class Team:
    """Neighbouring users with one policy."""

    policy: Policy
    users: slice

    @property
    def size(self) -> int:
        return self.users.stop - self.users.start


def groups_of(scenario: Scenario, agents: Policy | None = None) -> list[Team]:
    """The scenario's groups, after the agents' own team if they have a policy."""
    teams = [] if agents is None else [Team(agents, slice(0, scenario.n_agents))]
    first = scenario.n_agents
    for group in scenario.groups:
        teams.append(Team(load_policy(group.policy, scenario), slice(first, first + group.users)))
        first += group.users
    return teams


def teams_of(scenario: Scenario, agents: Policy | None = None) -> list[Team]:
    """The same, ready to run: each policy of a list is a team, and knows its users."""
    return [team for group in groups_of(scenario, agents) for team in spelt_out(group, scenario)]


def spelt_out(team: Team, scenario: Scenario) -> list[Team]:
    policy, teams = team.policy, [team]
    if isinstance(policy, PolicyList):
        if len(policy.members) != team.size:
            count = len(policy.members)
            raise MacMemError(f"{policy.name}: {count} policies for {team.size} users")
        places = enumerate(policy.members, team.users.start)
        teams = [Team(member, slice(user, user + 1)) for user, member in places]
    return [Team(one.policy.for_users(one.users, scenario.n_users), one.users) for one in teams]


def with_inputs_for(scenario: Scenario, *policies: Policy) -> Scenario:
    """The scenario with the rows that these policies, and those of its groups, need."""
    members = [*policies, *(team.policy for team in groups_of(scenario))]
    return scenario.replace(**PolicyList(members).input_fields()) if members else scenario


class Runner(OwnsArrays):
    """A policy and its memory, for a fixed number of networks and users."""

    def __init__(
        self, team: Team, scenario: Scenario, n_networks: int, rng: np.random.Generator
    ) -> None:
        policy, n_users = team.policy, team.size
        require_feedback(policy, scenario)
        for field, needed in policy.input_fields().items():
            if getattr(scenario, field) != needed:
                raise MacMemError(f"{policy.name} needs a scenario with {field} = {needed}")
        self.policy, self.users = policy, team.users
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

    def chances(self, inputs: Array, rng: np.random.Generator) -> Array:
        """Transmit probabilities, (networks, users), for inputs (networks, users, features)."""
        rows = inputs.reshape((*self._rows, -1))
        drawing = {"rng": rng} if self._acts_at_random else {}
        return self._checked(self.policy.act(rows, self.state, **drawing)).reshape(self._shape)

    def actions(self, inputs: Array, rng: np.random.Generator) -> Array:
        """Who transmits, by those probabilities."""
        chances = self.chances(inputs, rng)
        return chances if chances.dtype == np.bool_ else rng.random(chances.shape) < chances

    def _initial_state(self, n_rows: int, rng: np.random.Generator) -> Array:
        return self.policy.initial_state(n_rows, **({"rng": rng} if self._starts_at_random else {}))

    def _checked(self, result: Any) -> Array:
        values = np.asarray(result)
        if values.dtype.kind not in "biuf" or values.shape not in ((), self._rows):
            raise MacMemError(
                f"{self.policy.name} must return one transmit probability per user, shape "
                f"{self._rows}, got {values.dtype} of shape {values.shape}"
            )
        if values.dtype != np.bool_ and not (values.min() >= 0 and values.max() <= 1):
            raise MacMemError(f"{self.policy.name} returned a probability outside [0, 1]")
        return values if values.ndim else np.full(self._rows, values)
