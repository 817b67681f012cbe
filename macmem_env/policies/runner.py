"""Which users follow which policy (`Team`), and a policy together with its memory (`Runner`)."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from macmem_env.errors import MacMemError, prefix_errors
from macmem_env.policies.base import Policy, PolicyList, require_feedback, takes_rng
from macmem_env.policies.hops import hops_to_actions
from macmem_env.policies.protocol import Protocol, is_protocol
from macmem_env.policies.resolve import load_stored_policy
from macmem_env.runtime.jit import OwnsArrays
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array

_SUM_TOLERANCE = 1e-4  # how far from 1 probabilities may sum, since they may be 32-bit floats


@dataclass(frozen=True)
class Team:
    """Users with consecutive numbers who follow one policy."""

    policy: Policy
    users: slice

    @property
    def size(self) -> int:
        return self.users.stop - self.users.start

    def plan(self, n_channels: int) -> Array | None:
        """The fixed tuning of each of its users, or None unless its protocol is `planned`.

        User u gets u mod K, so that every team is split evenly, and all teams together are too.
        """
        if not (isinstance(self.policy, Protocol) and self.policy.planned):
            return None
        return (np.arange(self.users.start, self.users.stop) % n_channels).astype(np.int8)


def groups_of(scenario: Scenario, agents: Policy | None = None) -> list[Team]:
    """A team for each of the scenario's groups. If the agents' policy is given, theirs is first."""
    teams = []
    if agents is not None:
        teams.append(Team(agents, slice(0, scenario.n_agents)))

    first_user = scenario.n_agents
    for group in scenario.groups:
        policy = load_stored_policy(group.policy, scenario)
        teams.append(Team(policy, slice(first_user, first_user + group.users)))
        first_user += group.users
    return teams


def teams_of(scenario: Scenario, agents: Policy | None = None) -> list[Team]:
    """The teams of `groups_of`, made ready to run by `expand_team`."""
    teams = []
    for group in groups_of(scenario, agents):
        teams += expand_team(group, scenario)
    return teams


def expand_team(team: Team, scenario: Scenario) -> list[Team]:
    """Split a list of policies into teams of one user, and fit each policy to its users and to
    the scenario's channels."""
    policy = team.policy
    if not isinstance(policy, PolicyList):
        return [_fitted_team(policy, team.users, scenario)]

    if len(policy.members) != team.size:
        raise MacMemError(f"{policy.name}: {len(policy.members)} policies for {team.size} users")
    return [
        _fitted_team(member, slice(user, user + 1), scenario)
        for user, member in enumerate(policy.members, start=team.users.start)
    ]


def _fitted_team(policy: Policy, users: slice, scenario: Scenario) -> Team:
    policy = policy.for_users(users, scenario.n_users)
    return Team(policy.for_channels(scenario.n_channels), users)


def has_unbounded_memory(policy: Policy, scenario: Scenario) -> bool:
    """Whether this policy, or that of a group, remembers more than a finite-state protocol can."""
    observation_has_state = hasattr(scenario.observation, "reset")
    for team in teams_of(scenario, policy):
        if observation_has_state and not team.policy.reads_window:
            return True
        is_finite = is_protocol(team.policy) or team.policy.finite_memory
        if not is_finite and _has_state(team.policy):
            return True
    return False


def _has_state(policy: Policy) -> bool:
    rng_argument = {"rng": np.random.default_rng(0)} if takes_rng(policy.initial_state) else {}
    return np.size(policy.initial_state(1, **rng_argument)) > 0


def with_observations_for(scenario: Scenario, *policies: Policy) -> Scenario:
    """The scenario with the observations that these policies, and those of its groups, need."""
    all_policies = [*policies, *(team.policy for team in groups_of(scenario))]
    if not all_policies:
        return scenario
    return scenario.replace(**PolicyList(all_policies).input_fields())


