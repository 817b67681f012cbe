"""Gymnasium vector environments: many networks in one compiled call."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from macmem_env.channel import stages
from macmem_env.errors import MacMemError
from macmem_env.runtime.jit import OwnsArrays
from macmem_env.scenarios.loading import ScenarioLike, load_scenario
from macmem_env.symbols import Array
from macmem_env.views.base import View
from macmem_env.views.game import INFO_KEYS, METADATA, Game, with_one_agent


class ChannelVectorEnv(View, OwnsArrays, VectorEnv[Array, Array, Array]):
    """`num_envs` copies of `ChannelEnv`. A network that ends is reset by its next step."""

    metadata = {**METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = None,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        *,
        actions: str | None = None,
        info: str = "nested",
        **fields: Any,
    ) -> None:
        if max_episode_steps is not None:
            fields["episode_length"] = max_episode_steps
        self._game = Game(load_scenario(scenario, **fields), num_envs, render_mode, info)
        self.num_envs = self._game.n_networks
        self.single_observation_space = self._game.joint_space()
        self.single_action_space = self._action_space(actions)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._ended = np.zeros(self.num_envs, np.bool_)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        several = isinstance(seed, Sequence | np.ndarray)
        super().reset(seed=self._one_seed(seed) if several else seed)
        chosen = (options or {}).get("reset_mask")
        if chosen is None:
            self._game.restart(self.np_random)
            self._ended[:] = False
        elif np.shape(chosen) != (self.num_envs,) or np.asarray(chosen).dtype != np.bool_:
            raise MacMemError(f"reset_mask: expected {self.num_envs} booleans")
        else:
            self._game.channel.rng = self.np_random
            self._game.reset(np.asarray(chosen))
            self._ended[chosen] = False
        self._game.show()
        first = {
            key: np.full((self.num_envs, *one.shape), one)
            for key, one in self._game.first_info().items()
        }
        begun = np.ones(self.num_envs, np.bool_) if chosen is None else np.array(chosen)
        return self._observations(), _masked(first, begun)

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        game = self._game
        shape = self.action_space.shape or ()
        is_column = getattr(actions, "shape", ()) == (*shape, 1)
        game.take(actions.reshape(shape) if is_column else actions, shape)
        game.play(self._np_random)
        report, rewards = game.channel.io.report.copy(), game.channel.io.rewards.copy()
        ended, played, ending = self._ended, ~self._ended, report[stages.ENDING]
        if np.count_nonzero(ended):
            game.reset(ended)
            report[:, ended] = rewards[ended] = 0
        game.show()
        info = _masked(
            {key: report[row] for key, row in INFO_KEYS.items()} | game.by_channel(report), played
        )
        terminated, truncated = np.zeros((2, self.num_envs), np.bool_)
        ended[:] = ending
        if ends := np.count_nonzero(ended):
            terminated, truncated = ending == stages.TERMINATED, ending == stages.TRUNCATED
        if game.channel.user_rewards is not None and not game.flat_info:
            info |= _masked({"rewards": game.agent_rewards() * played[:, None]}, played)
        if game.flat_info:
            info |= _masked(game.flat_metrics(ended), ended.copy())
        elif ends:
            mask, figures = ended.copy(), game.metrics()
            info |= _masked({"metrics": _masked(figures, mask), **figures}, mask)
        return self._observations(), rewards, terminated, truncated, info

    def render(self) -> tuple[Any, ...] | None:
        if self.render_mode in (None, "human"):
            return self._game.render()
        return tuple(self._game.render(network) for network in range(self.num_envs))

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """As in Gymnasium's own batches: a method's result, or an attribute, for each network."""
        found = getattr(self, name)
        result = found(*args, **kwargs) if callable(found) else found
        return result if name == "render" and result else (result,) * self.num_envs

    def _one_seed(self, seeds: Any) -> int | None:
        """All networks draw from one generator, which every seed in the list helps to set."""
        if len(seeds) != self.num_envs:
            each = f"one for each of {self.num_envs} networks"
            raise MacMemError(f"seed: expected one, or {each}, got {len(seeds)}")
        if all(seed is None for seed in seeds):
            return None
        entropy = [self.np_random.integers(2**63) if seed is None else seed for seed in seeds]
        return int(np.random.SeedSequence(entropy).generate_state(1, np.uint64)[0])

    def _observations(self) -> Array:
        return self._game.inputs().reshape(self.num_envs, -1)


class NodeVectorEnv(ChannelVectorEnv, VectorEnv[Array, Array, Array]):
    """`num_envs` copies of `NodeEnv`. It names `VectorEnv` again, since skrl looks only at a
    class's direct bases."""

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = None,
        others: Any = None,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        *,
        info: str = "nested",
        **fields: Any,
    ) -> None:
        self._others = (others,)
        alone = with_one_agent(load_scenario(scenario, **fields), others)
        super().__init__(num_envs, alone, render_mode, max_episode_steps, info=info)


def _masked(values: dict[str, Any], valid: Array) -> dict[str, Any]:
    """Gymnasium's batched info: `_key` says for which networks `key` holds."""
    return values | {f"_{key}": valid for key in values}
