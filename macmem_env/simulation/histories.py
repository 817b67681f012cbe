"""Random histories, which leave users with a scrambled memory."""

from typing import Any, NamedTuple

import numpy as np

from macmem_env.runtime.jit import inline
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import FAILURE, FEEDBACK_OF_EVENT, SUCCESS, Array

# The draws in a slot of a history: the traffic type, whether the user transmits, its feedback if
# it waits, and whether it succeeds if it transmits.
_N_DRAWS = 4
TYPE_DRAW, ACTION_DRAW, FEEDBACK_DRAW, OUTCOME_DRAW = range(_N_DRAWS)

_UPSET_SIGMA = 2.0  # the standard deviation of the logarithm of a skew


class Histories(NamedTuple):
    """How to draw a history for each user.

    In every slot it has a traffic type, an action that the policy allows, and feedback that fits
    the action. It need not fit the histories of other users.
    """

    lengths: Array  # (networks, users), in slots
    skews: Array  # (networks, users, draws), for `skewed_choice`
    n_types: int  # of traffic
    listener_feedback: Array  # the symbols that a user who waits can observe

    @classmethod
    def draw(
        cls,
        scenario: Scenario,
        n_networks: int,
        max_slots: int,
        rng: np.random.Generator,
        *,
        upset: bool,
    ) -> "Histories":
        """Histories of 0 to `max_slots` slots for the agents. Users of groups get none.

        In an `upset` there is critical traffic too, and each user favours some choices, so that
        long series of the same one are common.
        """
        shape = (n_networks, scenario.n_users)
        lengths = rng.integers(max_slots + 1, size=shape)
        lengths[:, scenario.n_agents :] = 0

        skews = rng.lognormal(sigma=_UPSET_SIGMA if upset else 0, size=(*shape, _N_DRAWS))
        n_types = 1 + scenario.priorities if upset else 1
        listener_feedback = set(FEEDBACK_OF_EVENT[scenario.alphabet]) - {SUCCESS, FAILURE}
        return cls(lengths, skews, n_types, np.array(sorted(listener_feedback)))


@inline
def skewed_choice(draw: Any, skew: Any, n_choices: int) -> Any:
    """Turn a uniform draw, or an array of them, into a whole float below `n_choices`.

    Under a skew of 1 all choices are equally likely. A larger one favours the low choices.
    """
    return np.minimum(np.floor(draw**skew * n_choices), n_choices - 1)


class ExtremeGenerator(np.random.Generator):
    """A generator whose every draw is its least or its greatest value.

    A policy that draws its actions itself then takes each action that it allows equally often.
    """

    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        draws = np.asarray(super().random(size, dtype, out))
        almost_one = 1 - np.finfo(dtype).epsneg
        draws[...] = np.where(draws < 0.5, almost_one, 0)
        return draws[()]  # a scalar if no size was given

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        shape = size or np.broadcast(low, high).shape
        return low + (high - np.asarray(low)) * self.random(shape)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        is_certain = np.asarray(p) % 1 == 0
        return super().binomial(n, np.where(is_certain, p, 0.5), size)