class Runner(OwnsArrays):
    """Runs a team's policy in a batch of networks: it keeps the policy's memory, checks what the
    policy returns, and draws the actions.

    Its methods take the team's observations as (networks, users, features), and the team's tunings
    as (networks, users). For a policy that needs it, `ready` is (networks, users) too. Each call of
    `probabilities` or `actions` is one slot for the memory.

    Attributes:
        state: The policy's memory, with an entry for each user of each network. A centralised
            policy has one for each network.
        plan: The team's fixed tunings, (users,), if it has any.
        has_chosen_modes: Whether `probabilities` has left out the policy's choice among modes.
    """

    def __init__(
        self, team: Team, scenario: Scenario, n_networks: int, rng: np.random.Generator
    ) -> None:
        policy = team.policy
        require_feedback(policy, scenario)
        for field, needed in policy.input_fields().items():
            if getattr(scenario, field) != needed:
                raise MacMemError(f"{policy.name} needs a scenario with {field} = {needed}")
        with prefix_errors(policy.name):
            policy.require_observations_of(scenario)

        self.policy = policy
        self.users = team.users
        self.plan = team.plan(scenario.n_channels)
        self._n_channels = scenario.n_channels
        self._n_actions = scenario.n_actions
        self._n_modes = scenario.modes
        self.has_chosen_modes = False
        self._set_shapes(n_networks, team.size)
        self._act_takes_rng = takes_rng(policy.act)
        self._initial_state_takes_rng = takes_rng(policy.initial_state)
        self.state = np.ascontiguousarray(self._initial_state(self._batch_shape[0], rng))

    def _set_shapes(self, n_networks: int, n_users: int) -> None:
        self._team_shape = (n_networks, n_users)
        # Only a centralised policy sees which users share a network. Others get one flat batch.
        self._batch_shape = self._team_shape if self.policy.centralised else (n_networks * n_users,)

    def keep_networks(self, chosen: Array) -> None:
        """Go on with only the networks of this (networks,) mask."""
        _, n_users = self._team_shape
        entries = chosen if self.policy.centralised else chosen.repeat(n_users)
        self.state = self.state[entries]
        self._set_shapes(int(chosen.sum()), n_users)

    def reset(self, mask: Array, rng: np.random.Generator) -> None:
        """Erase the memory of the users in a (networks, users) mask, or of all users in a
        (networks, 1) one. A centralised policy forgets a network if any of its users is masked."""
        users = np.broadcast_to(mask, self._team_shape)
        entries = users.any(axis=1) if self.policy.centralised else users.ravel()
        self.state[entries] = self._initial_state(int(entries.sum()), rng)

    def probabilities(
        self,
        observations: Array,
        tunings: Array,
        rng: np.random.Generator,
        ready: Array | None = None,
    ) -> Array:
        """On one channel, the transmit probabilities, (networks, users). On K channels, those of
        all actions, (networks, users, K + 1)."""
        probabilities = self._call_policy(observations, tunings, rng, ready)
        is_per_action = probabilities.ndim == 3
        if is_per_action and self._n_modes > 1:  # in any mode
            self.has_chosen_modes = True
            return np.clip(1.0 - probabilities[..., 0], 0, 1)
        if is_per_action or self._n_channels == 1:
            return probabilities

        transmit = probabilities * 1.0  # booleans become floats, and floats keep their width
        never_hop = np.eye(1, self._n_channels)[0]
        return hops_to_actions(transmit, never_hop, self.default_tunings(tunings))

    def actions(
        self,
        observations: Array,
        tunings: Array,
        rng: np.random.Generator,
        ready: Array | None = None,
    ) -> Array:
        """Draw the actions, (networks, users). A policy that returns booleans needs no draw."""
        probabilities = self._call_policy(observations, tunings, rng, ready)
        is_per_action = probabilities.ndim == 3
        if is_per_action:
            return _sample_actions(probabilities, rng)

        if probabilities.dtype == np.bool_:
            transmits = probabilities
        else:
            transmits = rng.random(probabilities.shape) < probabilities
        if self._n_channels == 1:
            return self.with_random_modes(transmits, rng)
        channels = 1 + self.default_tunings(tunings)
        return transmits * channels  # 0 for a user who waits; `np.where` would be slower

    def with_random_modes(self, transmits: Array, rng: np.random.Generator) -> Array:
        """The actions on one channel of users who have only said whether they transmit."""
        if self._n_modes == 1:
            return transmits
        return transmits * rng.integers(1, self._n_actions, transmits.shape, np.int8)

    def default_tunings(self, tunings: Array) -> Array:
        """Where users transmit if their policy picks no channel: by the plan, or as tuned."""
        if self.plan is None:
            return tunings
        return np.broadcast_to(self.plan, self._team_shape)

    def _call_policy(
        self, observations: Array, tunings: Array, rng: np.random.Generator, ready: Array | None
    ) -> Array:
        """The policy's checked answer, as (networks, users). It is (networks, users, actions) only
        if there are several channels or modes, and the policy chose among them."""
        if self.policy._needs_tuning:
            observations = np.concatenate([observations, tunings[..., None]], axis=-1)
        batch = observations.reshape((*self._batch_shape, -1))
        arguments: dict[str, Any] = {"rng": rng} if self._act_takes_rng else {}
        if ready is not None and self.policy._needs_readiness:
            arguments["ready"] = ready.reshape(self._batch_shape)
        probabilities = self._checked(self.policy.act(batch, self.state, **arguments))

        if probabilities.shape == self._batch_shape:
            return probabilities.reshape(self._team_shape)
        per_action = probabilities.reshape(*self._team_shape, -1)
        return per_action if self._n_actions > 2 else per_action[..., 1]

    def _initial_state(self, n_rows: int, rng: np.random.Generator) -> Array:
        rng_argument = {"rng": rng} if self._initial_state_takes_rng else {}
        return self.policy.initial_state(n_rows, **rng_argument)

    def _checked(self, answer: Any) -> Array:
        """What `act` returned, as an array of probabilities. A single number is for all users."""
        name = self.policy.name
        values = np.asarray(answer)
        n_actions = self._n_actions
        per_user = self._batch_shape
        per_action = (*per_user, n_actions)

        is_real = values.dtype.kind in "biuf"  # booleans, integers or floats
        if not is_real or values.shape not in ((), per_user, per_action):
            raise MacMemError(
                f"{name} must return one transmit probability per user, shape {per_user}, or one "
                f"per action, shape {per_action}; got {values.dtype} of shape {values.shape}"
            )
        if values.dtype != np.bool_ and not (values.min() >= 0 and values.max() <= 1):
            raise MacMemError(f"{name} returned a probability outside [0, 1]")
        if values.shape == per_action:
            sums = values @ np.ones(n_actions)  # faster than `sum` along so short an axis
            if np.abs(sums - 1).max() > _SUM_TOLERANCE:
                raise MacMemError(f"{name}: the probabilities of actions must sum to 1")

        if values.ndim == 0:
            return np.full(per_user, values)
        return values


def _sample_actions(probabilities: Array, rng: np.random.Generator) -> Array:
    """Draw (networks, users) actions from their (networks, users, actions) probabilities."""
    if probabilities.dtype == np.bool_:
        return probabilities.argmax(axis=2)

    # This loop is `np.cumsum`, which is slow along so short an axis.
    cumulative = np.moveaxis(probabilities, 2, 0).astype(np.float64, order="C")
    for previous, current in pairwise(cumulative):
        current += previous

    totals = cumulative[-1]
    draws = rng.random(totals.shape) * totals
    return (draws >= cumulative).sum(axis=0)
