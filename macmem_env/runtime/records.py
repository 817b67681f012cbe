"""Typed state for kernels. A record is declared as a class, and stored in a structured array."""

import inspect
import math
from typing import Annotated, Any, ClassVar, Protocol, TypeVar

import numpy as np

from macmem_env.symbols import Array

_LINES = 128  # bytes: two cache lines, which processors fetch together
TALLY = "tally"  # marks a field that counts, and that is cleared before a measurement

Bool = Annotated[bool, np.bool_]
Byte = Annotated[int, np.uint8]
Int32 = Annotated[int, np.int32]
Int64 = Annotated[int, np.int64]
Bits = Annotated[np.uint64, np.uint64]
Real = Annotated[float, np.float64]
Tally = Annotated[int, np.int64, TALLY]
Index = Any  # an integer that may be unsigned, which spares a kernel the test for negative ones


class Record:
    """Each field is `Annotated` with its NumPy type. The fields lie in memory in their order."""

    dtype: ClassVar[np.dtype[np.void]]
    tallies: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        notes = {name: hint.__metadata__ for name, hint in inspect.get_annotations(cls).items()}
        cls.dtype = np.dtype([(name, note[0]) for name, note in notes.items()], align=True)
        cls.tallies = tuple(name for name, note in notes.items() if TALLY in note[1:])

    @classmethod
    def zeros(cls, *shape: int) -> Array:
        return _blank(shape, cls.dtype)


def aligned(array: Array) -> Array:
    """A copy that begins a cache line, and shares none with anything else."""
    copy = _blank(array.shape, array.dtype)
    copy[...] = array
    return copy


def _blank(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    room = np.zeros(math.prod(shape) * dtype.itemsize + 2 * _LINES, np.uint8)
    return np.ndarray(shape, dtype, room, -room.ctypes.data % _LINES)


Kind_co = TypeVar("Kind_co", covariant=True)


class Each(Protocol[Kind_co]):
    """A row of records, as a kernel sees it."""

    def __getitem__(self, index: Index, /) -> Kind_co: ...
    def __len__(self) -> int: ...
