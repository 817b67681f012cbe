"""Optional dependencies."""

from importlib import import_module

from macmem_env import MacMemError

_MODULES = {
    "train": ("torch", "stable_baselines3", "sb3_contrib"),
    "tensorboard": ("tensorboard",),
    "ray": ("ray",),
}


def require_extra(extra: str, purpose: str) -> None:
    for module in _MODULES[extra]:
        try:
            import_module(module)
        except ImportError:
            raise MacMemError(
                f"{purpose} needs {module}, from the {extra!r} extra: "
                f"run pip install '.[{extra}]' in the macmem checkout"
            ) from None
