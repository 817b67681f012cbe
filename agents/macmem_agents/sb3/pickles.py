"""Reading a pickle without running any of it.

Every class or function that a pickle names is replaced by an inert `Pickled`, which only notes what
it was given. `build_allowed` then builds data from those notes, for the few kinds of object that
are on an allow-list.
"""

import io
import pickle
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from macmem_env.symbols import Array

Builders = Mapping[str, Callable[["Pickled"], Any]]  # by the origin of the object that each makes

_NUMERIC_KINDS = "biuf"  # NumPy's codes for booleans, integers with and without sign, and floats


class NotAllowedError(Exception):
    """The pickle needs an object that is on no allow-list. The message is its name."""


class Pickled:
    """An object as a pickle describes it.

    Attributes:
        origin: The name of the class or function that would have made it, with its module.
        arguments: What that would have been called with.
        state: What would then have been set on it, usually its attributes.
    """

    origin: str
    arguments: tuple[Any, ...]
    state: Any = None

    def __new__(cls, *arguments: Any, **_: Any) -> "Pickled":
        pickled = super().__new__(cls)
        pickled.arguments = arguments
        return pickled

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __call__(self, *_: Any) -> "Pickled":
        return self

    def __setitem__(self, _key: Any, _value: Any) -> None:
        """Ignore an item of an unknown mapping, such as an `OrderedDict`."""

    def append(self, _item: Any) -> None:
        """Ignore an item of an unknown sequence."""


class _InertUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> type[Pickled]:
        return type("Pickled", (Pickled,), {"origin": f"{module}.{name}"})


def describe(content: bytes) -> Any:
    """What a pickle holds, with a `Pickled` for each object and a subclass of it for each class."""
    return _InertUnpickler(io.BytesIO(content)).load()


def build_allowed(value: Any, builders: Builders, classes: Mapping[str, type]) -> Any:
    """Build the objects of a description, or raise `NotAllowedError`.

    Args:
        value: What `describe` gave.
        builders: For each allowed origin beside NumPy's arrays, a function that makes the object.
        classes: The classes that may be named, but never called, by their origin.
    """
    if isinstance(value, dict):
        return {key: build_allowed(item, builders, classes) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(build_allowed(item, builders, classes) for item in value)

    if isinstance(value, Pickled):
        if value.origin.startswith("numpy."):
            return numbers(value)
        if value.origin not in builders:
            raise NotAllowedError(value.origin)
        return builders[value.origin](value)

    if isinstance(value, type) and issubclass(value, Pickled):
        if value.origin not in classes:
            raise NotAllowedError(value.origin)
        return classes[value.origin]
    return value


def numbers(value: Any) -> Any:
    """Build a described NumPy array, scalar or dtype of numbers. Plain data is passed through."""
    if not isinstance(value, Pickled):
        return value

    constructor = value.origin.rpartition(".")[2]
    if constructor == "dtype":
        byte_order = value.state[1]
        dtype = np.dtype(str(value.arguments[0])).newbyteorder(byte_order)
        if dtype.kind not in _NUMERIC_KINDS:
            raise NotAllowedError(f"an array of {dtype}")
        return dtype
    if constructor == "scalar":
        dtype, data = value.arguments
        return _build_array(data, dtype, shape=(), order="C")[()]
    if constructor == "_frombuffer":
        data, dtype, shape, order = value.arguments[:4]
        return _build_array(data, dtype, shape, order)
    if constructor == "_reconstruct":
        _, shape, dtype, is_fortran, data = value.state
        return _build_array(data, dtype, shape, order="F" if is_fortran else "C")
    raise NotAllowedError(value.origin)


def _build_array(data: Any, dtype: Any, shape: Any, order: Any) -> Array:
    if not isinstance(dtype, Pickled):
        raise NotAllowedError(f"an array of {dtype!r:.40}")
    return np.frombuffer(data, numbers(dtype)).reshape(shape, order=order).copy()
