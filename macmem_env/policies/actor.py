"""Running a policy slot by slot."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from macmem_env.channel.components import Components
from macmem_env.errors import MacMemError
from macmem_env.policies.base import Policy, require_feedback
from macmem_env.policies.resolve import load_policy
from macmem_env.scenario import Scenario
from macmem_env.scenario_file import ScenarioLike, load_scenario
from macmem_env.symbols import Array


class Runner:
    """A policy and its memory, for a fixed number of networks and users."""

    def __init__(self, policy: Policy, scenario: Scenario, n_networks: int, n_users: int) -> None:
        require_feedback(policy, scenario)
        for field, needed in policy.input_fields().items():
            if getattr(scenario, field) != needed:
                raise MacMemError(f"{policy.name} needs a scenario with {field} = {needed}")
        self.policy = policy
        self._shape = (n_networks, n_users)
        self._rows = self._shape if policy.centralised else (n_networks * n_users,)
        self.state = policy.initial_state(self._rows[0])

    def reset(self, chosen: Array) -> None:
        """Forget the past in the chosen networks."""
        rows = chosen if self.policy.centralised else np.repeat(chosen, self._shape[1])
        self.state[rows] = self.policy.initial_state(int(rows.sum()))

    def probabilities(self, inputs: Array) -> Array:
        """Transmit probabilities (networks, users) for inputs (networks, users, features)."""
        rows = inputs.reshape((*self._rows, -1))
        return self._checked(self.policy.act(rows, self.state)).reshape(self._shape)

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


class Actor:
    """Steps any policy in any environment view: `actions = actor(observation)`.

    The observation is what the view returned, and the actions have the form that it takes.
    Call `reset` when an episode ends.
    """

    def __init__(self, policy: Any, scenario: ScenarioLike = None, seed: int | None = None) -> None:
        self._scenario = load_scenario(scenario)
        self._policy = load_policy(policy, self._scenario)
        if self._policy.reads_window and self._scenario.observation is not None:
            raise MacMemError(f"{self._policy.name} cannot read a custom observation")
        self._width = Components(self._scenario).input_space.shape[0]
        # A child stream, so that the same seed as the environment's shares no numbers with it.
        self._rng = np.random.default_rng(seed).spawn(1)[0]
        self._runner: Runner | None = None
        self._shape: tuple[int, ...] = ()

    def __call__(self, observation: Any) -> Any:
        if isinstance(observation, Mapping):
            actions = self(np.stack(list(observation.values())))
            return dict(zip(observation, actions.tolist(), strict=True))
        inputs = np.array(observation)
        if inputs.ndim == 0 or inputs.shape[-1] % self._width:
            raise MacMemError(f"expected rows of {self._width} values, got shape {inputs.shape}")
        runner = self._runner_for(inputs.shape)
        probabilities = runner.probabilities(inputs)
        actions = (self._rng.random(probabilities.shape) < probabilities).astype(np.int8)
        per_row = () if inputs.shape[-1] == self._width else (-1,)
        return actions.reshape(inputs.shape[:-1] + per_row)[()]

    def reset(self, done: ArrayLike | None = None) -> None:
        """Forget the past: everywhere, or in the rows of a batch for which `done` is true."""
        if done is None or np.all(done):
            self._runner = None
        elif self._runner is not None and np.any(done):
            n_networks, _ = self._layout(self._shape)
            self._runner.reset(np.count_nonzero(np.reshape(done, (n_networks, -1)), axis=1) > 0)

    def _runner_for(self, shape: tuple[int, ...]) -> Runner:
        if self._runner is None:
            self._shape = shape
            self._runner = Runner(self._policy, self._scenario, *self._layout(shape))
        elif shape != self._shape:
            raise MacMemError(f"observation shape changed from {self._shape}; call reset() first")
        return self._runner

    def _layout(self, shape: tuple[int, ...]) -> tuple[int, int]:
        total = int(np.prod(shape)) // self._width
        n_users = self._scenario.n_agents if self._policy.centralised else shape[-1] // self._width
        if total % n_users:
            raise MacMemError(f"{self._policy.name} is centralised and must see all users")
        return total // n_users, n_users
