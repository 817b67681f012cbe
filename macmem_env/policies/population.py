"""Which users run which policy."""

from dataclasses import dataclass

import numpy as np

from macmem_env.channel.core import Channel
from macmem_env.channel.rules import STREAM_STEP, uniform_at
from macmem_env.jit import Direct, kernel
from macmem_env.policies.actor import Runner
from macmem_env.policies.base import Policy
from macmem_env.policies.protocol import Protocol, next_state
from macmem_env.policies.resolve import load_policy
from macmem_env.scenario import Scenario
from macmem_env.symbols import LAST_HEARD_COLUMN, LAST_TYPE_COLUMN, TYPE_COLUMN, Array


@dataclass(frozen=True)
class Team:
    """Neighbouring users with one policy."""

    policy: Policy
    users: slice

    @property
    def size(self) -> int:
        return self.users.stop - self.users.start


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
            (team.users, Runner(team.policy, scenario, n_networks, team.size)) for team in teams
        ]

    def reset(self, chosen: Array) -> None:
        self.channel.reset(chosen)
        for _, runner in self._runners:
            runner.reset(chosen)

    def step(self) -> None:
        """Draw the teams' actions and play a slot. Other users' `sent` must be filled already."""
        channel = self.channel
        for users, runner in self._runners:
            policy = runner.policy
            if type(policy) is Protocol:
                _DRAW_ACTIONS.call(
                    policy.transmit,
                    policy.successors,
                    policy.start,
                    runner.state,
                    channel.networks,
                    channel.rows,
                    channel.sent,
                    users.start,
                    users.stop,
                )
            else:
                chances = runner.probabilities(channel.inputs(users, policy.reads_window))
                if chances.dtype != np.bool_:
                    chances = channel.rng.random(chances.shape) < chances
                channel.sent[:, users] = chances
        channel.step()


@kernel
def _draw_actions(
    transmit: Array,
    successors: Array,
    start: int,
    states: Array,
    networks: Array,
    rows: Array,
    sent: Array,
    first: int,
    stop: int,
) -> None:
    """Run a protocol for users `first` to `stop` of each network, on the network's own stream."""
    i = np.uint64(0)
    for b in range(len(networks)):
        stream = networks[b].stream
        for u in range(np.uint64(first), np.uint64(stop)):
            before, heard = rows[b, u, LAST_TYPE_COLUMN], rows[b, u, LAST_HEARD_COLUMN]
            states[i] = state = next_state(successors, start, states[i], before, heard)
            stream += STREAM_STEP
            sent[b, u] = uniform_at(stream) < transmit[state, np.uint8(rows[b, u, TYPE_COLUMN])]
            i += np.uint64(1)
        networks[b].stream = stream


_DRAW_ACTIONS = Direct(_draw_actions)
