"""The Gymnasium environments of one network."""

import warnings
from typing import Any

import gymnasium
import numpy as np

from macmem_env.channel.buffers import RUNNING, TERMINATED, TRUNCATED
from macmem_env.envs.core import METADATA, EnvCore
from macmem_env.envs.infos import reset_info, step_info
from macmem_env.envs.one_agent import OneAgentMixin
from macmem_env.envs.registered import RegisteredEnv
from macmem_env.scenarios.loading import ScenarioLike
from macmem_env.symbols import Array

_INTEGER_TYPES = (int, np.int64, np.int32, np.int8)


class ChannelEnv(RegisteredEnv, gymnasium.Env[Array, Any]):
    """`MacMem/Channel-v0` and the variants: one agent plays all users of one network.

    **Action:** `MultiBinary(n_users)`, 1 to transmit and 0 to wait. On K channels it is a
    `MultiDiscrete`, in which k transmits on channel k.

    **Observation:** those of all users, concatenated. A user's plain observation is its traffic
    type, and then the feedback and the type of each of its last `memory` slots, newest first. On
    several channels it ends in the channel that the user is tuned to.

    **Reward:** the team's, or the users' mean where each has its own.

    **Start and end:** an episode starts all idle, and is truncated after `episode_length` slots.
    Only a scenario with `round_slots` terminates, when its critical phase ends.

    **Info:** `outcome`, `winner` and `n_critical`. An episode's last slot adds `metrics`, and each
    of those metrics under its own name. Where each user has its own reward, `rewards` has them.
    On several channels, `outcomes` and `winners` have those of each.

    **Options:** `reset(options={"scenario": ...})` changes the scenario from that episode on.
    A field of the scenario may also be an option by itself.

    Args:
        scenario: Anything that `load_scenario` takes.
        render_mode: `ansi`, `rgb_array` or `human`.
        actions: `multi-discrete` for libraries that refuse `MultiBinary`.
        info: `flat` for the same NumPy scalars in every slot, and nothing nested.
        **fields: `Scenario` fields, on top of `scenario`.

    Example:
        User 1 transmits alone, so it sees a success (2), and user 0 hears a busy channel (1).

        >>> from macmem_env import ChannelEnv
        >>> env = ChannelEnv(n_users=2, memory=1, critical_rate=0)
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step([0, 1])
        >>> observation.reshape(2, 3).tolist(), reward, info["winner"]
        ([[0, 1, 0], [0, 2, 0]], 1.0, 1)
    """

    metadata = METADATA

    def __init__(
        self,
        scenario: ScenarioLike = None,
        render_mode: str | None = None,
        *,
        actions: str | None = None,
        info: str = "nested",
        **fields: Any,
    ) -> None:
        scenario = self._load_scenario(scenario, **fields)
        core = EnvCore(scenario, n_networks=1, render_mode=render_mode, info=info)
        self._set_cores([core])

        self.metadata = dict(self.metadata)  # Gymnasium's batches write their mode into it
        # The notes let a saved Stable-Baselines3 model record its scenario and its wrappers.
        self.observation_space = self._with_model_notes(core.joint_space())
        self.action_space = self._make_action_space(actions)
        self._action_shape = self.action_space.shape or ()
        self._episode_over = False
        self._has_warned = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        self._apply_reset_options(options)
        super().reset(seed=seed)
        self._update_model_notes()

        core = self._core
        core.restart(self.np_random)
        core.render_if_human()
        self._episode_over = False
        return core.observe().ravel(), reset_info(core)

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        core = self._core
        if self._episode_over and not self._has_warned:
            self._has_warned = True
            warnings.warn("step() was called after the episode ended; call reset()", stacklevel=2)

        # Only `NodeEnv` has a single number as its action.
        is_discrete = self._action_shape == () and type(action) in _INTEGER_TYPES
        if is_discrete and 0 <= action < core.n_actions:
            core.engine.io.actions[0, 0] = action  # a shortcut past the slower checks of an array
        else:
            core.set_actions(action, self._action_shape)

        core.play_slot(self._np_random)
        if core.render_mode == "human":
            core.render()

        observation = core.observe().ravel()
        reward = core.engine.io.rewards.item()
        info, status = step_info(core)
        if core.engine.user_rewards is not None and not core.flat_info:
            info["rewards"] = core.agent_rewards()[0]

        if status != RUNNING:
            self._episode_over = True
            _use_nan_for_missing_metrics(info)
        return observation, reward, status == TERMINATED, status == TRUNCATED, info

    def action_masks(self) -> Array:
        """For sb3-contrib's `MaskablePPO`: every action is always allowed."""
        return np.ones(self._core.n_actions * self.scenario.n_agents, np.bool_)


class NodeEnv(OneAgentMixin, ChannelEnv):
    """`MacMem/Node-v0`: one agent plays user 0, among users who run a fixed policy.

    **Action:** `Discrete(2)`, or `Discrete(K + 1)` on K channels. **Observation:** that of user 0.
    **Reward:** by default `share`, which rewards user 0 for its fair share and for giving way. All
    else is as in `ChannelEnv`. `state()` adds to the observation whether any user is critical, how
    many transmitted in the last slot (up to 3), and the users' mean wait in eighths of the fair
    wait (up to 15).

    Args:
        scenario: Anything that `load_scenario` takes.
        others: The other users' policy: by default `enhanced`, or `enhanced-split` on several
            channels, or `priority-aloha` where users cannot listen. Under custom traffic without
            `max_critical`, `splitting` takes the place of `enhanced`.
        render_mode: `ansi`, `rgb_array` or `human`.
        info: `flat` for the same NumPy scalars in every slot, and nothing nested.
        **fields: `Scenario` fields, on top of `scenario`.

    Example:
        The other user always transmits, so the agent's packet fails (3).

        >>> from macmem_env import NodeEnv
        >>> env = NodeEnv(others="aloha:p=1", n_users=2, memory=1, critical_rate=0)
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step(1)
        >>> observation.tolist(), reward
        ([0, 3, 0], -0.1)
    """

    def __init__(
        self,
        scenario: ScenarioLike = None,
        others: Any = None,
        render_mode: str | None = None,
        *,
        info: str = "nested",
        **fields: Any,
    ) -> None:
        self._others_policy = others
        super().__init__(scenario, render_mode, info=info, **fields)


def _use_nan_for_missing_metrics(info: dict[str, Any]) -> None:
    """Gymnasium's batches would gather a None in `metrics` into an array of objects. The same keys
    of `info` itself already have NaN for it."""
    if "metrics" in info:
        info["metrics"] = {key: info[key] for key in info["metrics"]}
