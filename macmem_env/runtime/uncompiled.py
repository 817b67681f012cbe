"""Runs kernels as plain Python under `NUMBA_DISABLE_JIT=1`, for debuggers and coverage.

Compiled code differs from NumPy in three ways, which the wrappers here imitate. It reads a record's
fields as attributes. It computes with 64-bit integers, however small the type that it read. And it
lets an integer wrap around if it does not fit where it is stored.
"""

from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any

import numpy as np


def uncompiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a kernel, so that its arguments behave as they do in compiled code."""

    @wraps(function)
    def wrapper(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*map(_as_read, arguments))

    return wrapper


class _KernelArray(np.ndarray):
    """An array whose elements are read and stored as in compiled code."""

    def __getitem__(self, index: Any) -> Any:
        return _as_read(super().__getitem__(index))

    def __setitem__(self, index: Any, value: Any) -> None:
        super().__setitem__(index, _as_stored(value, self.dtype))

    def __iter__(self) -> Iterator[Any]:
        return (self[index] for index in range(len(self)))


class _KernelRecord:
    """One record of a structured array, with its fields as attributes."""

    __slots__ = ("record",)

    def __init__(self, record: np.void) -> None:
        object.__setattr__(self, "record", record)

    def __getattr__(self, name: str) -> Any:
        if name not in self.record.dtype.fields:
            raise AttributeError(name)
        return _as_read(self.record[name])

    def __setattr__(self, name: str, value: Any) -> None:
        self.record[name] = _as_stored(value, self.record.dtype[name])

    def __repr__(self) -> str:
        fields = zip(self.record.dtype.names, self.record.tolist(), strict=True)
        return repr(dict(fields))


def _as_read(value: Any) -> Any:
    """A value as compiled code would see it."""
    if type(value) is np.ndarray:
        return value.view(_KernelArray)
    if type(value) is np.void:
        return _KernelRecord(value)
    if type(value) is np.uint64:  # it must keep wrapping around, as random generators need
        return value
    if isinstance(value, np.integer | np.bool_):
        return value.item()
    if isinstance(value, tuple):
        make_tuple = getattr(value, "_make", tuple)  # a named tuple keeps its class
        return make_tuple(map(_as_read, value))
    return value


def _as_stored(value: Any, dtype: np.dtype[Any]) -> Any:
    """A value as compiled code would store it in an element of type `dtype`."""
    if type(value) is _KernelRecord:
        return value.record
    is_integer_type = dtype.kind in "iu"
    if is_integer_type and not isinstance(value, np.ndarray):
        return dtype.type(np.uint64(int(value) % 2**64))
    return value
