"""How kernels are compiled and called. A kernel is a function that numba compiles.

Kernels allocate nothing and release the GIL. Under `NUMBA_DISABLE_JIT=1` they run as plain Python.
"""

import gc
from collections.abc import Callable
from contextlib import ExitStack
from importlib import import_module
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import event  # public: the "Event API" of numba's manual
from numba.extending import intrinsic, register_jitable

from macmem_env.runtime.compiler import STATIC_FUNCTIONS, HelperCompiler, KernelCompiler
from macmem_env.runtime.numba_internals import UNDOCUMENTED_OPTIONS, enable_cache, entry_point
from macmem_env.runtime.progress import progress_task
from macmem_env.runtime.records import Index, aligned
from macmem_env.runtime.uncompiled import uncompiled
from macmem_env.symbols import Array

Function = TypeVar("Function", bound=Callable[..., Any])
CORES: int = numba.config.NUMBA_NUM_THREADS  # that this process may use, or that the user allows

_OPTIONS = {"nogil": True, "error_model": "numpy", **UNDOCUMENTED_OPTIONS}
_HELPER_OPTIONS = {"pipeline_class": HelperCompiler, **_OPTIONS}


def kernel(function: Function) -> Function:
    """Compile `function` on first use, and cache it wherever a cache can be written."""
    if numba.config.DISABLE_JIT:
        return cast(Function, uncompiled(function))

    dispatcher = numba.njit(pipeline_class=KernelCompiler, **_OPTIONS)(function)
    enable_cache(dispatcher, _OPTIONS)
    _COMPILE_PROGRESS.kernels.add(dispatcher)
    return cast(Function, dispatcher)


def inline(function: Function) -> Function:
    """Compile a small helper into the kernels that call it. Python can still call it too."""
    return cast(Function, register_jitable(forceinline=True, **_HELPER_OPTIONS)(function))


def subroutine(function: Function) -> Function:
    """Compile a large helper once for all its callers. It must begin with `keep_apart()`."""
    return cast(Function, register_jitable(forceinline=False, **_HELPER_OPTIONS)(function))


def static(function: Function) -> Function:
    """`inline` for a function of a named tuple, which reads only the lengths of tuples in it.

    Those are part of its type. So where the tuple is an argument of the caller, a branch that the
    result rules out is never compiled.
    """
    STATIC_FUNCTIONS.add(function)
    return inline(function)


def inline_or(fallback: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """A decorator that makes an inlined helper, or gives `fallback` if numba is switched off."""
    if numba.config.DISABLE_JIT:
        return lambda _helper: fallback
    return inline


def intrinsic_or(fallback: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """A decorator that makes a numba intrinsic, or gives `fallback` if numba is switched off."""
    if numba.config.DISABLE_JIT:
        return lambda _definition: fallback
    return intrinsic


class _CompileProgress(event.Listener):
    """Shows a progress task while numba compiles one of `kernels`, and pauses the collector of
    garbage, which would keep visiting the compiler's many objects."""

    def __init__(self) -> None:
        self.kernels: set[Any] = set()
        self._tasks: dict[int, ExitStack] = {}  # by the data that a start and its end share

    def on_start(self, compilation: Any) -> None:
        if compilation.data["dispatcher"] in self.kernels:
            task = ExitStack()
            self._tasks[id(compilation.data)] = task
            task.enter_context(progress_task("compiling, on first use only"))
            if gc.isenabled():
                gc.disable()
                task.callback(gc.enable)

    def on_end(self, compilation: Any) -> None:
        task = self._tasks.pop(id(compilation.data), None)
        if task is not None:
            task.close()


_COMPILE_PROGRESS = _CompileProgress()
event.register("numba:compile", _COMPILE_PROGRESS)


class BoundKernel:
    """A kernel for one owner, who passes its own arrays to `call` and never changes their types.

    Only the first call works out the arguments' types, which takes longer than a slot. A copy
    starts afresh, since the arrays of a copied owner may be of other types.
    """

    def __init__(self, compiled: Any) -> None:
        self._kernel = compiled
        self.call: Callable[..., Any] = compiled if numba.config.DISABLE_JIT else self._first_call

    def _first_call(self, *arguments: Any) -> Any:
        self.call = entry_point(self._kernel, arguments)
        return self.call(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        function = getattr(self._kernel, "py_func", self._kernel)
        return _bind_by_name, (function.__module__, function.__name__)


def _bind_by_name(module: str, name: str) -> BoundKernel:
    return BoundKernel(getattr(import_module(module), name))


class OwnsArrays:
    """A base for classes whose kernels write to their arrays.

    An unpickled object copies any array that is read-only or a view of other memory, such as the
    mapped ones that joblib hands to its workers.
    """

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        copies: dict[int, Array] = {}  # by the original, so that a shared array stays shared

        def owned(value: Any) -> Any:
            is_named_tuple = isinstance(value, tuple) and hasattr(value, "_make")
            if is_named_tuple:
                return value._make(owned(field) for field in value)
            if not isinstance(value, np.ndarray):
                return value
            if value.flags.writeable and value.base is None:
                return value
            return copies.setdefault(id(value), aligned(value))

        for name, value in attributes.items():
            vars(self)[name] = owned(value)


# Processor instructions for which numba has no function. Only kernels can call them.


@intrinsic_or(lambda: None)
def keep_apart(_typing: Any) -> Any:
    """Forbid the optimiser to inline the calling function."""

    def generate(context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return numba.void(), generate


@inline_or(lambda array, index: None)
def prefetch(array: Array, index: Index) -> None:
    """Start to load `array.flat[index]` into the processor's cache. Any index is harmless."""
    _prefetch_address(np.int64(array.ctypes.data) + np.int64(index) * array.itemsize)


@intrinsic
def _prefetch_address(_typing: Any, _address: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        int32 = ir.IntType(32)
        pointer = builder.inttoptr(arguments[0], ir.IntType(8).as_pointer())
        function_type = ir.FunctionType(ir.VoidType(), [pointer.type, int32, int32, int32])
        function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=function_type)

        for_writing = int32(1)
        into_nearest_cache = int32(3)
        data_not_code = int32(1)
        builder.call(function, [pointer, for_writing, into_nearest_cache, data_not_code])

    return numba.void(numba.int64), generate


def _lowest_bit_in_python(word: np.uint64) -> np.uint64:
    zeros_below = ~word & (word - np.uint64(1))
    return np.uint64(int(zeros_below).bit_count())


@intrinsic_or(_lowest_bit_in_python)
def lowest_bit(_typing: Any, _word: Any) -> Any:
    """The position of the lowest set bit of a 64-bit word, or 64 if none is set."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        undefined_for_zero = ir.IntType(1)(0)
        return builder.cttz(arguments[0], undefined_for_zero)

    return numba.uint64(numba.uint64), generate


@intrinsic_or(lambda word: int(word).bit_count())
def count_bits(_typing: Any, word: Any) -> Any:
    """The number of set bits in a 64-bit word."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return numba.int64(word), generate
