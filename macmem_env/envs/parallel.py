"""The PettingZoo view: one agent per user."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from pettingzoo import ParallelEnv

from macmem_env.channel.stages import RUNNING, TERMINATED, TRUNCATED
from macmem_env.envs.base import BaseEnv
from macmem_env.envs.core import METADATA, EnvCore
from macmem_env.errors import MacMemError
from macmem_env.policies.agent_tags import tag_observations
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array


class ChannelParallelEnv(BaseEnv, ParallelEnv):
    """Agents `user_0`, `user_1`, ..., each with its own row and a `Discrete(K + 1)` action.

    Rewards, episode ends and `info` are as in `ChannelEnv`, for every agent. `state()` is that
    environment's observation.
    """

    metadata = {**METADATA, "name": "macmem_v0", "is_parallelizable": True}

    def __init__(
        self, scenario: Scenario, render_mode: str | None = None, info: str = "nested"
    ) -> None:
        self._adopt([EnvCore(scenario, 1, render_mode, info)])
        self._rng: np.random.Generator | None = None
        self.possible_agents = [f"user_{i}" for i in range(scenario.n_agents)]
        self.agents: list[str] = []
        row = self._noted(self._core.agent_space())
        self.observation_spaces = {agent: copy.deepcopy(row) for agent in self.possible_agents}
        self.action_spaces = self._by_agent(
            [spaces.Discrete(self._core.n_actions) for _ in self.possible_agents]
        )

    @property
    def np_random(self) -> np.random.Generator:
        """Made on first use, so that copies of an unseeded environment differ."""
        self._rng = self._rng or np.random.default_rng()
        return self._rng

    @np_random.setter
    def np_random(self, rng: np.random.Generator) -> None:
        self._rng = rng

    @property
    def max_cycles(self) -> int:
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
        self._take_options(options)
        if seed is not None:
            self._rng = np.random.default_rng(seed)
        self._note_training()
        self._core.restart(self.np_random)
        self._core.show()
        self.agents = list(self.possible_agents)
        infos = {agent: self._core.first_info() for agent in self.agents}
        return self._rows(), infos

    def step(self, actions: Mapping[str, Any]) -> tuple[dict[str, Any], ...]:
        core = self._core
        agents = self.agents
        if not agents:
            raise ResetNeeded("call reset() before step()")
        if not isinstance(actions, Mapping) or actions.keys() != self.action_spaces.keys():
            raise MacMemError(f"expected one action for each of {agents[0]} to {agents[-1]}")
        core.take([actions[agent] for agent in agents], (len(agents),))
        core.play(self._rng)
        core.show()
        info, ending = core.report()
        duplicate = dict if ending == RUNNING and "winners" not in info else copy.deepcopy
        if ending != RUNNING:
            self.agents = []
            # PettingZoo's own tests take two NaN for different results.
            info = {
                key: value for key, value in info.items() if core.flat_info or not _is_nan(value)
            }
        rows = self._rows()
        rewards = self._by_agent(core.agent_rewards()[0].tolist())
        ends = (dict.fromkeys(agents, ending == kind) for kind in (TERMINATED, TRUNCATED))
        return rows, rewards, *ends, {agent: duplicate(info) for agent in agents}

    def render(self, mode: str | None = None) -> Any:
        """`render_mode` decides. Older wrappers, such as EPyMARL's, still pass a `mode`."""
        return self._core.render()

    def _rows(self) -> dict[str, Array]:
        return self._by_agent(tag_observations(self._core.observe()[0]))

    def _by_agent(self, values: Any) -> dict[str, Any]:
        return dict(zip(self.possible_agents, values, strict=True))


def _is_nan(value: Any) -> bool:
    return isinstance(value, float) and math.isnan(value)
