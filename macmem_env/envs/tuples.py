"""The view with a tuple of spaces, one for each agent, that EPyMARL's `gymma` wrapper takes."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from macmem_env.channel.stages import TERMINATED, TRUNCATED
from macmem_env.envs.core import METADATA, EnvCore
from macmem_env.envs.registered import RegisteredEnv
from macmem_env.scenarios.loading import ScenarioLike, load_scenario
from macmem_env.symbols import Array


class TupleEnv(RegisteredEnv, gymnasium.Env[tuple[Array, ...], Any]):
    """`MacMemTuple-v0`: each agent has its own observation, `Discrete` action and reward.

    **Info:** EPyMARL averages the last info of its episodes, and may end one by a limit of its own.
    So every slot has the metrics of the episode so far, as plain numbers. `d_crit` is not among
    them, since an episode may have no message: it is the mean of `lost_slots` over that of
    `messages`. `episode_limit` says that the episode was truncated, so that its last value counts.

    Args:
        scenario: Anything that `load_scenario` takes.
        render_mode: `ansi`, `rgb_array` or `human`.
        **fields: `Scenario` fields, on top of `scenario`.
    """

    metadata = METADATA

    def __init__(
        self, scenario: ScenarioLike = None, render_mode: str | None = None, **fields: Any
    ) -> None:
        self._adopt([EnvCore(load_scenario(scenario, **fields), 1, render_mode, "flat")])
        self.metadata, self.n_agents = dict(self.metadata), self._core.n_agents
        row = self._core.agent_space()
        agents = range(self.n_agents)
        self.observation_space = spaces.Tuple(copy.deepcopy(row) for _ in agents)
        self.action_space = spaces.Tuple(spaces.Discrete(self._core.n_actions) for _ in agents)

    def seed(self, seed: int | None = None) -> None:
        """Set the generator of the episodes to come."""
        super().reset(seed=seed)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[tuple[Array, ...], dict[str, Any]]:
        self._take_options(options)
        super().reset(seed=seed)
        self._core.restart(self.np_random)
        self._core.show()
        return tuple(self._core.observe()[0]), {}

    def step(self, action: Sequence[int]) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        core = self._core
        core.take(action, (self.n_agents,))
        core.play(self._np_random)
        core.show()
        ending = core.report()[1]
        figures = core.flat_metrics(np.ones(1, np.bool_))
        info = {key: float(values[0]) for key, values in figures.items()}
        delay = info.pop("d_crit")
        info["lost_slots"] = 0.0 if math.isnan(delay) else delay * info["messages"]
        info["episode_limit"] = ending == TRUNCATED
        rewards = core.agent_rewards()[0].tolist()
        return tuple(core.observe()[0]), rewards, ending == TERMINATED, ending == TRUNCATED, info
