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
        name: The name of the kind, such as `report`.
        reserved: Patterns of the files that cannot go by another name.
        unlisted: Recognises a folder that has no digests, as an earlier release left it. It returns
            the patterns of the result's files, or None if the folder holds no such result.
    """

    name: str
    reserved: Sequence[str]
    unlisted: Callable[[Path], Sequence[str] | None]

    @property
    def list_name(self) -> str:
        """The name of the file that lists the result's files."""
        return f"{self._list_format}.json"

    @property
    def _list_format(self) -> str:
        return f"{self.name}-files"

    def is_in(self, folder: Path) -> bool:
        """Whether this kind of command has worked in the folder."""
        return self._read_list(folder) is not None or self.unlisted(folder) is not None

    def written_files(self, folder: Path) -> Digests:
        """The files that this kind of command wrote in the folder, and that are as it left them."""
        listed = self._read_list(folder)
        if isinstance(listed, dict):
            return {
                name: digest
                for name, digest in listed.items()
                if _is_unchanged(folder / name, digest)
            }

        # Without digests, the files count as they are now.
        patterns = self.unlisted(folder) or []
        names = (listed or []) + matching(folder, patterns)
        return {name: digest_of(folder / name) for name in names if (folder / name).is_file()}

    def write_list(self, folder: Path, files: Digests) -> None:
        document = header(self._list_format, VERSION) | {"files": dict(sorted(files.items()))}
        write_json(folder / self.list_name, document)

    def _read_list(self, folder: Path) -> Digests | list[str] | None:
        """The listed files, which in version 1 are only names. None if there is no list."""
        path = folder / self.list_name
        if not path.exists():
            return None
        if not peek_document(path, self._list_format):
            raise MacMemError(f"{path}: it is no list of a {self.name}'s files; move it away")

        files = read_document(path, self._list_format, VERSION).get("files")
        if not isinstance(files, dict | list) or not all(map(_stays_inside_folder, files)):
            raise MacMemError(f"{path}: its list of files is damaged; move it away")
        return files


def digest_of(path: Path) -> str:
    """A hash of a file. Line endings do not count, since git may convert them."""
    content = path.read_bytes().replace(b"\r\n", b"\n")
    return hashlib.sha256(content).hexdigest()[:16]


def matching(folder: Path, patterns: Iterable[str]) -> list[str]:
    """The paths within a folder that fit any of the glob patterns, sorted and relative to it."""
    names = []
    for pattern in patterns:
        names += [path.relative_to(folder).as_posix() for path in folder.glob(pattern)]
    return sorted(names)


def peek_document(path: Path, kind: str) -> dict[str, Any]:
    """The data of a JSON file of the format `macmem-<kind>`, or {} for any other file or none."""
    try:
        document = json.loads(read_bytes(path))
    except (MacMemError, ValueError, RecursionError):
        return {}
    if isinstance(document, dict) and document.get("format") == f"macmem-{kind}":
        return document
    return {}


def has_column(path: Path, column: str) -> bool:
    """Whether the path is a CSV file whose header names this column."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return column.encode() in file.readline().strip().split(b",")


def require_unused(path: PathLike, overwrite: bool, remedy: str = "--overwrite") -> None:
    """Refuse a path that exists already, unless asked to overwrite."""
    if Path(path).exists() and not overwrite:
        raise MacMemError(f"{path} already exists; choose another path or pass {remedy}")


def require_replaceable(
    path: Path, overwrite: bool, signatures: Sequence[bytes], inputs: Iterable[Path]
) -> None:
    """Refuse to write a command's single file over anything but an earlier output.

    Args:
        path: The file to be written.
        overwrite: Whether an earlier output may be replaced.
        signatures: Bytes, of which every output of the command holds at least one.
        inputs: Files that the command reads, and so must not replace.
    """
    require_no_input([path], inputs)
    require_unused(path, overwrite=overwrite)
    if not path.exists():
        return
    content = path.read_bytes()
    if not any(signature in content for signature in signatures):
        raise MacMemError(f"{path} is not from this command; move it away, or choose another path")


def require_no_input(outputs: Sequence[Path], inputs: Iterable[Path]) -> None:
    """Refuse an output that is the same file as one of the inputs."""
    for input_file in filter(os.path.isfile, inputs):
        for output in outputs:
            if output.exists() and output.samefile(input_file):
                raise MacMemError(f"{output} is an input of this command; choose another output")


def _is_unchanged(path: Path, digest: str | None) -> bool:
    return path.is_file() and (digest is None or digest == digest_of(path))


def _stays_inside_folder(name: object) -> bool:
    if not isinstance(name, str):
        return False
    return not PurePath(name).anchor and ".." not in PurePath(name).parts
