"""The Gymnasium spaces of input rows."""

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
        return array[()] if return_scalar else np.asarray(array)


def multi_discrete(
    sizes: ArrayLike, dtype: Any = OBSERVATION_DTYPE, start: Any = None
) -> spaces.MultiDiscrete:
    space = spaces.MultiDiscrete(np.array(sizes), dtype=dtype, start=start)
    space.nvec = space.nvec.view(Sizes)
    return space


def concatenated_space(row: ObservationSpace, count: int) -> ObservationSpace:
    """The space of `count` rows in one flat array. It keeps macmem's notes on a row."""
    space: ObservationSpace
    if isinstance(row, spaces.Box):
        low, high = (np.tile(bound, count) for bound in (row.low, row.high))
        space = spaces.Box(low, high, dtype=low.dtype.type)
    else:
        space = multi_discrete(np.tile(row.nvec, count), row.dtype, np.tile(row.start, count))
    vars(space).update(notes_on(row))
    return space


def notes_on(space: ObservationSpace) -> dict[str, Any]:
    return {key: one for key, one in vars(space).items() if key.startswith("macmem_")}
