"""The one way to write a folder of results.

A result is built in the subfolder `.aside`. Once it is whole, that is renamed to `.ready`, and its
files take the places of the old ones. Whoever opens the folder next finishes a move that was cut
short.
"""

import os
import re
import shutil
import signal
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from macmem_env.errors import MacMemError
from macmem_env.files.locking import LEASE, LOCK, lock_folder
from macmem_env.files.ownership import (
    Digests,
    ResultKind,
    digest_of,
    matching,
    require_no_input,
    require_unused,
)
from macmem_env.files.reading import PathLike
from macmem_env.files.writing import write_bytes

_ASIDE = ".aside"
_READY = ".ready"
_GONE = ".gone"  # a suffix in `.ready`, which marks a file of the old result that the new one lacks
# What file managers, disks, editors, sync tools and git leave in a folder that holds no work.
_CLUTTER = re.compile(
    r"\.DS_Store|\._.*|\.localized|Icon\r|\.(fseventsd|Spotlight-V100|TemporaryItems|AppleDouble)"
    r"|(eh)?Thumbs\.db|desktop\.ini|\$RECYCLE\.BIN|System Volume Information|@eaDir"
    r"|\.directory|\.Trash(es|-\d+)?|lost\+found|\.(nfs|fuse_hidden)[0-9a-f]+|\.snapshots?"
    r"|\.ipynb_checkpoints|\.dropbox(\.attr)?|\.stfolder|\.(git)?keep|\.gitignore",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class ResultFolder:
    """A folder that this process has locked. Files that its kind of result did not write stay."""

    path: Path
    kind: ResultKind

    def written_files(self) -> Digests:
        """The files of the result that is there now, less those that the user has changed."""
        return self.kind.written_files(self.path)

    def mark(self) -> None:
        """Note the folder's kind before it has a result, so that stopped work is recognised."""
        if not (self.path / self.kind.list_name).exists():
            self.kind.write_list(self.path, self.written_files())

    def free_name(self, wanted: str, replaceable: Digests) -> str:
        """The wanted name, or that name with `.new` in it if a user's file is in the way."""
        name = wanted
        while (self.path / name).exists() and name not in replaceable:
            name = _with_new_in_name(Path(name)).as_posix()

        if name != wanted:
            warnings.warn(
                f"{self.path / wanted} is not from this {self.kind.name}, so the new one is {name}",
                RuntimeWarning,
                stacklevel=1,
            )
        return name

    @contextmanager
    def replacing(
        self, keep: Callable[[str], bool] = lambda name: False, logs: Iterable[str] = ()
    ) -> Iterator[Path]:
        """Yield an empty folder. If the block succeeds, what it holds becomes the result.

        Args:
            keep: Which of the earlier result's files remain a part of the new one.
            logs: Files of the result that are written in place, and go on growing.
        """
        aside = self.path / _ASIDE
        shutil.rmtree(aside, ignore_errors=True)
        aside.mkdir(parents=True)
        try:
            yield aside
            finish_replacing(self.path)
            files = self._prepare(aside, keep, logs)
            self._move_into_place(aside, files)
        except OSError as error:
            # The user knows a file by its final path.
            name = str(error.filename or self.path).replace(str(aside), str(self.path))
            raise OSError(error.errno, error.strerror or str(error), name) from None
        finally:
            shutil.rmtree(aside, ignore_errors=True)

    def _prepare(self, aside: Path, keep: Callable[[str], bool], logs: Iterable[str]) -> Digests:
        """Add the list of the new result's files, and mark the old ones that are to go."""
        old_files = self.written_files()
        new_files = {name: digest for name, digest in old_files.items() if keep(name)}
        new_files |= dict.fromkeys(logs)

        for wanted in _files_in(aside):
            name = self.free_name(wanted, old_files)
            (aside / wanted).rename(aside / name)
            new_files[name] = digest_of(aside / name)

        for name in old_files.keys() - new_files.keys():
            write_bytes(aside / f"{name}{_GONE}", b"")
        self.kind.write_list(aside, new_files)
        return new_files

    def _move_into_place(self, aside: Path, files: Digests) -> None:
        with _uninterrupted():
            aside.rename(self.path / _READY)
            in_use = finish_replacing(self.path)
            if in_use:
                digests = {name: digest_of(self.path / name) for name in in_use}
                self.kind.write_list(self.path, files | digests)


@contextmanager
def result_folder(
    path: PathLike,
    kind: ResultKind,
    overwrite: bool,
    remedy: str = "--overwrite",
    inputs: Iterable[Path] = (),
) -> Iterator[ResultFolder]:
    """Make sure that `path` can take a result, and lock it. Enter this before the work.

    A folder that was made here and stays empty is removed again.

    Args:
        path: The folder, which need not exist.
        kind: What will be written there.
        overwrite: Whether the folder may hold anything. Even so, the result must not take the
            place of a user's file.
        remedy: What the error tells the user to pass, if the folder is not empty.
        inputs: Files that the command reads, and so must not replace.
    """
    folder = Path(path)
    if folder.is_file():
        raise MacMemError(f"{path} is a file, but a folder is needed")

    new_folders = [level for level in (folder, *folder.parents) if not level.exists()]
    with _reporting_unwritable(folder):
        folder.mkdir(parents=True, exist_ok=True)
        lock = lock_folder(folder)

    try:
        with lock:
            with _reporting_unwritable(folder):
                _finish_and_try_writing(folder)
            if contents(folder):
                require_unused(folder, overwrite=overwrite, remedy=remedy)
            _require_room(folder, kind, inputs)
            yield ResultFolder(folder, kind)
    finally:
        with suppress(OSError):
            if new_folders and not contents(folder):
                (folder / LOCK).unlink(missing_ok=True)
                for level in new_folders:
                    level.rmdir()


def finish_replacing(folder: Path) -> list[str]:
    """Move a whole new result into place, if one is waiting.

    Returns:
        The names of old files that stay because another program has them open, as can happen on
        Windows, and the names of the new files that were put beside them.
    """
    ready = folder / _READY
    in_use: list[str] = []
    for name in _files_in(ready):
        if name.endswith(_GONE):
            in_use += _remove_old_file(folder, name.removesuffix(_GONE))
        else:
            in_use += _move_new_file(folder, name)
    shutil.rmtree(ready, ignore_errors=True)
    return in_use


def current(folder: Path, name: str) -> Path:
    """Where a reader finds a file of the folder's newest whole result, if it has that file."""
    ready = folder / _READY
    if os.path.exists(ready / name) or os.path.exists(ready / f"{name}{_GONE}"):
        return ready / name
    return folder / name


def contents(folder: Path) -> set[str]:
    """The names in a folder, less a system's clutter and the marks of a run that holds it."""
    if not folder.is_dir():
        return set()
    names = {entry.name for entry in folder.iterdir()} - {LOCK, LEASE, _ASIDE}
    return {name for name in names if not _CLUTTER.fullmatch(name)}


def _finish_and_try_writing(folder: Path) -> None:
    """Finish an earlier run's move, and write a file, so that a full disk shows before the work."""
    try:
        finish_replacing(folder)
        write_bytes(folder / _ASIDE / "trial", b"trial")
    finally:
        shutil.rmtree(folder / _ASIDE, ignore_errors=True)


def _require_room(folder: Path, kind: ResultKind, inputs: Iterable[Path]) -> None:
    """Refuse a folder in which the result would replace an input, or a file of the user's."""
    replaceable = kind.written_files(folder)
    require_no_input([folder / name for name in replaceable], inputs)
    for name in matching(folder, kind.reserved):
        if name not in replaceable:
            raise MacMemError(
                f"{folder / name} is not from an earlier {kind.name}, or has been changed since; "
                "move it away, or choose another folder"
            )


def _remove_old_file(folder: Path, name: str) -> list[str]:
    """Remove a file and the subfolders that this empties. Returns its name if it is in use."""
    try:
        if (folder / name).is_file():
            (folder / name).unlink()
    except PermissionError:
        return [name]

    with suppress(OSError):
        for parent in Path(name).parents[:-1]:
            (folder / parent).rmdir()
    return []


def _move_new_file(folder: Path, name: str) -> list[str]:
    """Move a file out of `.ready`. If the old one is in use, returns the names of both."""
    source = folder / _READY / name
    target = folder / name
    with suppress(PermissionError):
        target.parent.mkdir(parents=True, exist_ok=True)
        source.replace(target)
        return []

    spare = _with_new_in_name(target)
    while spare.exists():
        spare = _with_new_in_name(spare)
    source.replace(spare)
    warnings.warn(f"{target} is in use, so the new one is {spare.name}", stacklevel=3)
    return [name, spare.relative_to(folder).as_posix()]


def _files_in(folder: Path) -> list[str]:
    return [name for name in matching(folder, ["**/*"]) if (folder / name).is_file()]


def _with_new_in_name(path: Path) -> Path:
    return path.with_stem(f"{path.stem}.new")


@contextmanager
def _reporting_unwritable(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise MacMemError(f"{folder}: cannot be written: {error.strerror}") from None


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and a request to terminate until the block is done."""
    if threading.current_thread() is not threading.main_thread():  # only it can set handlers
        yield
        return

    received: list[int] = []
    old_handlers = {}
    for number in (signal.SIGINT, signal.SIGTERM):
        handler = signal.getsignal(number)
        if handler is not None:  # None stands for one from outside Python, which we cannot restore
            old_handlers[number] = handler
            signal.signal(number, lambda caught, frame: received.append(caught))

    try:
        yield
    finally:
        for number, handler in old_handlers.items():
            signal.signal(number, handler)
        for held_back in received:
            signal.raise_signal(held_back)
