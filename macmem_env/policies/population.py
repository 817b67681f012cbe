"""Which users run which policy."""

from dataclasses import dataclass

import numpy as np

from macmem_env.channel.core import Channel
from macmem_env.policies.actor import Runner
from macmem_env.policies.base import Policy
from macmem_env.policies.resolve import load_policy
from macmem_env.scenario import Scenario
from macmem_env.symbols import Array


@dataclass(frozen=True)
class Team:
    """Neighbouring users with one policy."""

    policy: Policy
    users: slice


def teams_of(scenario: Scenario, agents: Policy | None = None) -> list[Team]:
    """The scenario's groups, after the agents' own team if they have a policy."""
    teams = [] if agents is None else [Team(agents, slice(0, scenario.n_agents))]
    first = scenario.n_agents
    for group in scenario.groups:
        teams.append(Team(load_policy(group.policy, scenario), slice(first, first + group.users)))
        first += group.users
    return teams


class Population:
    """A channel on which the given teams act by themselves."""

    def __init__(
        self, scenario: Scenario, teams: list[Team], n_networks: int, rng: np.random.Generator
    ) -> None:
        self.channel = Channel(scenario, n_networks, rng)
        self._runners = [
            (team.users, Runner(team.policy, scenario, n_networks, team.users.stop - team.users.start))
            for team in teams
        ]

    def reset(self, chosen: Array) -> None:
        self.channel.reset(chosen)
        for _, runner in self._runners:
            runner.reset(chosen)

    def step(self) -> None:
        """Draw the teams' actions and play a slot. Other users' `sent` must be filled already."""
        channel = self.channel
        for users, runner in self._runners:
            inputs = channel.rows if runner.policy.reads_window else channel.inputs()
            chances = runner.probabilities(inputs[:, users])
            channel.sent[:, users] = channel.rng.random(chances.shape) < chances
        channel.step()
