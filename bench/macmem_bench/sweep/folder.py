"""The folders of a sweep and of the suite, which keep their jobs in the same way."""

from pathlib import Path

from macmem_env.files.ownership import ResultKind, has_column, peek

JOBS = "jobs"
RESULTS, SUMMARY = TABLES = "results.csv", "summary.csv"
_SUITE_FILES = [f"suite.{kind}" for kind in ("json", "csv", "png", "svg", "pdf")]


def _unlisted_of_a_sweep(folder: Path) -> list[str] | None:
    tables = [name for name in TABLES if _is_a_table(folder / name)]
    has_work = _has_jobs(folder) or peek(folder / "sweep-files.json", "sweep-files")
    return tables if has_work and not _has_a_suite(folder) else None


def _unlisted_of_a_suite(folder: Path) -> list[str] | None:
    if not _has_jobs(folder):
        return None
    if peek(folder / "suite.json", "suite"):
        return _SUITE_FILES
    has_a_sweep = (folder / SUMMARY).exists() or (folder / SWEEP.list_name).exists()
    return None if has_a_sweep else []


def _has_jobs(folder: Path) -> bool:
    return any(peek(path, "sweep-job") for path in (folder / JOBS).glob("*.json"))


def _has_a_suite(folder: Path) -> bool:
    return (folder / "suite.json").exists() or (folder / SUITE.list_name).exists()


def _is_a_table(path: Path) -> bool:
    """That of a sweep in which every job failed is empty."""
    return has_column(path, "beats_paper") or (path.is_file() and not path.read_bytes().strip())


SWEEP = ResultKind("sweep", TABLES, _unlisted_of_a_sweep)
SUITE = ResultKind("suite", _SUITE_FILES, _unlisted_of_a_suite)
