"""Dependencies that are optional, or that a user's settings can keep from loading."""

import json
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module, metadata

from macmem_env.errors import MacMemError

PACKAGES = {"train": ("torch", "stable-baselines3", "sb3-contrib")}  # any other has its own name


def require_extra(extra: str, purpose: str, packages: Sequence[str] = ()) -> None:
    """All its packages, or only some."""
    for package in packages or PACKAGES.get(extra, [extra]):
        module = package.replace("-", "_")
        if module == "stable_baselines3":  # whose logger imports it
            import_matplotlib()
        try:
            import_module(module)
        except ImportError:
            need = f"{purpose} needs {module}, from the {extra!r} extra"
            raise MacMemError(f"{need}: run {_install(extra)}") from None


def import_matplotlib() -> None:
    """It refuses to load under an `MPLBACKEND` that it does not know, as one that a notebook has
    passed on. macmem needs no backend, so the user's is set only afterwards, if it can be."""
    if "matplotlib" in sys.modules:
        return
    backend = os.environ.pop("MPLBACKEND", None)
    try:
        import matplotlib
    except UnicodeDecodeError:
        raise MacMemError("matplotlib cannot read your matplotlibrc; save it as UTF-8") from None
    finally:
        if backend is not None:
            os.environ["MPLBACKEND"] = backend
    if backend:
        with suppress(ValueError):
            matplotlib.rcParams["backend"] = backend


def _install(extra: str) -> str:
    """A command that works however macmem itself was installed."""
    package = metadata.distribution("macmem")
    origin = json.loads(package.read_text("direct_url.json") or "{}")
    if origin.get("dir_info", {}).get("editable"):
        return f"pip install -e '.[{extra}]' in the macmem checkout"
    parts = (requirement.partition(";") for requirement in package.requires or ())
    wanted = [f'"{name.strip()}"' for name, _, marker in parts if extra in marker]
    return f"pip install {' '.join(wanted)}"
