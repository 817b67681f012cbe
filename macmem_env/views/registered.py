"""What the views that Gymnasium makes from an id have in common."""

import inspect

import gymnasium
from gymnasium.envs.registration import EnvSpec

from macmem_env.files.validation import as_plain
from macmem_env.scenarios.model import Scenario
from macmem_env.scenarios.spec import HorizonSpec
from macmem_env.views.base import View


class RegisteredView(View):
    _spec: HorizonSpec | None = None

    @property
    def spec(self) -> EnvSpec | None:
        """Its `max_episode_steps` is the present length of an episode, or of the longest."""
        if self._spec and hasattr(self, "_game"):
            self._spec.horizon = max(one.episode_length for one in self.scenarios)
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = HorizonSpec.of(spec) if isinstance(spec, EnvSpec) else spec
        if not isinstance(spec, EnvSpec):
            return
        spec.kwargs.update(
            as_plain(spec.kwargs)
        )  # which has a JSON form, as do a scenario's changes
        scenario = spec.kwargs.get("scenario")
        if isinstance(scenario, Scenario) and scenario.is_plain_data():
            spec.kwargs["scenario"] = scenario.changes()
        if limit := _time_limit():
            self.scenario = self.scenario.replace(episode_length=limit)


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
    spec = frame.f_locals.get("env_spec")
    registered = getattr(
        spec, "limit" if isinstance(spec, HorizonSpec) else "max_episode_steps", None
    )
    limit = registered if given is None else given
    return None if limit is None or limit < 1 else limit
