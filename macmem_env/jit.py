"""How kernels are compiled and cached."""

import getpass
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so they run without numba's reference counting, which would
# otherwise cost more than the rules themselves.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}


def kernel(function: Function) -> Function:
    """Compile `function` on first use, and cache it wherever a cache can be written."""
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # neither the install nor the home folder is writable
        return cast(Function, _kernel_cached_in_temp(function))


def inline(function: Function) -> Function:
    """Compile a small helper into the kernels that call it."""
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))


def _kernel_cached_in_temp(function: Callable[..., Any]) -> Any:
    configured = numba.config.CACHE_DIR
    try:
        numba.config.CACHE_DIR = str(_private_temp_folder())
        return numba.njit(cache=True, **_OPTIONS)(function)
    except (OSError, RuntimeError):
        return numba.njit(**_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = configured


def _private_temp_folder() -> Path:
    """A folder that no other account can write: loading a cache runs its contents."""
    posix = hasattr(os, "getuid")
    folder = Path(tempfile.gettempdir()) / f"macmem-{os.getuid() if posix else getpass.getuser()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if posix and (status.st_uid != os.getuid() or status.st_mode & 0o077):
        raise PermissionError(f"{folder} is not private")
    return folder
