"""How kernels are compiled and called."""

from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from macmem_env.runtime.cache import cache_of
from macmem_env.runtime.progress import progress_task
from macmem_env.runtime.records import aligned
from macmem_env.runtime.uncompiled import uncompiled

Function = TypeVar("Function", bound=Callable[..., Any])
CORES: int = numba.config.NUMBA_NUM_THREADS  # that this process may use, or that the user allows

# Kernels allocate nothing, so they run without numba's reference counting, which would
# otherwise cost more than the rules themselves.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_COMPILING = progress_task("compiling, on first use only")


def kernel(function: Function) -> Function:
    """Compile `function` on first use, and cache it wherever a cache can be written."""
    if numba.config.DISABLE_JIT:
        return cast(Function, uncompiled(function))
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(OSError, RuntimeError):
        compiled._cache = cache_of(function, _OPTIONS)
    compiled._compiler.compile = _COMPILING(compiled._compiler.compile)
    return cast(Function, compiled)


class BoundKernel:
    """A kernel for one owner, who passes its own arrays and never changes their types.

    Only the first call goes through numba's look at each argument, which takes longer than a
    slot. A copy starts afresh, since the arrays of a copied owner may be of other types.
    """

    def __init__(self, compiled: Any) -> None:
        self._kernel = compiled
        self.call: Callable[..., Any] = compiled if numba.config.DISABLE_JIT else self._first_call

    def _first_call(self, *arguments: Any) -> Any:
        self.call = self._kernel.compile(tuple(map(numba.typeof, arguments)))
        return self.call(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        function = getattr(self._kernel, "py_func", self._kernel)
        return _direct, (function.__module__, function.__name__)


def _direct(module: str, name: str) -> BoundKernel:
    return BoundKernel(getattr(import_module(module), name))


class OwnsArrays:
    """Whatever writes to its arrays. A copy gets arrays of its own where it was handed read-only
    or mapped ones, as joblib does for its workers."""

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        copies: dict[int, Any] = {}  # what was one array stays one

        def owned(value: Any) -> Any:
            if isinstance(value, tuple) and hasattr(value, "_make"):
                return value._make(map(owned, value))
            if not isinstance(value, np.ndarray) or (value.flags.writeable and value.base is None):
                return value
            return copies.setdefault(id(value), aligned(value))

        vars(self).update({name: owned(value) for name, value in attributes.items()})


def inline(function: Function) -> Function:
    """Compile a small helper into the kernels that call it."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


def spliced(function: Function) -> Function:
    """The same for one that returns records in a tuple, which no compiled function can.

    Its caller must not itself store into an array of that tuple: numba drops that as dead code.
    """
    return cast(Function, register_jitable(inline="always", **_OPTIONS)(function))


def intrinsic_or(plain: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """An intrinsic, or `plain` where numba is switched off."""
    return (lambda _: plain) if numba.config.DISABLE_JIT else intrinsic


@intrinsic_or(lambda array, index: None)
def prefetch(_typing: Any, array: Any, index: Any) -> Any:
    """In a kernel, start to load `array.flat[index]` into the processor's cache."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, *map(cgutils.int32_t, (1, 3, 1))])

    return numba.void(array, index), generate


@intrinsic_or(lambda word: np.uint64(int(~word & word - np.uint64(1)).bit_count()))
def lowest_bit(_typing: Any, _word: Any) -> Any:
    """In a kernel, the place of the lowest one in a 64-bit word, or 64 if it has none."""

    def generate(_context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        return builder.cttz(given[0], cgutils.false_bit)

    return numba.uint64(numba.uint64), generate


@intrinsic_or(lambda word: int(word).bit_count())
def count_bits(_typing: Any, word: Any) -> Any:
    """In a kernel, the number of ones in a 64-bit word."""
    return numba.int64(word), lambda _context, builder, _signature, given: builder.ctpop(given[0])
