"""Every use of what numba does not document. Check this file before raising the bound on numba.

- The option `_nrt=False` turns off reference counting. Kernels allocate nothing, and with it a
  step of many networks takes about four times as long.
- The option `no_cfunc_wrapper` omits a C entry point that nothing calls.
- `entry_point` takes the machine code from `Dispatcher.compile`. An ordinary call first works out
  the type of every argument, which nearly doubles the time of one environment's step.
- `enable_cache` replaces `Dispatcher._cache`. numba's `cache=True` misses changes to the helpers
  and constants that a kernel takes from other files, and then runs stale code. It does not check
  what it loads, and after a failed write its index can point to the code of another signature.
- `optimise_once` and `leave_unoptimised` replace the code library of a function. numba's own runs
  the optimiser three times on each helper and makes machine code for it, all of which is in vain.
- `compiler.py` and `references.py` use parts of `numba.core` that its manual shows to developers,
  and the former rebuilds the `_definitions` of the code that it changes.
"""

import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.serialize import dumps

from macmem_env.files.fingerprint import kernel_fingerprint
from macmem_env.runtime.cache import private_temp_folder, read_checked, write_checked

UNDOCUMENTED_OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True}


def entry_point(dispatcher: Any, arguments: tuple[Any, ...]) -> Callable[..., Any]:
    """The kernel as compiled for the types of `arguments`. Its calls check no types."""
    signature = tuple(numba.typeof(argument) for argument in arguments)
    return dispatcher.compile(signature)


def optimise_once(state: Any) -> None:
    """Have the kernel of a compiler's `state` optimised in one go, after all helpers are in it."""
    state.library = _KernelLibrary(state.targetctx.codegen(), state.func_id.func_qualname)
    state.library.enable_object_caching()


def leave_unoptimised(state: Any) -> None:
    """Have the helper of a compiler's `state` only translated, for kernels to link."""
    state.library = _HelperLibrary(state.targetctx.codegen(), state.func_id.func_qualname)


class _KernelLibrary(JITCodeLibrary):
    def _optimize_functions(self, _module: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _HelperLibrary(_KernelLibrary):
    @property
    def codegen(self) -> Any:
        """numba would store the helper's Python objects in its machine code, but it has neither."""
        return SimpleNamespace(set_env=lambda _name, _environment: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


def enable_cache(dispatcher: Any, options: dict[str, Any]) -> None:
    """Cache a kernel that is compiled with `options`, if any folder can be written.

    numba chooses the folder: `NUMBA_CACHE_DIR`, the one beside the source, or the user's cache
    folder. The last resort is a private temporary folder.
    """
    try:
        dispatcher._cache = _KernelCache(dispatcher.py_func, options)
    except (OSError, RuntimeError):  # numba found no folder
        configured_folder = numba.config.CACHE_DIR
        try:
            with suppress(OSError, RuntimeError):
                numba.config.CACHE_DIR = str(private_temp_folder())
                dispatcher._cache = _KernelCache(dispatcher.py_func, options)
        finally:
            numba.config.CACHE_DIR = configured_folder


class _KernelCache(FunctionCache):
    """One file for each signature, named after all the code and constants that went into it.

    A file that is missing, damaged or cannot be written only means compiling again.
    """

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function)
        self._function = function
        self._options = options
        self._path_of = cache(self._find_path)  # since saving follows a failure to load

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        try:
            content = read_checked(self._path_of(signature, context.codegen()))
            return self._impl.rebuild(context, pickle.loads(content))
        except Exception:
            return None  # numba then compiles the kernel, and saves it over the file

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            if self._impl.check_cachable(compiled):
                content = dumps(self._impl.reduce(compiled))
                write_checked(self._path_of(signature, compiled.codegen), content)

    def _find_path(self, signature: Any, codegen: Any) -> Path:
        """The name has no line number, so a kernel that moves within its file stays cached."""
        function = self._function
        python = [sys.implementation.cache_tag, getattr(sys, "abiflags", "")]
        compiler = [numba.__version__, numba.config.BOUNDSCHECK, self._options, _own_compiler()]
        processor = codegen.magic_tuple()
        key = kernel_fingerprint(
            [function, repr(signature), _field_names(signature), python, compiler, processor]
        )

        module = Path(function.__code__.co_filename).stem
        name = f"{module}.{function.__qualname__}"
        name = name.replace("<", "").replace(">", "")  # of "<locals>", which Windows refuses
        return Path(self.cache_path, f"{name}.{key}.nbc")


@cache
def _own_compiler() -> list[bytes]:
    """The source of our changes to the compiler, which no kernel names."""
    modules = ("compiler", "numba_internals", "references")
    return [Path(__file__).with_name(f"{module}.py").read_bytes() for module in modules]


def _field_names(numba_types: Any) -> list[Any]:
    """Those of all named tuples among the types, which their `repr` leaves out."""
    tuples = [each for each in numba_types if isinstance(each, numba.types.BaseNamedTuple)]
    return [(each.fields, _field_names(each.types)) for each in tuples]
