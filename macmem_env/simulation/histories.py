"""Random histories, which leave users with a scrambled memory."""

from typing import Any, NamedTuple

import numpy as np

from macmem_env.runtime.jit import inline
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import FAILURE, FEEDBACK_OF_EVENT, SUCCESS, Array

# What is drawn in each slot of a history.
TYPE, ACTION, OVERHEARD, OUTCOME = range(4)
_LEANING = 2.0  # the spread of the logarithm of a skew


class Histories(NamedTuple):
    """One for each of (networks, users). In every slot it has a traffic type, an action that the
    policy allows, and an observation that fits the action."""

    lengths: Array
    skews: Array  # for each of the four draws; under a skew of 1 all choices are equally likely
    n_types: int
    overheard: Array  # what a user who waits can observe

    @classmethod
    def drawn(
        cls, scenario: Scenario, count: int, longest: int, upset: bool, rng: np.random.Generator
    ) -> "Histories":
        """Of 0 to `longest` slots, and only for the agents. In an `upset` there is critical traffic
        too, and each user leans to some choices, so that long runs of one are common."""
        lengths = rng.integers(longest + 1, size=(count, scenario.n_users))
        lengths[:, scenario.n_agents :] = 0
        skews = rng.lognormal(0, _LEANING * upset, (*lengths.shape, 4))
        overheard = sorted({*FEEDBACK_OF_EVENT[scenario.alphabet]} - {SUCCESS, FAILURE})
        return cls(lengths, skews, 1 + scenario.priorities * upset, np.array(overheard))


@inline
def choice(draw: Any, skew: Any, n_choices: int) -> Any:
    """A whole number below `n_choices`, as a float, from a uniform draw. For arrays too."""
    return np.minimum(np.floor(draw**skew * n_choices), n_choices - 1)


class Extremes(np.random.Generator):
    """For a policy that draws its actions itself: each draw is its least or its greatest value, so
    that every action which it allows is equally likely."""

    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        draws = np.asarray(super().random(size, dtype, out))
        draws[...] = (draws < 0.5) * (1 - np.finfo(dtype).epsneg)
        return draws[()]

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return low + (high - np.asarray(low)) * self.random(size or np.broadcast(low, high).shape)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return super().binomial(n, np.where(np.asarray(p) % 1 == 0, p, 0.5), size)
