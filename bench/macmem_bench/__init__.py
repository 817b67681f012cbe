"""Comparing policies, and the `macmem` command."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from macmem_bench.comparison import Comparison, compare
    from macmem_bench.report.page import write_report

__all__ = ["Comparison", "compare", "write_report"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command starts without NumPy.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "report.page" if name == "write_report" else "comparison"
    return getattr(_import_module(f"{__name__}.{module}"), name)
