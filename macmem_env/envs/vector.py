"""Gymnasium vector environments, which step many networks in one compiled call."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from macmem_env.channel.buffers import ENDING, TERMINATED, TRUNCATED
from macmem_env.envs import infos
from macmem_env.envs.actions import as_action_array
from macmem_env.envs.core import METADATA, EnvCore, require_network_count
from macmem_env.envs.one_agent import OneAgentMixin
from macmem_env.envs.registered import RegisteredEnv, length_conflict
from macmem_env.envs.scenario_changes import divide_networks
from macmem_env.errors import MacMemError
from macmem_env.input_spaces import ObservationSpace
from macmem_env.runtime.jit import OwnsArrays
from macmem_env.scenarios.loading import ScenarioLike
from macmem_env.symbols import Array

# Observations, rewards, terminated, truncated and info, each with the networks on its first axis.
StepResult = tuple[Array, Array, Array, Array, dict[str, Any]]


class ChannelVectorEnv(RegisteredEnv, OwnsArrays, VectorEnv[Array, Array, Array]):
    """`num_envs` copies of `ChannelEnv`. A network whose episode ends is reset by its next step.

    `scenario` may be a list of scenarios with equal spaces, which share the networks equally and
    in order. So may the option `scenario` of a `reset`.
    """

    metadata = {**METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}

    # Without this keyword, `make_vec(env.spec)` would give all networks the longest episode.
    _spec_defaults = {"max_episode_steps": None}

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike | Sequence[ScenarioLike] = None,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        *,
        actions: str | None = None,
        info: str = "nested",
        **fields: Any,
    ) -> None:
        if max_episode_steps is not None:
            if fields.get("episode_length", max_episode_steps) != max_episode_steps:
                raise length_conflict(max_episode_steps)
            fields["episode_length"] = max_episode_steps
            self._fixed_length = max_episode_steps

        require_network_count(num_envs)
        sources, networks_per_source = divide_networks(scenario, num_envs)
        scenarios = [self._load_scenario(source, **fields) for source in sources]
        cores = []
        for shared_scenario, repeats in groupby(scenarios):
            n_networks = networks_per_source * len(list(repeats))
            cores.append(EnvCore(shared_scenario, n_networks, render_mode, info))
        if not all(core.has_spaces_of(cores[0]) for core in cores[1:]):
            raise MacMemError("scenario: those of one batch must have equal spaces")
        self._set_cores(cores)

        self.metadata = dict(self.metadata)
        self.num_envs = int(num_envs)
        self.single_observation_space = self._core.joint_space()
        self.single_action_space = self._make_action_space(actions)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._ended = np.zeros(self.num_envs, np.bool_)  # the networks that the next step resets

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        requested = options if isinstance(options, Mapping) else {}
        has_mask = requested.get("reset_mask") is not None
        has_scenario = requested.get("scenario") is not None

        mask = np.array(requested["reset_mask"]) if has_mask else np.ones(self.num_envs, np.bool_)
        if mask.shape != (self.num_envs,) or mask.dtype != np.bool_:
            raise MacMemError(f"reset_mask: expected {self.num_envs} booleans")
        if has_scenario and not mask.all():
            raise MacMemError("scenario: it can change only when all networks are reset")

        if isinstance(seed, Sequence | np.ndarray):
            seed = self._combine_seeds(seed)
        self._apply_reset_options(options, own_options=["reset_mask"])
        super().reset(seed=seed)

        for core, core_mask in self._split_by_core(mask):
            if has_mask and not has_scenario:
                core.engine.rng = self.np_random
                core.reset_networks(core_mask)
            else:
                core.restart(self.np_random)
        self._ended[mask] = False
        self._core.render_if_human()

        observations = np.vstack([_observations(core) for core in self._cores])
        info = {
            key: np.full((self.num_envs, *value.shape), value)
            for key, value in infos.reset_info(self._core).items()
        }
        return observations, _with_masks(info, mask)

    def step(self, actions: Any) -> StepResult:
        shape = self.action_space.shape or ()
        if getattr(actions, "shape", ()) == (*shape, 1):  # as some libraries give discrete actions
            actions = actions.reshape(shape)

        if len(self._cores) == 1:
            self._core.set_actions(actions, shape)
            return self._step_core(self._core, self._ended)

        # All actions are checked before any network moves.
        for core, core_actions in self._split_by_core(as_action_array(actions, shape)):
            core.set_actions(core_actions, core_actions.shape)
        results = [self._step_core(core, ended) for core, ended in self._split_by_core(self._ended)]
        return _join_results(results, [core.n_networks for core in self._cores])

    def _step_core(self, core: EnvCore, ended: Array) -> StepResult:
        """Step one core. Networks that had `ended` are reset instead, and `ended` is updated.

        This is a hot path, and `count_nonzero` is quicker than `any`.
        """
        core.play_slot(self._np_random)
        report = core.engine.io.info.copy()
        rewards = core.engine.io.rewards.copy()

        played = ~ended
        if np.count_nonzero(ended):  # their slot is discarded
            core.reset_networks(ended)
            report[:, ended] = 0
            rewards[ended] = 0
        if core is self._core:
            core.render_if_human()

        slot_info = {key: report[entry] for key, entry in infos.SLOT_ENTRIES.items()}
        info = _with_masks(slot_info | infos.channel_info(core, report), played)
        if core.engine.user_rewards is not None and not core.flat_info:
            info |= _with_masks({"rewards": core.agent_rewards() * played[:, None]}, played)

        status = report[ENDING]
        ended[:] = status  # any but `RUNNING`, which is 0
        if np.count_nonzero(ended):
            terminated = status == TERMINATED
            truncated = status == TRUNCATED
            if not core.flat_info:
                info |= _final_info(core, ended.copy())
        else:
            terminated = np.zeros(len(ended), np.bool_)
            truncated = np.zeros(len(ended), np.bool_)

        if core.flat_info:
            info |= _with_masks(infos.flat_metrics(core, ended), ended.copy())
        return _observations(core), rewards, terminated, truncated, info

    @cached_property
    def single_state_space(self) -> ObservationSpace:
        return self._network_state_space()

    @cached_property
    def state_space(self) -> Any:
        return batch_space(self.single_state_space, self.num_envs)

    def state(self) -> Array:
        """The state of each network, for a central critic: (networks, features)."""
        return np.vstack([self._network_states(core) for core in self._cores])

    def render(self) -> tuple[Any, ...] | None:
        """A frame of each network. In `human` mode, only the first is drawn."""
        if self.render_mode in (None, "human"):
            return self._core.render()
        return tuple(core.render(network) for core, network in self._networks())

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """As in Gymnasium's own batches: a method's result, or an attribute, for each network."""
        if name == "scenario":
            return tuple(core.scenario for core, _ in self._networks())

        attribute = getattr(self, "single_state_space" if name == "state_space" else name)
        result = attribute(*args, **kwargs) if callable(attribute) else attribute
        if name in ("render", "state") and result is not None:  # already one for each network
            return tuple(result)
        return (result,) * self.num_envs

    def _combine_seeds(self, seeds: Any) -> int | None:
        """All networks draw from one generator, which every seed in the list helps to set."""
        if len(seeds) != self.num_envs:
            raise MacMemError(
                f"seed: expected one, or one for each of {self.num_envs} networks, got {len(seeds)}"
            )
        if all(seed is None for seed in seeds):
            return None
        entropy = [self.np_random.integers(2**63) if seed is None else seed for seed in seeds]
        return int(np.random.SeedSequence(entropy).generate_state(1, np.uint64)[0])

    def _split_by_core(self, values: Array) -> Iterator[tuple[EnvCore, Array]]:
        """Each core, with its slice of an array that has an entry for every network."""
        start = 0
        for core in self._cores:
            yield core, values[start : start + core.n_networks]
            start += core.n_networks

    def _networks(self) -> Iterator[tuple[EnvCore, int]]:
        """Each network, as its core and its index there."""
        for core in self._cores:
            for network in range(core.n_networks):
                yield core, network


class NodeVectorEnv(OneAgentMixin, ChannelVectorEnv, VectorEnv[Array, Array, Array]):
    """`num_envs` copies of `NodeEnv`. It names `VectorEnv` again, since skrl looks only at a
    class's direct bases."""

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike | Sequence[ScenarioLike] = None,
        others: Any = None,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        *,
        info: str = "nested",
        **fields: Any,
    ) -> None:
        self._others_policy = others
        super().__init__(num_envs, scenario, render_mode, max_episode_steps, info=info, **fields)


