"""Comparing policies, and the `macmem` command."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from macmem_bench.ranking.comparison import Comparison, compare
    from macmem_bench.report.page import write_report
    from macmem_bench.robustness.run import suite
    from macmem_bench.robustness.standings import SuiteResult

__all__ = ["Comparison", "SuiteResult", "compare", "suite", "write_report"]
_HOMES = dict.fromkeys(("Comparison", "compare"), "ranking.comparison")
_HOMES |= {"SuiteResult": "robustness.standings", "suite": "robustness.run"}
_HOMES |= {"write_report": "report.page"}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command starts without NumPy.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)
