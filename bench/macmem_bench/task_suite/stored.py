"""Reading the `suite.json` that an earlier run has left in a folder."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from macmem_baselines.judging.tasks import VERSION
from macmem_bench.sweeps.folder import SUITE_JSON
from macmem_bench.task_suite.result import SuiteResult
from macmem_env.errors import MacMemError
from macmem_env.files.folders import current
from macmem_env.files.ownership import peek_document
from macmem_env.files.reading import read_document


def stored_rows(folder: Path) -> dict[str, dict[str, Any]]:
    """The rows of the folder's result by policy. A missing or damaged result has none."""
    rows = peek_document(current(folder, SUITE_JSON), "suite").get("rows")
    if not isinstance(rows, list):
        return {}
    return {str(row.get("policy")): row for row in rows if isinstance(row, dict)}


def has_stored_result(folder: Path) -> bool:
    return current(folder, SUITE_JSON).exists()


def require_same_result(
    folder: Path, result: SuiteResult, may_differ: Collection[tuple[str, str]]
) -> None:
    """Refuse to replace the folder's result by another one.

    Results are told apart by their seed, their policies and each throughput. Their verdicts do not
    count, since a later release may judge the same jobs otherwise.

    Args:
        folder: A folder that has a stored result.
        result: What the folder's stored jobs give for the present call.
        may_differ: The pairs of a policy and a task that need not agree.
    """

    def identity(document: dict[str, Any]) -> tuple[int, dict[tuple[str, str], float | None]]:
        throughputs = {}
        for row in document["rows"]:
            for task, entry in row["tasks"].items():
                pair = (row["policy"], task)
                throughputs[pair] = None if pair in may_differ else entry["c_norm"]
        return document["seed"], throughputs

    stored = read_document(current(folder, SUITE_JSON), "suite", VERSION)
    if identity(result.to_dict()) != identity(stored):
        raise MacMemError(f"{folder} holds another result; --overwrite replaces it")
