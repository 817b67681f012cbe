"""Which files of a folder macmem wrote. No others are ever replaced or deleted.

Each kind of result lists its files in `<kind>-files.json`, with a digest of each. A file that has
been changed since is the user's.
"""

import hashlib
import json
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

from macmem_env.errors import MacMemError
from macmem_env.files.reading import PathLike, header, read_bytes, read_document
from macmem_env.files.writing import write_json

VERSION = 2  # version 1 listed the pictures of a sweep, without digests

Digests = dict[str, str | None]  # by path within the folder; None for a log that is still growing


@dataclass(frozen=True)
class ResultKind:
    """What one kind of command writes.

    Attributes:
        name: Such as `report`.
        reserved: Patterns of the files that cannot go by another name.
        unlisted: For a folder of a release that kept no digests, the patterns of the files that it
            wrote there. None unless their contents show that it holds this kind of result.
    """

    name: str
    reserved: Sequence[str]
    unlisted: Callable[[Path], Sequence[str] | None]

    @property
    def list_name(self) -> str:
        return f"{self.name}-files.json"

    def is_in(self, folder: Path) -> bool:
        """Whether this kind of command has worked in the folder."""
        return self._listed(folder) is not None or self.unlisted(folder) is not None

    def written_files(self, folder: Path) -> Digests:
        """Those that it wrote there, and that are as it left them."""
        listed = self._listed(folder)
        if not isinstance(listed, dict):
            names = [*(listed or ()), *matching(folder, self.unlisted(folder) or ())]
            return {name: digest_of(folder / name) for name in names if (folder / name).is_file()}
        return {
            name: digest
            for name, digest in listed.items()
            if (folder / name).is_file() and digest in (None, digest_of(folder / name))
        }

    def write_list(self, folder: Path, files: Digests) -> None:
        document = header(f"{self.name}-files", VERSION) | {"files": dict(sorted(files.items()))}
        write_json(folder / self.list_name, document)

    def _listed(self, folder: Path) -> Digests | list[str] | None:
        path = folder / self.list_name
        if not path.exists():
            return None
        if not peek_document(path, f"{self.name}-files"):
            raise MacMemError(f"{path}: it is no list of a {self.name}'s files; move it away")
        files = read_document(path, f"{self.name}-files", VERSION).get("files")
        if not isinstance(files, dict | list) or not all(map(_stays_inside, files)):
            raise MacMemError(f"{path}: its list of files is damaged; move it away")
        return files


def digest_of(path: Path) -> str:
    """Line endings do not count, since git may convert them."""
    return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()[:16]


def matching(folder: Path, patterns: Iterable[str]) -> list[str]:
    """The paths within a folder that fit any of the patterns."""
    paths = (path for pattern in patterns for path in folder.glob(pattern))
    return sorted(path.relative_to(folder).as_posix() for path in paths)


def peek_document(path: Path, kind: str) -> dict[str, Any]:
    """The file's keys if it declares the format `macmem-<kind>`, and otherwise none."""
    try:  # a file that cannot be read gives a `MacMemError`, which is a `ValueError`
        document = json.loads(read_bytes(path))
    except (ValueError, RecursionError):
        return {}
    declared = isinstance(document, dict) and document.get("format") == f"macmem-{kind}"
    return document if declared else {}


def has_column(path: Path, column: str) -> bool:
    """Whether it is a CSV file with this in its header."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return column.encode() in file.readline().strip().split(b",")


def require_unused(path: PathLike, overwrite: bool, remedy: str = "--overwrite") -> None:
    """Refuse a file that is there already, unless asked to overwrite."""
    if Path(path).exists() and not overwrite:
        raise MacMemError(f"{path} already exists; choose another path or pass {remedy}")


def require_replaceable(
    path: Path, overwrite: bool, signatures: Sequence[bytes], inputs: Iterable[Path]
) -> None:
    """The same for a command's single file. Only one that has any of the `signatures` is taken for
    an earlier output, and none of its `inputs` is."""
    require_no_input([path], inputs)
    require_unused(path, overwrite)
    if path.exists() and not any(signature in path.read_bytes() for signature in signatures):
        raise MacMemError(f"{path} is not from this command; move it away, or choose another path")


def require_no_input(replaced: Sequence[Path], inputs: Iterable[Path]) -> None:
    for given in filter(os.path.isfile, inputs):
        for path in replaced:
            if path.exists() and path.samefile(given):
                raise MacMemError(f"{path} is an input of this command; choose another output")


def _stays_inside(name: object) -> bool:
    if not isinstance(name, str):
        return False
    return not PurePath(name).anchor and ".." not in PurePath(name).parts
