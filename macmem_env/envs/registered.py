"""What the views that Gymnasium makes from an id have in common."""

import inspect
import os
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec

from macmem_env.envs.base import BaseEnv
from macmem_env.envs.core import EnvCore
from macmem_env.errors import MacMemError
from macmem_env.files.reading import normalise_keys
from macmem_env.files.validation import as_plain
from macmem_env.scenarios.model import Scenario
from macmem_env.scenarios.spec import HorizonSpec, Present, limit_of

_SETTINGS = {"scenario", *Scenario.model_fields}


class RegisteredEnv(BaseEnv):
    _spec: HorizonSpec | None = None
    _wrapper_limit: int | None = None  # of the `TimeLimit` that Gymnasium has put around it

    @property
    def spec(self) -> EnvSpec | None:
        """It makes the environment as it is now. Its `max_episode_steps` is the present length of
        an episode, or of the longest."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if not isinstance(spec, EnvSpec):
            self._spec = spec
            return
        own = HorizonSpec.of(spec)
        for key in spec.kwargs.keys() & {*_SETTINGS, "others", "num_envs"}:
            own.kwargs[key] = _as_data(as_plain(spec.kwargs[key]))
        if limit := _time_limit(self):
            if "episode_length" in spec.kwargs and self.scenario.episode_length != limit:
                raise MacMemError(f"episode_length: it differs from max_episode_steps, {limit}")
            self._limit = self._wrapper_limit = limit
            self.scenario = self.scenario.replace(episode_length=limit)
        self._present = Present(self._horizon() if hasattr(self, "_core") else None)
        own.present = self._present
        own.kwargs = own.kwargs
        self._spec = own

    def _adopt(self, cores: list[EnvCore]) -> None:
        limit = self._wrapper_limit
        if limit and cores[0].scenario.episode_length > limit:
            raise MacMemError(f"episode_length: it cannot be over max_episode_steps, {limit}")
        super()._adopt(cores)
        if isinstance(self._spec, HorizonSpec):
            self._present.horizon = self._horizon()
            if str(self._spec.entry_point).startswith("macmem_env."):  # whose keywords are known
                self._present.kwargs = self._keywords(self._spec.kwargs)

    def _horizon(self) -> int:
        return max(core.scenario.episode_length for core in self._cores)

    def _keywords(self, earlier: dict[str, Any]) -> dict[str, Any]:
        """Those that would make this environment."""
        kept = {key: earlier[key] for key in earlier if normalise_keys({key: 0}).keys() - _SETTINGS}
        kept.pop("max_episode_steps", None)
        if self.render_mode or "render_mode" in kept:
            kept["render_mode"] = self.render_mode
        each = [self._as_given(core.scenario).for_a_spec() for core in self._cores]
        if len(each) == 1:
            return kept | {"scenario": each[0]}
        pairs = zip(each, self._cores, strict=True)
        return kept | {"scenario": [one for one, core in pairs for _ in range(core.n_networks)]}


def _as_data(value: Any) -> Any:
    """In a form that JSON can hold, if it has one."""
    if isinstance(value, Scenario):
        return value.for_a_spec()
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, dict):
        return {key: _as_data(item) for key, item in value.items()}
    return type(value)(map(_as_data, value)) if type(value) in (list, tuple) else value


def _time_limit(view: BaseEnv) -> int | None:
    """The `max_episode_steps` of the `gymnasium.make` that is setting the spec.

    Gymnasium gives it only to a wrapper around the environment, which could neither lengthen an
    episode nor ask for its metrics. A wrapper of our own in the spec could see it, but
    `make_vec` refuses such a spec. So it is read from the caller's arguments.
    """
    frame = inspect.currentframe()
    while frame and frame.f_code is not gymnasium.make.__code__:
        frame = frame.f_back
    if frame is None or frame.f_locals.get("env") is not view:  # a wrapper's steps are no slots
        return None
    given = frame.f_locals.get("max_episode_steps")
    limit = limit_of(frame.f_locals.get("env_spec")) if given is None else given
    return None if limit is None or limit < 1 else limit
