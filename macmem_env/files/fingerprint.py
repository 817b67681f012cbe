"""A digest of what an object is made of: its code, the values that the code uses, and its state."""

import copyreg
import dis
import hashlib
import sys
from collections.abc import Callable, Iterator
from functools import cached_property
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

# Packages that only compute. What is theirs is known by its name.
_COMPUTING = {
    *("abc", "builtins", "collections", "copyreg", "dataclasses", "enum", "functools", "itertools"),
    *("math", "operator", "random", "types", "typing", "_functools", "_operator", "_random"),
    *("gymnasium", "numba", "numpy", "sb3_contrib", "scipy", "stable_baselines3", "torch"),
    "reprlib",  # which wraps the `__repr__` of a dataclass
}
_OURS = {"macmem_env", "macmem_baselines", "macmem_agents", "macmem_bench"}
# Names by which code can reach what no walk through its values finds, such as a file.
_REACHING = {"__import__", "eval", "exec", "getattr", "globals", "input", "memmap", "vars"}
_REACHING |= {"DataSource", "NpzFile"}
_READING = ("load", "read", "open", "fromfile", "from_file", "fromregex", "genfromtxt", "mmread")
_WRAPPED = ("fget", "fset", "__func__", "func", "__self__")
_BOOKKEEPING = {
    *("__annotations__", "__dataclass_fields__", "__dataclass_params__", "__dict__", "__doc__"),
    *("__firstlineno__", "__orig_bases__", "__slotnames__", "__weakref__", "_abc_impl"),
    *("__annotate_func__", "__annotations_cache__"),
}


def fingerprint(value: Any) -> str | None:
    """Two values with the same fingerprint do the same work. None if that cannot be told, as for
    code that reads a file or imports a module while it runs."""
    try:
        return _Walk(_COMPUTING | _OURS).digest(value)
    except Exception:  # also whatever a user's object raises when it is taken apart
        return None


def kernel_fingerprint(value: Any) -> str:
    """The same for a kernel, in which macmem's own code counts too."""
    return _Walk(_COMPUTING | {"llvmlite"}, doubting=False).digest(value)


class _Walk:
    def __init__(self, known: set[str], doubting: bool = True) -> None:
        self._known = known
        self._doubting = doubting
        self._open: dict[int, str] = {}  # objects on the way here, for those that hold themselves
        self._done: dict[int, tuple[Any, str]] = {}

    def digest(self, value: Any) -> str:
        if value is None or type(value) in (bool, int, float, complex, str, bytes, type(...)):
            return repr(value)
        if id(value) not in self._done and id(value) not in self._open:
            self._open[id(value)] = f"ancestor {len(self._open)}"
            parts = repr([type(value).__qualname__, *self._parts(value)])
            del self._open[id(value)]
            self._done[id(value)] = value, hashlib.sha256(parts.encode()).hexdigest()[:20]
        return self._open.get(id(value)) or self._done[id(value)][1]

    def _parts(self, value: Any) -> list[str]:
        if type(value) in (set, frozenset):
            return sorted(map(self.digest, value))
        if type(value) is np.ndarray and not value.dtype.hasobject:
            return [repr((value.dtype, value.shape)), hashlib.sha256(value.tobytes()).hexdigest()]
        return list(map(self.digest, self._contents(value)))

    def _contents(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return value
        if type(value) in (dict, type(vars(type))):  # or a read-only view of one
            return value.items()
        if isinstance(value, CodeType):
            counts = value.co_argcount, value.co_kwonlyargcount, value.co_flags
            return value.co_code, value.co_consts, value.co_names, value.co_varnames, counts
        if isinstance(value, ModuleType):
            return self._named(value.__name__, "")
        if isinstance(value, property | classmethod | staticmethod | cached_property | MethodType):
            return [getattr(value, name, None) for name in _WRAPPED]
        if type(value).__module__.startswith("numba.") and hasattr(value, "__wrapped__"):
            return value.__wrapped__, getattr(value, "targetoptions", None)
        if type(value).__module__ == "llvmlite.ir.types":  # which note their text when first used
            return [str(value)]
        if "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor):
            return [str(value.dtype), value.detach().cpu().double().numpy()]
        if isinstance(value, FunctionType):
            return self._of_function(value)
        if isinstance(value, type) and not self._is_known(value.__module__):
            own = {key: part for key, part in vars(value).items() if key not in _BOOKKEEPING}
            return value.__name__, value.__bases__, own
        if isinstance(value, type):
            return value.__module__, value.__qualname__
        reduce: Callable[..., Any] | None = copyreg.dispatch_table.get(type(value))
        made = reduce(value) if reduce else value.__reduce_ex__(4)
        if isinstance(made, str) or (isinstance(value, BuiltinFunctionType) and value.__module__):
            return self._named(getattr(value, "__module__", None) or "numpy", value.__name__)
        return [list(part) if isinstance(part, Iterator) else part for part in made]

    def _of_function(self, function: FunctionType) -> Any:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        if self._is_known(function.__globals__.get("__name__", "")):
            return self._named(function.__globals__["__name__"], function.__qualname__), cells
        steps = list(_instructions(function.__code__))
        names = sorted({step.argval for step in steps if step.opcode in dis.hasname})
        for step in steps if self._doubting else ():
            if step.opname == "IMPORT_NAME":
                self._named(step.argval, "")
            elif step.opcode in dis.hasname:
                self._named("builtins", step.argval)
        used = self._used(function.__globals__, names, ())
        defaults = function.__defaults__, function.__kwdefaults__
        return function.__code__, defaults, cells, used, vars(function)

    def _used(self, space: dict[str, Any], names: list[str], within: tuple[Any, ...]) -> Any:
        """The values of these names. A module among them counts whole, since it may be handed
        on. For a kernel, only its values of the same names do."""
        used = {name: space[name] for name in names if name in space}
        for name, value in used.items():
            home = value.__name__.partition(".")[0] if isinstance(value, ModuleType) else None
            if home and home not in self._known | sys.stdlib_module_names:
                own = names + [key for key in vars(value) if self._doubting and key[:2] != "__"]
                used[name] = value in within or self._used(vars(value), own, (*within, value))
        return used

    def _is_known(self, module: str) -> bool:
        return module.partition(".")[0] in self._known

    def _named(self, module: str, name: str) -> tuple[str, str]:
        reaching = name in _REACHING or name.startswith(_READING)
        if self._doubting and (reaching or not self._is_known(module)):
            raise LookupError(f"{module}.{name} can do what is not seen here")
        return module, name


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)
