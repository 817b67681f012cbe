"""Kernels as plain Python, under `NUMBA_DISABLE_JIT=1`, for debuggers and coverage.

Compiled code reads a record's fields as attributes, reckons in 64 bits however small the type that
it read, and wraps what does not fit where it is stored. Here arrays are made to do the same.
"""

from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any

import numpy as np


def uncompiled(function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function)
    def kernel(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*map(_as_read, arguments))

    return kernel


class _Cells(np.ndarray):
    def __getitem__(self, index: Any) -> Any:
        return _as_read(super().__getitem__(index))

    def __setitem__(self, index: Any, value: Any) -> None:
        super().__setitem__(index, _as_stored(value, self.dtype))

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))


class _Fields:
    """One record of an array."""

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
        return repr(dict(zip(self.record.dtype.names, self.record.tolist(), strict=True)))


def _as_read(value: Any) -> Any:
    kind = type(value)
    if kind is np.ndarray:
        return value.view(_Cells)
    if kind is np.void:
        return _Fields(value)
    if isinstance(value, np.integer | np.bool_):
        return value if kind is np.uint64 else value.item()
    if isinstance(value, tuple):
        return getattr(kind, "_make", tuple)(map(_as_read, value))
    return value


def _as_stored(value: Any, dtype: np.dtype[Any]) -> Any:
    if type(value) is _Fields:
        return value.record
    if dtype.kind in "iu" and not isinstance(value, np.ndarray):
        return dtype.type(np.uint64(int(value) % 2**64))
    return value
