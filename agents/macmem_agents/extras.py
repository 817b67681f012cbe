"""Importing dependencies that are optional, or that a user's settings can keep from loading."""

import json
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module, metadata

from macmem_env.errors import MacMemError

# Any other extra installs the one package of its own name.
PACKAGES_OF_EXTRA = {
    "train": ("torch", "stable-baselines3", "sb3-contrib"),
    "diagrams": ("pygraphviz",),
}


def require_extra(extra: str, purpose: str, packages: Sequence[str] = ()) -> None:
    """Import an extra's packages, or only `packages`. If one is missing, say how to install it."""
    for package in packages or PACKAGES_OF_EXTRA.get(extra, [extra]):
        module = package.replace("-", "_")
        if module == "stable_baselines3":  # its logger imports matplotlib
            import_matplotlib()
        try:
            import_module(module)
        except ImportError:
            need = f"{purpose} needs {module}, from the {extra!r} extra"
            raise MacMemError(f"{need}: run {_install_command(extra)}") from None


def import_matplotlib() -> None:
    """Import matplotlib, whatever `MPLBACKEND` says.

    It refuses to load under a backend that it does not know, such as one that a notebook has passed
    on. macmem needs no backend, so the user's is set only afterwards, if it can be.
    """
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


def _install_command(extra: str) -> str:
    """A command that installs the extra, however macmem itself was installed."""
    distribution = metadata.distribution("macmem")
    origin = json.loads(distribution.read_text("direct_url.json") or "{}")
    if origin.get("dir_info", {}).get("editable"):
        return f"pip install -e '.[{extra}]' in the macmem checkout"

    arguments = []
    for requirement in distribution.requires or ():
        package, _, marker = requirement.partition(";")
        if extra in marker:
            arguments.append(f'"{package.strip()}"')
    return f"pip install {' '.join(arguments)}"
