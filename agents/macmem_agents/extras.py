"""Optional dependencies."""

import json
from collections.abc import Sequence
from importlib import import_module, metadata

from macmem_env import MacMemError

PACKAGES = {"train": ("torch", "stable-baselines3", "sb3-contrib")}  # any other has its own name


def require_extra(extra: str, purpose: str, packages: Sequence[str] = ()) -> None:
    """All its packages, or only some."""
    for package in packages or PACKAGES.get(extra, [extra]):
        module = package.replace("-", "_")
        try:
            import_module(module)
        except ImportError:
            need = f"{purpose} needs {module}, from the {extra!r} extra"
            raise MacMemError(f"{need}: run {_install(extra)}") from None


def _install(extra: str) -> str:
    """A command that works however macmem itself was installed."""
    package = metadata.distribution("macmem")
    origin = json.loads(package.read_text("direct_url.json") or "{}")
    if origin.get("dir_info", {}).get("editable"):
        return f"pip install -e '.[{extra}]' in the macmem checkout"
    parts = (requirement.partition(";") for requirement in package.requires or ())
    wanted = [f'"{name.strip()}"' for name, _, marker in parts if extra in marker]
    return f"pip install {' '.join(wanted)}"
