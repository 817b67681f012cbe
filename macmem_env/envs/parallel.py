"""The PettingZoo environment, with one agent for each user."""

import copy
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from pettingzoo import ParallelEnv

from macmem_env.channel.buffers import RUNNING, TERMINATED, TRUNCATED
from macmem_env.envs.base import BaseEnv
from macmem_env.envs.core import METADATA, EnvCore
from macmem_env.envs.infos import reset_info, step_info
from macmem_env.errors import MacMemError
from macmem_env.policies.agent_tags import agent_name, tag_observations
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array


class ChannelParallelEnv(BaseEnv, ParallelEnv):
    """Agents `user_0`, `user_1`, ..., each with its own observation and a `Discrete(K + 1)` action.

    Rewards, episode ends and `info` are as in `ChannelEnv`, for every agent. `state()` is that
    environment's observation.
    """

    metadata = {**METADATA, "name": "macmem_v0", "is_parallelizable": True}

    def __init__(
        self, scenario: Scenario, render_mode: str | None = None, info: str = "nested"
    ) -> None:
        core = EnvCore(scenario, n_networks=1, render_mode=render_mode, info=info)
        self._set_cores([core])
        self._rng: np.random.Generator | None = None

        agents = [agent_name(user) for user in range(scenario.n_agents)]
        self.possible_agents = agents
        self.agents: list[str] = []  # empty outside an episode

        agent_space = self._with_model_notes(core.agent_space())
        self.observation_spaces = {agent: copy.deepcopy(agent_space) for agent in agents}
        self.action_spaces = self._by_agent(spaces.Discrete(core.n_actions) for _ in agents)

    @property
    def np_random(self) -> np.random.Generator:
        """The generator. It is made on first use, so that unseeded copies differ."""
        if self._rng is None:
            self._rng = np.random.default_rng()
        return self._rng

    @np_random.setter
    def np_random(self, rng: np.random.Generator) -> None:
        self._rng = rng

    @property
    def max_cycles(self) -> int:
        """PettingZoo's name for `episode_length`."""
        return self.scenario.episode_length

    @max_cycles.setter
    def max_cycles(self, slots: int) -> None:
        self.scenario = self.scenario.replace(episode_length=slots)

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Array], dict[str, dict[str, Any]]]:
        self._apply_reset_options(options)
        if seed is not None:
            self._rng = np.random.default_rng(seed)
        self._update_model_notes()

        self._core.restart(self.np_random)
        self._core.render_if_human()
        self.agents = list(self.possible_agents)
        return self._observations(), {agent: reset_info(self._core) for agent in self.agents}

    def step(self, actions: Mapping[str, Any]) -> tuple[dict[str, Any], ...]:
        core = self._core
        agents = self.agents
        if not agents:
            raise ResetNeeded("call reset() before step()")
        if not isinstance(actions, Mapping) or actions.keys() != self.action_spaces.keys():
            raise MacMemError(f"expected one action for each of {agents[0]} to {agents[-1]}")

        core.set_actions([actions[agent] for agent in agents], (len(agents),))
        core.play_slot(self._rng)
        core.render_if_human()

        info, status = step_info(core)
        if status != RUNNING:
            self.agents = []
            if not core.flat_info:  # PettingZoo's own tests take two NaN for different results
                info = {key: value for key, value in info.items() if not _is_nan(value)}

        if "metrics" in info or "winners" in info:  # agents must not share a dict or an array
            infos = {agent: copy.deepcopy(info) for agent in agents}
        else:
            infos = {agent: info.copy() for agent in agents}

        rewards = self._by_agent(core.agent_rewards()[0].tolist())
        terminated = dict.fromkeys(agents, status == TERMINATED)
        truncated = dict.fromkeys(agents, status == TRUNCATED)
        return self._observations(), rewards, terminated, truncated, infos

    def render(self, mode: str | None = None) -> Any:
        """`render_mode` decides. Older wrappers, such as EPyMARL's, still pass a `mode`."""
        return self._core.render()

    def _observations(self) -> dict[str, Array]:
        return self._by_agent(tag_observations(self._core.observe()[0]))

    def _by_agent(self, values: Iterable[Any]) -> dict[str, Any]:
        return dict(zip(self.possible_agents, values, strict=True))


def _is_nan(value: Any) -> bool:
    return isinstance(value, float) and math.isnan(value)
