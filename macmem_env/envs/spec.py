"""A Gymnasium spec that stays true when its environment's scenario changes.

Each of Gymnasium's wrappers caches a deep copy of the spec. So the environment writes its changes
to one `SpecSource`, which all those copies share and read.
"""

import copy
from dataclasses import dataclass, field, fields
from typing import Any

from gymnasium.envs.registration import EnvSpec


@dataclass
class SpecSource:
    """What an environment tells its specs about itself."""

    kwargs: dict[str, Any] = field(default_factory=dict)  # that would make it as it is now
    revision: int = 0  # counts the changes of `kwargs`
    episode_length: int | None = None  # the longest, in a batch
    time_limit: int | None = None  # of the `TimeLimit` that `gymnasium.make` put around it


class LiveSpec(EnvSpec):
    """An `EnvSpec` whose `kwargs` and `max_episode_steps` follow its `source`.

    Both can still be assigned, as in any spec. That changes only this copy.
    """

    source = SpecSource()

    @classmethod
    def of(cls, spec: EnvSpec, source: SpecSource) -> "LiveSpec":
        """A copy of `spec` that follows `source`."""
        live = cls(**_init_arguments(spec))
        live.source = source
        live.kwargs = dict(source.kwargs)
        live.max_episode_steps = None
        return live

    @property
    def max_episode_steps(self) -> int | None:
        """The limit that was assigned, or else the present length of an episode."""
        return self._assigned_limit or self.source.episode_length

    @max_episode_steps.setter
    def max_episode_steps(self, limit: int | None) -> None:
        # The `TimeLimit` from `make` assigns its limit, though episodes may since have got shorter.
        self._assigned_limit = None if limit == self.source.time_limit else limit

    @property
    def has_assigned_limit(self) -> bool:
        return self._assigned_limit is not None

    @property
    def kwargs(self) -> dict[str, Any]:
        """A dict of this copy's own, since `make_vec` takes keys out of it."""
        if self._revision != self.source.revision:
            self.kwargs = dict(self.source.kwargs)
        return self._kwargs

    @kwargs.setter
    def kwargs(self, kwargs: dict[str, Any]) -> None:
        self._kwargs = kwargs
        self._revision = self.source.revision

    def __deepcopy__(self, memo: dict[int, Any]) -> "LiveSpec":
        """A copy shares the source, unless a copy of the environment has just made a new one."""
        memo.setdefault(id(self.source), self.source)
        duplicate = copy.copy(self)
        vars(duplicate).update(copy.deepcopy(vars(self), memo))
        return duplicate

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EnvSpec) and _init_arguments(self) == _init_arguments(other)


def _init_arguments(spec: EnvSpec) -> dict[str, Any]:
    names = [spec_field.name for spec_field in fields(spec) if spec_field.init]
    return {name: getattr(spec, name) for name in names}
