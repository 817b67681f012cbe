"""Gymnasium environments of one network."""

import warnings
from typing import Any

import gymnasium
import numpy as np

from macmem_env.channel.stages import RUNNING, TERMINATED, TRUNCATED
from macmem_env.envs.core import METADATA, EnvCore
from macmem_env.envs.registered import RegisteredEnv
from macmem_env.scenarios.loading import ScenarioLike
from macmem_env.symbols import Array

_INTEGERS = (int, np.int64, np.int32, np.int8)


class ChannelEnv(RegisteredEnv, gymnasium.Env[Array, Any]):
    """`MacMem/Engine-v0` and the variants: one agent plays all users of one network.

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
        self._adopt([EnvCore(self._played(scenario, **fields), 1, render_mode, info)])
        self.metadata = dict(self.metadata)  # Gymnasium's batches write their mode into it
        self._ended = self._warned = False
        self.observation_space = self._noted(self._core.joint_space())
        self.action_space = self._action_space(actions)
        self._shape = self.action_space.shape or ()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        self._take_options(options)
        super().reset(seed=seed)
        self._note_training()
        self._core.restart(self.np_random)
        self._core.show()
        self._ended = False
        return self._core.observe().ravel(), self._core.first_info()

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        core = self._core
        if self._ended and not self._warned:
            self._warned = True
            warnings.warn("step() was called after the episode ended; call reset()", stacklevel=2)
        if not self._shape and type(action) in _INTEGERS and 0 <= action < core.n_actions:
            core.engine.io.actions[0, 0] = action
        else:
            core.take(action, self._shape)
        core.play(self._np_random)
        if core.render_mode:
            core.show()
        info, ending = core.report()
        if core.engine.user_rewards is not None and not core.flat_info:
            info["rewards"] = core.agent_rewards()[0]
        if ending != RUNNING:
            self._ended = True
            if "metrics" in info:  # with NaN for None, which a batch would keep as an object
                info["metrics"] = {key: info[key] for key in info["metrics"]}
        reward = core.engine.io.rewards.item()
        return core.observe().ravel(), reward, ending == TERMINATED, ending == TRUNCATED, info

    def action_masks(self) -> Array:
        """For sb3-contrib's `MaskablePPO`: every action is always allowed."""
        return np.ones(self._core.n_actions * self.scenario.n_agents, np.bool_)


class NodeEnv(ChannelEnv):
    """`MacMem/Node-v0`: one agent plays user 0, among users who run a fixed policy.

    **Action:** `Discrete(2)`, or `Discrete(K + 1)` on K channels. **Observation:** that of user 0.
    **Reward:** by default `share`, which pays user 0 for its fair share and for giving way. All
    else is as in `Engine-v0`.

    Args:
        scenario: Anything that `load_scenario` takes.
        others: The other users' policy: by default `enhanced`, or `enhanced-split` on several
            channels, or `priority-aloha` where users cannot listen.
        render_mode: `ansi`, `rgb_array` or `human`.
        info: `flat` for the same NumPy scalars in every slot, and nothing nested.
        **fields: `Scenario` fields, on top of `scenario`.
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
        self._others = (others,)
        super().__init__(scenario, render_mode, info=info, **fields)
