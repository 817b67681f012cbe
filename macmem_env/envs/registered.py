"""The base of the environments that Gymnasium makes from an id: their spec and their time limit."""

import os
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from macmem_env.envs import call_stack
from macmem_env.envs.base import BaseEnv
from macmem_env.envs.core import EnvCore
from macmem_env.envs.spec import LiveSpec, SpecSource
from macmem_env.errors import MacMemError
from macmem_env.files.reading import normalise_keys
from macmem_env.files.validation import as_plain, is_sequence
from macmem_env.scenarios.loading import load_scenario
from macmem_env.scenarios.model import Scenario

_SCENARIO_KEYWORDS = {"scenario", *Scenario.model_fields}
_DATA_KEYWORDS = {*_SCENARIO_KEYWORDS, "others", "num_envs"}  # which a spec holds as plain data
_OWN_ENTRY_POINTS = ("macmem_env.", "macmem_env:", "macmem:")


class RegisteredEnv(BaseEnv):
    """An environment that takes `max_episode_steps` as the length of its episodes, and whose `spec`
    follows changes of its scenario."""

    _spec: EnvSpec | None = None
    _spec_source: SpecSource | None = None
    _spec_defaults: dict[str, Any] = {}  # keywords that its spec always has
    _time_limit: int | None = None  # of the `TimeLimit` that `gymnasium.make` has put around it

    @property
    def spec(self) -> EnvSpec | None:
        """The spec that makes the environment as it is now. Its `max_episode_steps` is the length
        of an episode, or in a batch that of the longest."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        # In this order, a deep copy of the environment copies the source before the spec, so that
        # the copied spec follows the copied source. See `LiveSpec.__deepcopy__`.
        self._spec_source = None
        self._spec = spec
        if not isinstance(spec, EnvSpec):
            return

        for key in spec.kwargs.keys() & _DATA_KEYWORDS:
            spec.kwargs[key] = _as_json_data(as_plain(spec.kwargs[key]))

        # Another entry point may have other keywords, and steps that are not slots.
        if str(spec.entry_point).startswith(_OWN_ENTRY_POINTS):
            self._spec_source = SpecSource(
                kwargs=self._spec_defaults | spec.kwargs, episode_length=self._longest_episode()
            )
            self._spec = LiveSpec.of(spec, self._spec_source)

        if make_call := call_stack.find_make_call(self):
            self._take_time_limit(make_call, spec.kwargs)
        elif self._fixed_length == spec.max_episode_steps and _passes_on_its_length(spec):
            # `make_vec` has given that spec's length to the constructor, as `max_episode_steps`.
            _require_episode_length(spec.kwargs, spec.max_episode_steps)

    def _take_time_limit(self, make_call: call_stack.MakeCall, kwargs: dict[str, Any]) -> None:
        """Make episodes as long as the `TimeLimit` that `gymnasium.make` is about to add."""
        limit = make_call.max_episode_steps
        if limit is None:
            limit = make_call.spec.max_episode_steps
            if self._spec_source and _passes_on_its_length(make_call.spec):
                _require_episode_length(kwargs, limit)
        if limit is None or limit < 1:  # -1 asks Gymnasium for no wrapper
            return

        differs = self.scenario.episode_length != limit
        if differs and "episode_length" in kwargs:
            raise length_conflict(limit)

        self._fixed_length = limit
        self._time_limit = limit
        if self._spec_source:
            self._spec_source.time_limit = limit
        if differs:
            self.scenario = self.scenario.replace(episode_length=limit)

    def _set_cores(self, cores: list[EnvCore]) -> None:
        limit = self._time_limit
        if limit and cores[0].scenario.episode_length > limit:
            raise MacMemError(f"episode_length: it cannot be over max_episode_steps, {limit}")
        super()._set_cores(cores)

        if source := self._spec_source:
            source.episode_length = self._longest_episode()
            source.kwargs = self._present_kwargs(source.kwargs)
            source.revision += 1

    def _longest_episode(self) -> int:
        return max(core.scenario.episode_length for core in self._cores)

    def _present_kwargs(self, earlier: dict[str, Any]) -> dict[str, Any]:
        """The `earlier` keywords, with the scenario and the render mode as they are now."""
        kwargs = {key: value for key, value in earlier.items() if not _is_scenario_keyword(key)}
        kwargs |= self._spec_defaults
        if self.render_mode or "render_mode" in kwargs:
            kwargs["render_mode"] = self.render_mode

        by_network = []
        for core in self._cores:
            by_network += [
                self._without_added_group(core.scenario).for_env_spec()
            ] * core.n_networks
        kwargs["scenario"] = by_network if len(self._cores) > 1 else by_network[0]
        return kwargs


def length_conflict(limit: int | None) -> MacMemError:
    """The error for an `episode_length` and a `max_episode_steps` that contradict each other."""
    return MacMemError(
        f"episode_length: it differs from max_episode_steps, {limit}; give both the same value"
    )


def _passes_on_its_length(spec: EnvSpec) -> bool:
    """Whether the spec's `max_episode_steps` may be an environment's length, and no assigned limit.

    A spec that was read from JSON cannot tell the two apart.
    """
    if not isinstance(spec, LiveSpec):
        return spec.max_episode_steps is not None
    is_of_a_batch = "max_episode_steps" in spec.source.kwargs
    return not (spec.has_assigned_limit or is_of_a_batch or spec.source.episode_length is None)


def _require_episode_length(kwargs: dict[str, Any], length: int | None) -> None:
    """Refuse keywords that ask for episodes of another length.

    Gymnasium turns the length in an `env.spec` into a limit for what it makes from that spec. The
    user never gave this limit, so it must not silently replace the length in a new scenario.
    """
    keywords = normalise_keys(kwargs)
    fields = {key: keywords[key] for key in keywords.keys() & Scenario.model_fields.keys()}
    sources: Any = keywords.get("scenario")
    for source in sources if is_sequence(sources) else [sources]:
        scenario = load_scenario(source, **fields)
        if "episode_length" in scenario.model_fields_set and scenario.episode_length != length:
            raise length_conflict(length)


def _is_scenario_keyword(key: str) -> bool:
    (usual_spelling,) = normalise_keys({key: None})
    return usual_spelling in _SCENARIO_KEYWORDS


def _as_json_data(value: Any) -> Any:
    """The value in a form that JSON can hold, if it has one."""
    if isinstance(value, Scenario):
        return value.for_env_spec()
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, dict):
        return {key: _as_json_data(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_as_json_data, value))
    return value
