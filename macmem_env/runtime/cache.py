"""Where compiled kernels are kept between runs."""

import getpass
import os
import pickle
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from macmem_env.files.fingerprint import kernel_fingerprint
from macmem_env.files.writing import write_bytes


class KernelCache(FunctionCache):
    """One file for each signature, named after all the code and constants that went into it.

    numba's own cache misses a change in the helpers that a kernel inlines. It also numbers its
    files and lists them in an index, which after a failed write points to another kernel's code.
    Here a damaged or missing file only means compiling again.
    """

    def __init__(self, function: Callable[..., Any], options: Any) -> None:
        super().__init__(function)
        self._made_of = function, options, numba.__version__, numba.config.BOUNDSCHECK

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with suppress(Exception):
            stored = pickle.loads(self._file(signature, context.codegen()).read_bytes())
            return self._impl.rebuild(context, stored)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            if self._impl.check_cachable(compiled):
                content = dumps(self._impl.reduce(compiled))
                write_bytes(self._file(signature, compiled.codegen), content)

    def _file(self, signature: Any, codegen: Any) -> Path:
        key = kernel_fingerprint([self._made_of, repr(signature), codegen.magic_tuple()])
        return Path(self.cache_path, f"{self._impl.filename_base}.{key}.nbc")


def cache_of(function: Callable[..., Any], options: Any) -> KernelCache:
    """Beside the source, or else in the user's cache folder or a private temporary one."""
    try:
        return KernelCache(function, options)
    except RuntimeError:
        configured = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(_private_temp_folder())
        try:
            return KernelCache(function, options)
        finally:
            numba.config.CACHE_DIR = configured


def _private_temp_folder() -> Path:
    """A folder that no other account can write: loading a cache runs its contents."""
    if sys.platform == "win32":  # where each account has a temporary folder of its own
        folder = Path(tempfile.gettempdir()) / f"macmem-{getpass.getuser()}"
        folder.mkdir(exist_ok=True)
        return folder
    folder = Path(tempfile.gettempdir()) / f"macmem-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise PermissionError(f"{folder} is not private")
    return folder
