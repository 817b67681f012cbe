"""The Stable-Baselines3 view: one row for each user, so that all share one policy."""

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from macmem_env import Scenario
from macmem_env.channel import state
from macmem_env.symbols import Array
from macmem_env.views.game import METADATA, Game


class SharedPolicyVecEnv(VecEnv):
    """Row `network * n_users + user` has that user's inputs and a `Discrete(2)` action.

    A network resets as soon as it ends, as SB3 expects. Rewards and `info` are as in
    `ChannelEnv`. Attributes and methods belong to the whole batch, whichever rows are named.
    """

    def __init__(self, scenario: Scenario, n_networks: int, render_mode: str | None = None) -> None:
        self.scenario = scenario
        self.render_mode = render_mode
        self.game = Game(scenario, n_networks, render_mode)
        self.num_envs = self.game.n_networks * scenario.n_agents
        super().__init__(self.num_envs, self.game.row_space(), spaces.Discrete(2))
        self.metadata = dict(METADATA)

    def reset(self) -> Array:
        seed = self._seeds[0]
        self.game.restart(self.game.channel.rng if seed is None else np.random.default_rng(seed))
        self._reset_seeds()
        self._reset_options()
        self.game.show()
        return self._rows()

    def step_async(self, actions: Array) -> None:
        self.game.take(actions, (self.num_envs,))

    def step_wait(self) -> VecEnvStepReturn:
        game, users = self.game, range(self.scenario.n_agents)
        game.play()
        game.show()
        rewards = game.agent_rewards().astype(np.float32).ravel()
        report = game.channel.report
        shared = [
            {
                "outcome": outcome,
                "winner": winner,
                "n_critical": critical,
                "TimeLimit.truncated": False,
            }
            for outcome, winner, critical, _ in report.T.tolist()
        ]
        infos: list[dict[str, Any]] = [info.copy() for info in shared for _ in users]
        ended = report[state.ENDING] != state.RUNNING
        if ended.any():
            last = game.inputs()
            for network, metrics in zip(
                np.flatnonzero(ended), game.plain_metrics(ended), strict=True
            ):
                truncated = bool(report[state.ENDING, network] == state.TRUNCATED)
                for user in users:
                    infos[network * len(users) + user] |= {
                        "terminal_observation": last[network, user],
                        "TimeLimit.truncated": truncated,
                        "metrics": dict(metrics),
                    }
            game.reset(ended)
        return self._rows(), rewards, ended.repeat(len(users)), infos

    def set_reward_weights(self, fairness_weight: float, delay_weight: float) -> None:
        """Change the weights of the `fair` reward from the next slot on."""
        self.scenario = self.scenario.replace(
            fairness_weight=fairness_weight, delay_weight=delay_weight
        )
        self.game.reweigh(self.scenario)

    def render(self, mode: str | None = None) -> Any:
        """The first network's timeline."""
        return self.game.render()

    def get_images(self) -> Sequence[Array | None]:
        """Each row's network, in `rgb_array` mode."""
        if self.render_mode != "rgb_array":
            return [None] * self.num_envs
        frames = [self.game.render(network) for network in range(self.game.n_networks)]
        return [frame for frame in frames for _ in range(self.scenario.n_agents)]

    def close(self) -> None:
        pass

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return self._for_each(getattr(self, attr_name), indices)

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        setattr(self, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        return self._for_each(getattr(self, method_name)(*args, **kwargs), indices)

    def env_is_wrapped(
        self,
        wrapper_class: type[gymnasium.Wrapper[Any, Any, Any, Any]],
        indices: VecEnvIndices = None,
    ) -> list[bool]:
        return self._for_each(False, indices)

    def _for_each(self, value: Any, indices: VecEnvIndices) -> list[Any]:
        return [value for _ in self._get_indices(indices)]

    def _rows(self) -> Array:
        return self.game.inputs().reshape(self.num_envs, -1)
