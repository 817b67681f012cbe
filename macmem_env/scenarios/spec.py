"""A Gymnasium spec that follows its environment's scenario, and leaves the end of an episode to
the environment."""

import copy
import inspect
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from gymnasium.envs.registration import EnvSpec

from macmem_env.files.reading import normalise_keys
from macmem_env.scenarios.model import Scenario

_USUAL = Scenario.model_fields["episode_length"].default
_COPIERS = EnvSpec.__module__, "dataclasses", __name__


@dataclass
class Present:
    """How an environment stands now. It keeps this up to date for its spec.

    Attributes:
        horizon: The length of an episode, or of the longest.
        kwargs: The keywords that make it, once those of its making no longer do.
    """

    horizon: int | None = None
    kwargs: dict[str, Any] | None = None


class HorizonSpec(EnvSpec):
    """Libraries read the horizon from `max_episode_steps`. But Gymnasium's `make` and `make_vec`
    would turn it into a fixed limit, which cuts any longer `episode_length`. So they, and what
    copies a spec, see only a limit that was set on purpose."""

    present = Present()
    _taken_up: dict[str, Any] | None = None  # the last keywords that came from `present`

    @classmethod
    def of(cls, spec: EnvSpec) -> "HorizonSpec":
        return spec if isinstance(spec, cls) else cls(**_arguments(spec))

    @property
    def max_episode_steps(self) -> int | None:
        frame = inspect.currentframe()
        caller = frame.f_back.f_globals.get("__name__") if frame and frame.f_back else None
        if self.limit is not None or caller in _COPIERS:
            return self.limit
        return self.present.horizon or _length_in(self.kwargs)

    @max_episode_steps.setter
    def max_episode_steps(self, limit: int | None) -> None:
        self.limit = limit

    @property
    def kwargs(self) -> dict[str, Any]:
        if self.present.kwargs is not self._taken_up:
            self.kwargs = dict(self.present.kwargs or {})
        return self._kwargs

    @kwargs.setter
    def kwargs(self, kwargs: dict[str, Any]) -> None:
        self._kwargs, self._taken_up = kwargs, self.present.kwargs

    def __deepcopy__(self, memo: dict[int, Any]) -> "HorizonSpec":
        """Each wrapper keeps a copy, which must go on following the environment. If that is being
        copied too, the copy follows the new one."""
        memo.setdefault(id(self.present), self.present)
        if memo[id(self.present)] is self.present:
            memo.setdefault(id(self.present.kwargs), self.present.kwargs)
        other = copy.copy(self)
        vars(other).update(copy.deepcopy(vars(self), memo))
        return other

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
