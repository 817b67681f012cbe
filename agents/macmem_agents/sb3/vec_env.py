"""The Stable-Baselines3 view: one row for each user, so that all share one policy."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from macmem_agents.settings import require_alike
from macmem_env.channel.stages import ENDING, RUNNING, TERMINATED
from macmem_env.envs.base import BaseEnv
from macmem_env.envs.core import METADATA, EnvCore, final_info
from macmem_env.errors import MacMemError
from macmem_env.runtime.jit import OwnsArrays
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array

_TRUNCATED = "TimeLimit.truncated"


class SharedPolicyVecEnv(BaseEnv, OwnsArrays, VecEnv):
    """Row `network * n_users + user` has that user's inputs and a `Discrete(K + 1)` action.

    A network resets as soon as it ends, as SB3 expects. Rewards and `info` are as in
    `ChannelEnv`, with SB3's `episode` in the last slot. Attributes and methods belong to the whole
    batch, whichever rows are named. Several scenarios follow one another, each with `n_networks`,
    and all show the rows of `scenario`, which is the first.
    """

    def __init__(
        self, scenarios: Sequence[Scenario], n_networks: int, render_mode: str | None = None
    ) -> None:
        self._adopt([EnvCore(scenario, n_networks, render_mode) for scenario in scenarios])
        self.num_envs = int(self._firsts[-1])
        row = self._noted(self._core.agent_space())
        super().__init__(self.num_envs, row, spaces.Discrete(self._core.n_actions))
        self.metadata = dict(METADATA)
        self._rng: np.random.Generator | None = None
        self._returns = np.zeros(self.num_envs)

    def reset(self, *, options: Mapping[str, Any] | None = None) -> Array:
        """`options`, or else those of `set_options`, apply to the whole batch."""
        pending = self._options
        self._options = [{} for _ in self._options]
        given = [own or {} for own in pending] if options is None else [options]
        if any(own.get("scenario") != given[0].get("scenario") for own in given):
            raise MacMemError("options: give one scenario for all rows; it may be a list")
        self._take_options({key: own[key] for own in given for key in own})
        self._note_training()
        if self._seeds[0] is not None or self._rng is None:
            self._rng = np.random.default_rng(self._seeds[0])
        for core in self.cores:
            core.restart(self._rng)
            core.engine.show_as(self._core.engine)
        self._reset_seeds()
        self._returns[:] = 0
        self._core.show()
        return self._rows()

    def step_async(self, actions: Array) -> None:
        parts = [actions]
        if len(self.cores) > 1:
            if (shape := np.shape(actions)) != (self.num_envs,):
                raise MacMemError(f"expected actions of shape {(self.num_envs,)}, got {shape}")
            parts = np.split(actions, self._firsts[1:-1])
        for core, own in zip(self.cores, parts, strict=True):
            core.take(own, (core.n_networks * core.n_agents,))

    def step_wait(self) -> VecEnvStepReturn:
        """Options that were set meanwhile apply once an episode ends, which then ends them all."""
        for core in self.cores:
            core.play()
        changes = any(self._options) and any(_ended(core).any() for core in self.cores)
        starts = zip(self.cores, self._firsts.tolist(), strict=False)
        parts = [self._results(core, first, cut=changes) for core, first in starts]
        self._core.show()
        rewards, dones, infos = zip(*parts, strict=True)
        joined = np.concatenate(rewards), np.concatenate(dones), sum(infos[1:], infos[0])
        return self.reset() if changes else self._rows(), *joined

    def _results(
        self, core: EnvCore, first: int, cut: bool
    ) -> tuple[Array, Array, list[dict[str, Any]]]:
        """The rewards, dones and infos of the slot just played. `cut` truncates every episode."""
        users = range(core.n_agents)
        report = core.engine.io.info
        rewards = core.agent_rewards().astype(np.float32)
        returns = self._returns[first : first + rewards.size].reshape(rewards.shape)
        returns += rewards
        shared = [
            {"outcome": outcome, "winner": winner, "n_critical": count, _TRUNCATED: False}
            for outcome, winner, count, *_ in report.T.tolist()
        ]
        for key, values in core.by_channel(report.copy()).items():
            for info, own in zip(shared, values, strict=True):
                info[key] = own
        infos: list[dict[str, Any]] = [info.copy() for info in shared for _ in users]
        ended = _ended(core) | cut
        if ended.any():
            last = core.observe()
            slots = core.engine.records.networks["slot"].tolist()
            finished = zip(np.flatnonzero(ended), core.plain_metrics(ended), strict=True)
            for network, metrics in finished:
                truncated = bool(report[ENDING, network] != TERMINATED)
                for user in users:
                    infos[network * len(users) + user] |= final_info(metrics) | {
                        "terminal_observation": last[network, user],
                        _TRUNCATED: truncated,
                        "episode": {"r": float(returns[network, user]), "l": slots[network]},
                    }
            returns[ended] = 0
            core.reset(ended)
        return rewards.ravel(), ended.repeat(len(users)), infos

    @property
    def core(self) -> EnvCore:
        return self._core

    @property
    def cores(self) -> list[EnvCore]:
        return self._cores

    @property
    def scenarios(self) -> list[Scenario]:
        return [core.scenario for core in self.cores]

    def state(self) -> Array:
        """For each row, those of all agents in its network. A smaller network's are filled up
        with the lowest values of `state_space`."""
        space = self.state_space
        lowest = space.low if isinstance(space, spaces.Box) else space.start
        states = np.tile(lowest, (self.num_envs, 1))
        for core, first in zip(self.cores, self._firsts, strict=False):
            own = self._states(core).repeat(core.n_agents, axis=0)
            states[first : first + len(own), : own.shape[1]] = own
        return states

    def action_masks(self) -> Array:
        """For `MaskablePPO`: every action is always allowed."""
        return np.ones(self._core.n_actions, np.bool_)

    def set_reward_weights(self, fairness_weight: float, delay_weight: float) -> None:
        """Change the weights of the built-in rewards from the next slot on."""
        weights = {"fairness_weight": fairness_weight, "delay_weight": delay_weight}
        for core in self.cores:
            core.engine.retune(core.scenario.replace(**weights))

    def _adopt(self, cores: list[EnvCore]) -> None:
        require_alike([core.scenario for core in cores])
        super()._adopt(cores)
        self._firsts = np.cumsum([0, *(core.n_networks * core.n_agents for core in cores)])

    def render(self, mode: str | None = None) -> Any:
        """The first network's timeline."""
        return self._core.render()

    def get_images(self) -> Sequence[Array | None]:
        """Each row's network, in `rgb_array` mode."""
        if self.render_mode != "rgb_array":
            return [None] * self.num_envs
        networks = ((core, b) for core in self.cores for b in range(core.n_networks))
        return [frame for core, b in networks for frame in [core.render(b)] * core.n_agents]

    def close(self) -> None:
        pass

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return self._for_each(getattr(self, attr_name), indices)

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        setattr(self, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        result = getattr(self, method_name)(*args, **kwargs)
        if method_name == "state":
            return [result[row] for row in self._get_indices(indices)]
        return self._for_each(result, indices)

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return self._for_each(False, indices)

    def _for_each(self, value: Any, indices: VecEnvIndices) -> list[Any]:
        return [value for _ in self._get_indices(indices)]

    def _rows(self) -> Array:
        rows = [core.observe().reshape(core.n_networks * core.n_agents, -1) for core in self.cores]
        return rows[0] if len(rows) == 1 else np.vstack(rows)


def _ended(core: EnvCore) -> Array:
    return core.engine.io.info[ENDING] != RUNNING
