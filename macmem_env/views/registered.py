"""What the views that Gymnasium makes from an id have in common."""

import inspect
import warnings
from typing import Any

import gymnasium
from gymnasium.envs.registration import EnvSpec

from macmem_env.files.validation import as_plain, is_sequence
from macmem_env.scenarios.model import Scenario
from macmem_env.scenarios.spec import HorizonSpec, limit_of
from macmem_env.views.base import View


class RegisteredView(View):
    _spec: HorizonSpec | None = None

    @property
    def spec(self) -> EnvSpec | None:
        """Its `max_episode_steps` is the present length of an episode, or of the longest."""
        if self._spec and hasattr(self, "_game"):
            self._spec.horizon = max(game.scenario.episode_length for game in self._games)
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = HorizonSpec.of(spec) if isinstance(spec, EnvSpec) else spec
        if not isinstance(spec, EnvSpec):
            return
        for key in spec.kwargs.keys() & {"scenario", "others", *Scenario.model_fields}:
            spec.kwargs[key] = _with_a_json_form(spec.kwargs[key])
        if limit := _time_limit():
            if "episode_length" in spec.kwargs and self.scenario.episode_length != limit:
                text = f"episode_length has no effect, since max_episode_steps is {limit}"
                warnings.warn(text, RuntimeWarning, stacklevel=3)
            self._limit, self.scenario = limit, self.scenario.replace(episode_length=limit)


def _with_a_json_form(value: Any) -> Any:
    if isinstance(value, Scenario):
        return value.changes() if value.is_plain_data() else value
    if is_sequence(value) and any(isinstance(one, Scenario) for one in value):
        return list(map(_with_a_json_form, value))
    return as_plain(value)


def _time_limit() -> int | None:
    """The `max_episode_steps` of the `gymnasium.make` that is setting the spec.

    Gymnasium gives it only to a wrapper around the environment, which could neither lengthen an
    episode nor ask for its metrics. A wrapper of our own in the spec could see it, but
    `make_vec` refuses such a spec. So it is read from the caller's arguments.
    """
    frame = inspect.currentframe()
    while frame and frame.f_code is not gymnasium.make.__code__:
        frame = frame.f_back
    if frame is None:
        return None
    given = frame.f_locals.get("max_episode_steps")
    limit = limit_of(frame.f_locals.get("env_spec")) if given is None else given
    return None if limit is None or limit < 1 else limit
