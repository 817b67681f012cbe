"""Running a policy slot by slot."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from macmem_env.channel.custom import observation_space_of
from macmem_env.errors import MacMemError, unknown
from macmem_env.policies.agent_tags import tag_of
from macmem_env.policies.base import Policy
from macmem_env.policies.plain_rows import PlainRows
from macmem_env.policies.resolve import load_policy
from macmem_env.policies.runner import Runner, Team, spelt_out
from macmem_env.scenarios.loading import ScenarioLike, load_scenario
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import FAILURE, SUCCESS, Array


class Actor:
    """Steps any policy in any of the environments: `actions = actor(observation)`.

    It takes what the environment returned, and gives actions in the form that it takes. Each user
    has a memory of its own, also where PettingZoo's agents take turns. If a wrapper copies their
    observations, name the agent: `actor(observation, agent)`.
    Call `reset` when an episode ends.

    Args:
        policy: Anything that `load_policy` takes.
        scenario: The environment's scenario.
        seed: Of the draws that turn probabilities into actions.
    """

    def __init__(self, policy: Any, scenario: ScenarioLike = None, seed: int | None = None) -> None:
        self._scenario = load_scenario(scenario)
        self._policy = load_policy(policy, self._scenario)
        for member in getattr(self._policy, "members", [self._policy]):
            if member.reads_window and callable(self._scenario.observation):
                raise MacMemError(f"{member.name} cannot read a custom observation")
        self._agents = [f"user_{user}" for user in range(self._scenario.n_agents)]
        self._width = observation_space_of(self._scenario).shape[0]
        # A child stream, so that the same seed as the environment's shares no numbers with it.
        self._rng = np.random.default_rng(seed).spawn(1)[0]
        self._users: dict[str | None, _Users] = {}  # by agent, and under None all at once
        self._chosen: tuple[Array, Array] | None = None  # by a centralised policy, for a slot

    def __call__(self, observation: Any, agent: str | None = None) -> Any:
        """The actions for a view's observation, or the action for one PettingZoo `agent`'s."""
        if isinstance(observation, Mapping):
            return self._for_agents(observation)
        if (tag := tag_of(observation)) is not None:
            slot = tag.all_observations
            user = tag.user
            agent = agent or f"user_{user}"
            if self._policy.centralised:  # it chooses for all when the first is asked
                if self._chosen is None or self._chosen[0] is not slot:
                    self._chosen = slot, self._act(np.array(slot))
                return self._chosen[1][user]
        return self._act(np.array(observation), agent)

    def reset(self, done: ArrayLike | None = None) -> None:
        """Forget the past: everywhere, or in the rows of a batch for which `done` is true."""
        if done is None or np.all(done):
            self._users = {}
            self._chosen = None
        elif None in self._users and np.any(done):
            self._users[None].forget(np.asarray(done), self._rng)

    def _for_agents(self, rows: Mapping[Any, Any]) -> dict[Any, Any]:
        """PettingZoo's agents may come in any order, or only some of them."""
        known = [name for name in self._agents if name in rows]
        if len(known) == len(rows) < len(self._agents):
            return {name: self(row, name).tolist() for name, row in rows.items()}
        order = known if len(known) == len(rows) else list(rows)
        actions = self._act(np.stack([rows[name] for name in order])).tolist()
        return dict.fromkeys(rows) | dict(zip(order, actions, strict=True))

    def _act(self, inputs: Array, agent: str | None = None) -> Any:
        if inputs.ndim == 0 or inputs.shape[-1] % self._width:
            raise MacMemError(f"expected rows of {self._width} values, got shape {inputs.shape}")
        if agent not in self._users:
            self._users[agent] = self._users_for(inputs.shape, agent)
        users = self._users[agent]
        if inputs.shape != users.shape:
            raise MacMemError(f"observation shape changed from {users.shape}; call reset() first")
        actions = users.actions(inputs.reshape(*users.batch, self._width), self._rng)
        per_row = () if inputs.shape[-1] == self._width else (-1,)
        return actions.astype(np.int8).reshape(inputs.shape[:-1] + per_row)[()]

    def _users_for(self, shape: tuple[int, ...], agent: str | None) -> "_Users":
        policy = self._policy
        scenario = self._scenario
        total = np.prod(shape) // self._width
        if agent is not None and hasattr(policy, "members") and not policy.centralised:
            members = dict(zip(self._agents, policy.members, strict=False))
            if agent not in members:
                raise MacMemError(f"{policy.name} has no policy for {agent!r}")
            policy = members[agent]
        plan = Team(policy, slice(0, scenario.n_agents)).plan(scenario.n_channels)
        if plan is not None and total == 1:  # a lone row is that of its agent, or else of user 0
            users = _Users(policy, scenario, shape, (1, 1), self._rng)
            users.runners[0].plan = plan[[self._number_of(agent)]]
            return users
        whole = policy.centralised or policy.uses_identities
        n_users = scenario.n_agents if whole else shape[-1] // self._width
        if total % n_users:
            raise MacMemError(f"{policy.name} is centralised and must see all users")
        return _Users(policy, scenario, shape, (int(total) // n_users, n_users), self._rng)

    def _number_of(self, agent: str | None) -> int:
        if agent is not None and agent not in self._agents:
            raise unknown("agent", agent, self._agents)
        return self._agents.index(agent) if agent else 0


class _Users:
    """The memory of those whose observations come together, in one `shape`. They are a `batch` of
    (networks, users)."""

    def __init__(
        self,
        policy: Policy,
        scenario: Scenario,
        shape: tuple[int, ...],
        batch: tuple[int, int],
        rng: np.random.Generator,
    ) -> None:
        self.shape = shape
        self.batch = batch
        teams = spelt_out(Team(policy, slice(0, batch[1])), scenario)
        self.runners = [Runner(team, scenario, batch[0], rng) for team in teams]
        self._plain = PlainRows(scenario, batch)
        # A lone row may be any user's, which matters to a policy with a memory.
        self._in_doubt = len(shape) == 1 == batch[1] < scenario.n_agents
        self._in_doubt &= self.runners[0].state.size > 0 and not callable(scenario.observation)
        # A custom observation may hide the tunings. Then they are guessed, until a user has sent.
        self._n_channels = scenario.n_channels
        self._guesses = callable(scenario.observation)
        self._tunings = np.zeros(batch, np.intp)
        self._guess_tunings(np.ones(batch[0], np.bool_), rng)
        self._last: tuple[Array, bool] | None = None

    def forget(self, done: Array, rng: np.random.Generator) -> None:
        chosen = np.count_nonzero(done.reshape(self.batch[0], -1), axis=1) > 0
        for runner in self.runners:
            runner.reset(chosen[:, None], rng)
        self._plain.forget(chosen)
        self._guess_tunings(chosen, rng)

    def _guess_tunings(self, chosen: Array, rng: np.random.Generator) -> None:
        if self._guesses and self._n_channels > 1:
            self._tunings[chosen] = rng.integers(self._n_channels, size=self._tunings[chosen].shape)

    def actions(self, inputs: Array, rng: np.random.Generator) -> Array:
        reads_window = any(one.policy.reads_window for one in self.runners)
        plain = self._plain(inputs) if reads_window else inputs
        if self._n_channels > 1 and not self._guesses:
            self._tunings = self._plain.tunings(inputs)
        parts = []
        for one in self.runners:
            own = (plain if one.policy.reads_window else inputs)[:, one.users]
            parts.append(one.actions(own, self._tunings[:, one.users], rng))
        actions = np.hstack(parts)
        if self._guesses:
            self._tunings = np.where(actions, actions.astype(np.intp) - 1, self._tunings)
        if self._in_doubt:
            self._check_order(self._plain.observations(inputs).ravel(), bool(actions.any()))
        return actions

    def _check_order(self, heard: Array, sends: bool) -> None:
        """One user's window moves on by one slot, unless a new episode leaves it blank. A window of
        one slot must at least fit the last action."""
        if self._last is not None and heard.any():
            before, sent = self._last
            unsent = len(heard) == 1 and heard[0] in (SUCCESS, FAILURE) and not sent
            if unsent or (heard[1:] != before[:-1]).any():
                raise MacMemError(
                    "this observation does not follow the last, so users would share one memory; "
                    "call actor(observation, agent), or actor.reset() for a new episode"
                )
        self._last = heard, sends
