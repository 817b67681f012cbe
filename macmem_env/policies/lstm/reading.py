"""What a neural network reads of a user's row."""

from functools import cache
from typing import Annotated, Any, Self

import numpy as np
from gymnasium import spaces
from pydantic import Field, model_validator

from macmem_env.channel.custom import observation_space_of
from macmem_env.errors import MacMemError
from macmem_env.files.fingerprint import fingerprint
from macmem_env.files.validation import Count, FrozenModel, Number
from macmem_env.policies.likeness import require_same_function
from macmem_env.policies.lstm.forward import Inputs
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import FEEDBACK_OF_EVENT, LAST_TYPE_COLUMN, MAX_LEVELS, Array, Feedback

MAX_EXTRAS = 1024
_NEWEST = LAST_TYPE_COLUMN + 1
_UNBOUNDED = 1e6  # a column whose bounds are so far apart is read as it is


class Custom(FrozenModel):
    """A user's own observation function, and the rows that it was given."""

    digest: Annotated[str, Field(max_length=64)] | None
    memory: Count
    counters: bool


class InputEncoding(FrozenModel):
    """A *code* stands for the traffic type, the last observation and the type before. *Extras* are
    the queue where a scenario shows it. With a custom observation, they are all that is read.

    Attributes:
        levels: Of priority. Lower ones count as its lowest.
        feedback: The kind that it tells apart.
        bounds: Of each of the row's last columns that is read as an extra, scaled to 0 and 1.
        one_hot: Whether such a column gives an extra for each of its values instead.
        hops: Whether the network has a second result: that a packet goes on another channel.
    """

    levels: Annotated[Count, Field(le=MAX_LEVELS)] = 1
    feedback: Feedback = "paper"
    queue: bool = False
    custom: Custom | None = None
    bounds: Annotated[tuple[tuple[Number, Number], ...], Field(max_length=MAX_EXTRAS)] = ()
    one_hot: bool = False
    hops: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.custom and len(self.bounds) != 2 * self.queue:
            raise ValueError("bounds: expected two for a queue, and otherwise none")
        if not all(0 < high - low < _UNBOUNDED for low, high in self.bounds):
            raise ValueError(f"bounds: each must rise, by less than {_UNBOUNDED:g}")
        if self.n_extras > MAX_EXTRAS:
            raise ValueError(f"bounds: they give more than {MAX_EXTRAS} inputs")
        return self

    @classmethod
    def of(cls, scenario: Scenario) -> "InputEncoding":
        own: dict[str, Any] = {"levels": scenario.priorities, "feedback": scenario.alphabet}
        own |= {"queue": scenario.observe_queue, "hops": scenario.n_channels > 1}
        if not callable(scenario.observation):
            return cls(**own, bounds=tuple((0, size - 1) for size in scenario.queue_sizes))
        space = observation_space_of(scenario)
        rows = scenario.model_dump(include={"memory", "counters"})
        if isinstance(space, spaces.Box):
            ends = zip(space.low.tolist(), space.high.tolist(), strict=True)
        else:
            ends = zip(space.start.tolist(), (space.start + space.nvec - 1).tolist(), strict=True)
            own["one_hot"] = np.maximum(space.nvec, 2).sum() <= MAX_EXTRAS
        bounds = [(a, max(b, a + (a == b))) if b - a < _UNBOUNDED else (0, 1) for a, b in ends]
        custom = Custom(digest=fingerprint(scenario.observation), **rows)
        return cls(**own, bounds=tuple(bounds), custom=custom)

    @property
    def codes(self) -> Array:
        """The code for each type, observation and type before."""
        return _codes(self.feedback, self.code_shape)

    @property
    def code_shape(self) -> tuple[int, int, int]:
        return 1 + self.levels, max(FEEDBACK_OF_EVENT[self.feedback]) + 1, 1 + self.levels

    @property
    def n_codes(self) -> int:
        return 1 if self.custom else int(np.prod(self.code_shape))

    @property
    def n_extras(self) -> int:
        return sum(int(high - low) + 1 if self.one_hot else 1 for low, high in self.bounds)

    @property
    def n_results(self) -> int:
        return 1 + self.hops

    def fields_in(self, scenario: Scenario, trust: bool = False) -> dict[str, Any]:
        """Those that give its rows. A custom function must come with the scenario."""
        fields: dict[str, Any] = {"observe_queue": True} if self.queue else {}
        if self.custom is None:
            return fields
        function = scenario.observation
        rows = self.custom.model_dump(exclude={"digest"})
        if not callable(function):
            raise MacMemError("it reads a custom observation: give the scenario that it learned in")
        if not trust:
            require_same_function(self.custom.digest, function)
        fields = {"observation": function, "observe_queue": self.queue, **rows}
        given = InputEncoding.of(scenario.replace(**fields))
        if (given.bounds, given.one_hot) != (self.bounds, self.one_hot):
            raise MacMemError("observation: its space is not the one that the network learned on")
        return fields

    def inputs(self, rows: Array) -> Inputs:
        """For rows of shape (users, features), without a tuning at their end."""
        count = len(self.bounds)
        if self.custom and (rows.ndim != 2 or rows.shape[1] != count):
            raise MacMemError(f"expected rows of {count} values, got shape {rows.shape}")
        codes = np.zeros(len(rows), np.uint8) if self.custom else self._codes_of(rows)
        if not count:
            return Inputs(codes, np.zeros((len(rows), 0), np.float32))
        (low, high) = np.transpose(self.bounds)
        shown = rows[:, -count:]
        extras = (shown - low) / (high - low)
        if self.one_hot:
            columns = zip(shown.T, low, high, strict=True)
            extras = np.hstack(
                [x[:, None] == np.arange(a, int(b - a) + a + 1) for x, a, b in columns]
            )
        return Inputs(codes, np.ascontiguousarray(extras, np.float32))

    def _codes_of(self, rows: Array) -> Array:
        try:
            if rows.ndim != 2 or rows.shape[1] < _NEWEST + len(self.bounds):
                raise ValueError
            newest = tuple(rows[:, :_NEWEST].T.astype(np.intp))
            return self.codes.ravel()[np.ravel_multi_index(newest, self.codes.shape)]
        except ValueError:
            raise MacMemError("a neural network needs plain input rows") from None


@cache
def _codes(feedback: Feedback, shape: tuple[int, int, int]) -> Array:
    types = np.minimum(np.arange(1 + MAX_LEVELS), shape[0] - 1)
    codes = np.ravel_multi_index(np.ix_(types, np.array(FEEDBACK_OF_EVENT[feedback]), types), shape)
    return codes.astype(np.uint8)