def _observations(core: EnvCore) -> Array:
    return core.observe().reshape(core.n_networks, -1)


def _with_masks(info: dict[str, Any], mask: Array) -> dict[str, Any]:
    """Gymnasium's batched info, in which `_key` says for which networks `key` holds."""
    return info | {f"_{key}": mask for key in info}


def _final_info(core: EnvCore, ended: Array) -> dict[str, Any]:
    """The metrics of the episodes that have ended: in `metrics`, and each under its own key."""
    metrics = infos.metric_arrays(core)
    return _with_masks({"metrics": _with_masks(metrics, ended), **metrics}, ended)


def _join_results(results: list[StepResult], sizes: list[int]) -> StepResult:
    """The results of several cores, with these numbers of networks, as one."""
    observations, rewards, terminated, truncated, core_infos = zip(*results, strict=True)
    return (
        np.concatenate(observations),
        np.concatenate(rewards),
        np.concatenate(terminated),
        np.concatenate(truncated),
        _join_infos(core_infos, sizes),
    )


def _join_infos(core_infos: Sequence[dict[str, Any]], sizes: list[int]) -> dict[str, Any]:
    """Where a core lacks a key, its networks get NaN or 0, and so False in the key's mask."""
    examples: dict[str, Any] = {}
    for info in core_infos:
        examples |= info

    joined: dict[str, Any] = {}
    for key, example in examples.items():
        if isinstance(example, dict):
            joined[key] = _join_infos([info.get(key, {}) for info in core_infos], sizes)
            continue
        blank = np.full_like(example[:1], np.nan if example.dtype.kind == "f" else 0)
        arrays = [
            info[key] if key in info else blank.repeat(size, axis=0)
            for info, size in zip(core_infos, sizes, strict=True)
        ]
        joined[key] = np.concatenate(arrays)
    return joined
