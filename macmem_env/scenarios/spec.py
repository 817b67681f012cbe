"""A Gymnasium spec that gives the length of an episode, and leaves its end to the environment."""

import inspect
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from gymnasium.envs.registration import EnvSpec

from macmem_env.files.reading import normalise_keys
from macmem_env.scenarios.model import Scenario

_USUAL = Scenario.model_fields["episode_length"].default
_COPIERS = EnvSpec.__module__, "dataclasses", __name__


class HorizonSpec(EnvSpec):
    """Libraries read the horizon from `max_episode_steps`. But Gymnasium's `make` and `make_vec`
    would turn it into a fixed limit, which cuts any longer `episode_length`. So they, and what
    copies a spec, see only a limit that was set on purpose."""

    horizon: int | None = None  # of the environment that has this spec

    @classmethod
    def of(cls, spec: EnvSpec) -> "HorizonSpec":
        return spec if isinstance(spec, cls) else cls(**_arguments(spec))

    @property
    def max_episode_steps(self) -> int | None:
        frame = inspect.currentframe()
        caller = frame.f_back.f_globals.get("__name__") if frame and frame.f_back else None
        if self.limit is not None or caller in _COPIERS:
            return self.limit
        return self.horizon or _length_in(self.kwargs)

    @max_episode_steps.setter
    def max_episode_steps(self, limit: int | None) -> None:
        self.limit = limit

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EnvSpec) and _arguments(self) == _arguments(other)


def limit_of(spec: EnvSpec | None) -> int | None:
    """The one that was set on purpose."""
    return spec.max_episode_steps if spec else None


def _arguments(spec: EnvSpec) -> dict[str, Any]:
    return {field.name: getattr(spec, field.name) for field in fields(spec) if field.init}


def _length_in(keywords: Mapping[str, Any]) -> int | None:
    """None where it would take a file or a variant to tell."""
    given = normalise_keys(keywords)
    if length := given.get("max_episode_steps") or given.get("episode_length"):
        return length if isinstance(length, int) else None
    scenario = given.get("scenario")
    if isinstance(scenario, Mapping):
        return _length_in(scenario)
    if scenario is None:
        return None if given.get("variant") else _USUAL
    return getattr(scenario, "episode_length", None)
