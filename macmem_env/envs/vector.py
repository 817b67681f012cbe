"""Gymnasium vector environments: many networks in one compiled call."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import accumulate, groupby, starmap
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from macmem_env.channel import stages
from macmem_env.envs import scenario_changes
from macmem_env.envs.core import INFO_KEYS, METADATA, EnvCore, require_networks, shaped
from macmem_env.envs.registered import RegisteredEnv, length_conflict
from macmem_env.errors import MacMemError
from macmem_env.input_spaces import ObservationSpace
from macmem_env.runtime.jit import OwnsArrays
from macmem_env.scenarios.loading import ScenarioLike
from macmem_env.symbols import Array

Step = tuple[Array, Array, Array, Array, dict[str, Any]]


class ChannelVectorEnv(RegisteredEnv, OwnsArrays, VectorEnv[Array, Array, Array]):
    """`num_envs` copies of `ChannelEnv`. A network that ends is reset by its next step.

    `scenario` may be a list of scenarios with equal spaces, which share the networks equally and
    in order. So may the option `scenario` of a `reset`.
    """

    metadata = {**METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}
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
            if fields.setdefault("episode_length", max_episode_steps) != max_episode_steps:
                raise length_conflict(max_episode_steps)
            self._limit = max_episode_steps
        require_networks(num_envs)
        sources, size = scenario_changes.shared_out(scenario, num_envs)
        played = (self._played(source, **fields) for source in sources)
        runs = ((one, size * len(list(same))) for one, same in groupby(played))
        self._adopt([EnvCore(one, count, render_mode, info) for one, count in runs])
        if not all(core.has_spaces_of(self._core) for core in self._cores[1:]):
            raise MacMemError("scenario: those of one batch must have equal spaces")
        self.metadata = dict(self.metadata)
        self.num_envs = int(num_envs)
        self.single_observation_space = self._core.joint_space()
        self.single_action_space = self._action_space(actions)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._ended = np.zeros(self.num_envs, np.bool_)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        several = isinstance(seed, Sequence | np.ndarray)
        mask = options.get("reset_mask") if isinstance(options, Mapping) else None
        chosen = np.ones(self.num_envs, np.bool_) if mask is None else np.array(mask)
        if chosen.shape != (self.num_envs,) or chosen.dtype != np.bool_:
            raise MacMemError(f"reset_mask: expected {self.num_envs} booleans")
        changes = isinstance(options, Mapping) and options.get("scenario") is not None
        if changes and not chosen.all():
            raise MacMemError("scenario: it can change only when all networks are reset")
        seed = self._one_seed(seed) if several else seed
        self._take_options(options, "reset_mask")
        super().reset(seed=seed)
        for core, own in self._parts(chosen):
            if mask is None or changes:
                core.restart(self.np_random)
            else:
                core.engine.rng = self.np_random
                core.reset(own)
        self._ended[chosen] = False
        self._core.show()
        first = {
            key: np.full((self.num_envs, *one.shape), one)
            for key, one in self._core.first_info().items()
        }
        rows = np.vstack([_observations(core) for core in self._cores])
        return rows, _masked(first, chosen)

    def step(self, actions: Any) -> Step:
        shape = self.action_space.shape or ()
        if getattr(actions, "shape", ()) == (*shape, 1):
            actions = actions.reshape(shape)
        if len(self._cores) == 1:
            self._core.take(actions, shape)
            return self._play(self._core, self._ended)
        for core, own in self._parts(shaped(actions, shape)):
            core.take(own, own.shape)
        *arrays, infos = zip(*starmap(self._play, self._parts(self._ended)), strict=True)
        rows, rewards, terminated, truncated = map(np.concatenate, arrays)
        sizes = [core.n_networks for core in self._cores]
        return rows, rewards, terminated, truncated, _joined(infos, sizes)

    def _play(self, core: EnvCore, ended: Array) -> Step:
        """`ended` says which networks to reset instead, and is brought up to date."""
        core.play(self._np_random)
        report = core.engine.io.info.copy()
        rewards = core.engine.io.rewards.copy()
        played = ~ended
        ending = report[stages.ENDING]
        if np.count_nonzero(ended):
            core.reset(ended)
            report[:, ended] = rewards[ended] = 0
        if core is self._core:
            core.show()
        info = _masked(
            {key: report[row] for key, row in INFO_KEYS.items()} | core.by_channel(report), played
        )
        terminated, truncated = np.zeros((2, len(ended)), np.bool_)
        ended[:] = ending
        if ends := np.count_nonzero(ended):
            terminated = ending == stages.TERMINATED
            truncated = ending == stages.TRUNCATED
        if core.engine.user_rewards is not None and not core.flat_info:
            info |= _masked({"rewards": core.agent_rewards() * played[:, None]}, played)
        if core.flat_info:
            info |= _masked(core.flat_metrics(ended), ended.copy())
        elif ends:
            mask = ended.copy()
            figures = core.metrics()
            info |= _masked({"metrics": _masked(figures, mask), **figures}, mask)
        return _observations(core), rewards, terminated, truncated, info

    @cached_property
    def single_state_space(self) -> ObservationSpace:
        return self._state_space()

    @cached_property
    def state_space(self) -> Any:
        return batch_space(self.single_state_space, self.num_envs)

    def state(self) -> Array:
        """That of each network."""
        return np.vstack([self._states(core) for core in self._cores])

    def render(self) -> tuple[Any, ...] | None:
        if self.render_mode in (None, "human"):
            return self._core.render()
        return tuple(core.render(b) for core in self._cores for b in range(core.n_networks))

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """As in Gymnasium's own batches: a method's result, or an attribute, for each network."""
        if name == "scenario":
            return tuple(core.scenario for core in self._cores for _ in range(core.n_networks))
        found = getattr(self, "single_state_space" if name == "state_space" else name)
        result = found(*args, **kwargs) if callable(found) else found
        each = name in ("render", "state") and result is not None
        return tuple(result) if each else (result,) * self.num_envs

    def _one_seed(self, seeds: Any) -> int | None:
        """All networks draw from one generator, which every seed in the list helps to set."""
        if len(seeds) != self.num_envs:
            each = f"one for each of {self.num_envs} networks"
            raise MacMemError(f"seed: expected one, or {each}, got {len(seeds)}")
        if all(seed is None for seed in seeds):
            return None
        entropy = [self.np_random.integers(2**63) if seed is None else seed for seed in seeds]
        return int(np.random.SeedSequence(entropy).generate_state(1, np.uint64)[0])

    def _parts(self, values: Any) -> Iterator[tuple[EnvCore, Any]]:
        """Each game, with its slice of what has an entry for every network."""
        ends = accumulate(core.n_networks for core in self._cores)
        for core, end in zip(self._cores, ends, strict=True):
            yield core, values[end - core.n_networks : end]


class NodeVectorEnv(ChannelVectorEnv, VectorEnv[Array, Array, Array]):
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
        self._others = (others,)
        super().__init__(num_envs, scenario, render_mode, max_episode_steps, info=info, **fields)


def _observations(core: EnvCore) -> Array:
    return core.observe().reshape(core.n_networks, -1)


def _joined(infos: Sequence[dict[str, Any]], sizes: list[int]) -> dict[str, Any]:
    """The infos of several games as one. Where a game lacks a key, its mask is false."""
    joined: dict[str, Any] = {}
    for key, like in {key: value for info in infos for key, value in info.items()}.items():
        if isinstance(like, dict):
            joined[key] = _joined([info.get(key, {}) for info in infos], sizes)
        else:
            pairs = zip(infos, sizes, strict=True)
            blank = np.full_like(like[:1], np.nan if like.dtype.kind == "f" else 0)
            joined[key] = np.concatenate(
                [info[key] if key in info else blank.repeat(size, axis=0) for info, size in pairs]
            )
    return joined


def _masked(values: dict[str, Any], valid: Array) -> dict[str, Any]:
    """Gymnasium's batched info: `_key` says for which networks `key` holds."""
    return values | {f"_{key}": valid for key in values}
