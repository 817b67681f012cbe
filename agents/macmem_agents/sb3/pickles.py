"""Reading a pickle without running any of it.

Every class or function that a pickle names is replaced by an inert `Pickled`, which only notes what
it was given. `plain` then builds data from those notes, for the few kinds of object that it knows.
"""

import io
import pickle
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from macmem_env.symbols import Array

Builders = Mapping[str, Callable[["Pickled"], Any]]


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
        """Of an unknown mapping, such as an `OrderedDict`, whose items nobody needs."""

    def append(self, _item: Any) -> None:
        """The same for an unknown sequence."""


class _InertUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> type[Pickled]:
        return type("Pickled", (Pickled,), {"origin": f"{module}.{name}"})


def describe(content: bytes) -> Any:
    """What a pickle holds, with a `Pickled` for each object and a subclass of it for each class."""
    return _InertUnpickler(io.BytesIO(content)).load()


def plain(value: Any, builders: Builders, classes: Mapping[str, type]) -> Any:
    """Build what `describe` gave.

    Args:
        value: The description.
        builders: For each allowed origin beside NumPy's arrays, a function that makes the object.
        classes: The classes that may be named, but never called, by their origin.
    """
    if isinstance(value, dict):
        return {key: plain(item, builders, classes) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(plain(item, builders, classes) for item in value)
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
    """One of NumPy's arrays, scalars or dtypes, or else a plain number."""
    if not isinstance(value, Pickled):
        return value
    function = value.origin.rpartition(".")[2]
    if function == "dtype":
        dtype = np.dtype(str(value.arguments[0])).newbyteorder(value.state[1])
        if dtype.kind not in "biuf":
            raise NotAllowedError(f"an array of {dtype}")
        return dtype
    if function == "scalar":
        dtype, data = value.arguments
        return _array(data, dtype, (), "C")[()]
    if function == "_frombuffer":
        return _array(*value.arguments[:4])
    if function == "_reconstruct":
        _, shape, dtype, by_column, data = value.state
        return _array(data, dtype, shape, "F" if by_column else "C")
    raise NotAllowedError(value.origin)


def _array(data: Any, dtype: Any, shape: Any, order: Any) -> Array:
    if not isinstance(dtype, Pickled):
        raise NotAllowedError(f"an array of {dtype!r:.40}")
    return np.frombuffer(data, numbers(dtype)).reshape(shape, order=order).copy()
