"""The Gymnasium spaces of observations. Saved models name this module, so it keeps its name."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from macmem_env.symbols import OBSERVATION_DTYPE

ObservationSpace = spaces.Box | spaces.MultiDiscrete


class Sizes(np.ndarray):
    """An `nvec` that iterates as Python integers.

    SB3 takes `sum(nvec)` as a layer's width, and torch's LSTM refuses a NumPy integer there, so
    stock `RecurrentPPO` fails on a plain `MultiDiscrete`. Saved models name this class: keep it.
    """

    def __iter__(self) -> Iterator[Any]:
        return iter(self.tolist())

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """Arithmetic on it gives plain arrays and scalars."""
        return array[()] if return_scalar else np.asarray(array)


def multi_discrete(
    sizes: ArrayLike, dtype: Any = OBSERVATION_DTYPE, start: Any = None
) -> spaces.MultiDiscrete:
    """A `MultiDiscrete` whose `nvec` is a `Sizes`."""
    space = spaces.MultiDiscrete(np.array(sizes), dtype=dtype, start=start)
    space.nvec = space.nvec.view(Sizes)
    return space


def concatenated_space(agent_space: ObservationSpace, count: int) -> ObservationSpace:
    """The space of `count` observations in one flat array, with the notes of `agent_space`."""
    space: ObservationSpace
    if isinstance(agent_space, spaces.Box):
        low = np.tile(agent_space.low, count)
        high = np.tile(agent_space.high, count)
        space = spaces.Box(low, high, dtype=low.dtype.type)
    else:
        sizes = np.tile(agent_space.nvec, count)
        start = np.tile(agent_space.start, count)
        space = multi_discrete(sizes, agent_space.dtype, start)
    copy_notes(agent_space, space)
    return space


def copy_notes(source: ObservationSpace, target: ObservationSpace) -> None:
    """Copy the `macmem_*` attributes, by which a saved model remembers what it was trained on."""
    for name, note in vars(source).items():
        if name.startswith("macmem_"):
            setattr(target, name, note)
