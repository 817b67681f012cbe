"""Which files of a sweep's folder are the sweep's own.

A rerun needs no `--overwrite`, and the names of the pictures follow the grid. So a sweep lists what
it writes beside its two tables, and replaces or removes nothing else.
"""

import glob
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from macmem_env import MacMemError
from macmem_env.storage import ResultFolder, header, read_document, write_json

VERSION = 1
RESULTS, SUMMARY = TABLES = "results.csv", "summary.csv"
_LIST = "sweep-files.json"


class SweepFolder:
    """Make it while the folder is held, and before the work, since a damaged list is refused."""

    def __init__(self, path: Path) -> None:
        self._path, self._earlier = path, _listed_in(path / _LIST)

    @contextmanager
    def replacing(self) -> Iterator[Path]:
        """As `ResultFolder.replacing`."""
        owned = [*TABLES, *map(glob.escape, self._earlier)]
        with ResultFolder(self._path, owned).replacing() as aside:
            yield aside
            files = sorted({file.name for file in aside.iterdir()} - set(TABLES))
            write_json(aside / _LIST, header("sweep-files", VERSION) | {"files": files})

    def free_name(self, wanted: str) -> str:
        """The name, or one with `.new` in it if a file of the user's has that."""
        path = self._path / wanted
        while path.exists() and path.name not in self._earlier:
            path = path.with_stem(f"{path.stem}.new")
        if path.name != wanted:
            text = f"{self._path / wanted} is not from this sweep, so the new one is {path.name}"
            warnings.warn(text, RuntimeWarning, stacklevel=1)
        return path.name


def _listed_in(path: Path) -> list[str]:
    names = read_document(path, "sweep-files", VERSION).get("files") if path.exists() else []
    if not isinstance(names, list) or not all(map(_is_drawn, names)):
        raise MacMemError(f"{path}: it is no list of a sweep's files; delete it, and those files")
    return names


def _is_drawn(name: object) -> bool:
    """Whether a sweep could have written a file of this name."""
    if not isinstance(name, str):
        return False
    return Path(name).name == name and Path(name).suffix in (".html", ".svg", ".pdf", ".csv")
