"""The environment with a tuple of spaces, one for each agent, for EPyMARL's `gymma` wrapper."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from macmem_env.channel.buffers import ENDING, TERMINATED, TRUNCATED
from macmem_env.envs.core import METADATA, EnvCore
from macmem_env.envs.infos import flat_metrics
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

    Example:
        A collision and a success make a throughput of one half.

        >>> from macmem_env import TupleEnv
        >>> env = TupleEnv(n_users=2, reward="throughput", critical_rate=0)
        >>> observations, info = env.reset(seed=0)
        >>> for actions in ([1, 1], [1, 0]):
        ...     observations, rewards, terminated, truncated, info = env.step(actions)
        >>> rewards, info["c_norm"]
        ([1.0, 1.0], 0.5)
    """

    metadata = METADATA

    def __init__(
        self, scenario: ScenarioLike = None, render_mode: str | None = None, **fields: Any
    ) -> None:
        scenario = load_scenario(scenario, **fields)
        core = EnvCore(scenario, n_networks=1, render_mode=render_mode, info="flat")
        self._set_cores([core])

        self.metadata = dict(self.metadata)  # Gymnasium's batches write their mode into it
        self.n_agents = core.n_agents
        agents = range(self.n_agents)
        agent_space = core.agent_space()
        self.observation_space = spaces.Tuple(copy.deepcopy(agent_space) for _ in agents)
        self.action_space = spaces.Tuple(spaces.Discrete(core.n_actions) for _ in agents)

    def seed(self, seed: int | None = None) -> None:
        """Set the generator of the episodes to come."""
        super().reset(seed=seed)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[tuple[Array, ...], dict[str, Any]]:
        self._apply_reset_options(options)
        super().reset(seed=seed)

        self._core.restart(self.np_random)
        self._core.render_if_human()
        return tuple(self._core.observe()[0]), {}

    def step(self, action: Sequence[int]) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        core = self._core
        core.set_actions(action, (self.n_agents,))
        core.play_slot(self._np_random)
        core.render_if_human()

        status = core.engine.io.info[ENDING].item()
        terminated = status == TERMINATED
        truncated = status == TRUNCATED
        info = self._metrics_so_far() | {"episode_limit": truncated}

        observations = tuple(core.observe()[0])
        rewards = core.agent_rewards()[0].tolist()
        return observations, rewards, terminated, truncated, info

    def _metrics_so_far(self) -> dict[str, float]:
        """The metrics that the episode would have if it ended now, in a form that adds up."""
        arrays = flat_metrics(self._core, ended=np.array([True]))
        metrics = {key: float(values[0]) for key, values in arrays.items()}
        delay = metrics.pop("d_crit")
        metrics["lost_slots"] = 0.0 if math.isnan(delay) else delay * metrics["messages"]
        return metrics
