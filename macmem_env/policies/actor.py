"""Running a policy slot by slot."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from macmem_env.channel.components import input_space_of
from macmem_env.errors import MacMemError
from macmem_env.policies.resolve import load_policy
from macmem_env.policies.runner import Runner, Team, spelt_out
from macmem_env.scenarios.inputs import Layout
from macmem_env.scenarios.loading import ScenarioLike, load_scenario
from macmem_env.symbols import Array


class Actor:
    """Steps any policy in any environment view: `actions = actor(observation)`.

    The observation is what the view returned, and the actions have the form that it takes.
    Call `reset` when an episode ends.

    Args:
        policy: Anything that `load_policy` takes.
        scenario: The environment's scenario.
        seed: Of the draws that turn probabilities into actions.
    """

    def __init__(self, policy: Any, scenario: ScenarioLike = None, seed: int | None = None) -> None:
        self._scenario = load_scenario(scenario)
        self._policy = load_policy(policy, self._scenario)
        self._whole_network = self._policy.centralised or self._policy.uses_identities
        for member in getattr(self._policy, "members", [self._policy]):
            if member.reads_window and callable(self._scenario.observation):
                raise MacMemError(f"{member.name} cannot read a custom observation")
        self._layout = Layout(self._scenario)
        self._width = input_space_of(self._scenario).shape[0]
        # A child stream, so that the same seed as the environment's shares no numbers with it.
        self._rng = np.random.default_rng(seed).spawn(1)[0]
        self._runners: list[Runner] = []
        self._shape: tuple[int, ...] = ()

    def __call__(self, observation: Any) -> Any:
        """The actions for a view's observation."""
        if isinstance(observation, Mapping):
            actions = self(np.stack(list(observation.values())))
            return dict(zip(observation, actions.tolist(), strict=True))
        inputs = np.array(observation)
        if inputs.ndim == 0 or inputs.shape[-1] % self._width:
            raise MacMemError(f"expected rows of {self._width} values, got shape {inputs.shape}")
        self._prepare(inputs.shape)
        rows = inputs.reshape(*self._batch(), self._width)
        actions = np.hstack([self._act(runner, rows[:, runner.users]) for runner in self._runners])
        per_row = () if inputs.shape[-1] == self._width else (-1,)
        return actions.astype(np.int8).reshape(inputs.shape[:-1] + per_row)[()]

    def reset(self, done: ArrayLike | None = None) -> None:
        """Forget the past: everywhere, or in the rows of a batch for which `done` is true."""
        if done is None or np.all(done):
            self._runners = []
        elif self._runners and np.any(done):
            chosen = np.count_nonzero(np.reshape(done, (self._batch()[0], -1)), axis=1) > 0
            for runner in self._runners:
                runner.reset(chosen[:, None], self._rng)

    def _act(self, runner: Runner, rows: Array) -> Array:
        if runner.policy.reads_window and self._layout.encoded:
            rows = self._layout.decoded(rows)
        return runner.actions(rows, self._rng)

    def _prepare(self, shape: tuple[int, ...]) -> None:
        if self._runners and shape != self._shape:
            raise MacMemError(f"observation shape changed from {self._shape}; call reset() first")
        if not self._runners:
            self._shape = shape
            n_networks, n_users = self._batch()
            teams = spelt_out(Team(self._policy, slice(0, n_users)), self._scenario)
            self._runners = [Runner(team, self._scenario, n_networks, self._rng) for team in teams]

    def _batch(self) -> tuple[int, int]:
        total = int(np.prod(self._shape)) // self._width
        n_users = self._scenario.n_agents if self._whole_network else self._shape[-1] // self._width
        if total % n_users:
            raise MacMemError(f"{self._policy.name} is centralised and must see all users")
        return total // n_users, n_users
