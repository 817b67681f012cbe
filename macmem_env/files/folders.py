"""The one way to write a folder of results.

A result is built in `.aside`. Once it is whole, that becomes `.ready`, and its files take the
places of the old ones. Whoever opens the folder next finishes a move that was cut short.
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
from macmem_env.files.locking import LEASE, LOCK, hold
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
_GONE = ".gone"  # in `.ready`, marks a file of the old result that the new one lacks
# What file managers, disks, editors, sync tools and git leave in a folder that holds no work.
_CLUTTER = re.compile(
    r"\.DS_Store|\._.*|\.localized|Icon\r|\.(fseventsd|Spotlight-V100|TemporaryItems|AppleDouble)"
    r"|(eh)?Thumbs\.db|desktop\.ini|\$RECYCLE\.BIN|System Volume Information|@eaDir"
    r"|\.directory|\.Trash(es|-\d+)?|lost\+found|\.(nfs|fuse_hidden)[0-9a-f]+|\.snapshots?"
    r"|\.ipynb_checkpoints|\.dropbox(\.attr)?|\.stfolder|\.(git)?keep|\.gitignore",
    re.I,
)


@dataclass(frozen=True)
class ResultFolder:
    """A folder that this process holds. Whatever its kind of result did not write there stays."""

    path: Path
    kind: ResultKind

    def written_files(self) -> Digests:
        return self.kind.written_files(self.path)

    def mark(self) -> None:
        """Note the folder's kind before it has a result, so that stopped work is recognised."""
        if not (self.path / self.kind.list_name).exists():
            self.kind.write_list(self.path, self.written_files())

    def free_name(self, wanted: str, own: Digests) -> str:
        """The name, or one with `.new` in it if a file that is not among `own` has that."""
        name = wanted
        while (self.path / name).exists() and name not in own:
            name = _with_new(Path(name)).as_posix()
        if name != wanted:
            text = f"{self.path / wanted} is not from this {self.kind.name}"
            warnings.warn(f"{text}, so the new one is {name}", RuntimeWarning, stacklevel=1)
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
            with _uninterrupted():
                aside.rename(self.path / _READY)
                if in_use := finish_replacing(self.path):
                    files |= {name: digest_of(self.path / name) for name in in_use}
                    self.kind.write_list(self.path, files)
        except OSError as error:
            name = str(error.filename or self.path).replace(str(aside), str(self.path))
            raise OSError(error.errno, error.strerror or str(error), name) from None
        finally:
            shutil.rmtree(aside, ignore_errors=True)

    def _prepare(self, aside: Path, keep: Callable[[str], bool], logs: Iterable[str]) -> Digests:
        """Add the list of the new result's files, and mark the old ones that are to go."""
        own = self.written_files()
        files = {name: digest for name, digest in own.items() if keep(name)}
        files |= dict.fromkeys(logs)
        for wanted in _files_in(aside):
            name = self.free_name(wanted, own)
            files[name] = digest_of((aside / wanted).rename(aside / name))
        for name in own.keys() - files.keys():
            write_bytes(aside / f"{name}{_GONE}", b"")
        self.kind.write_list(aside, files)
        return files


@contextmanager
def result_folder(
    path: PathLike,
    kind: ResultKind,
    overwrite: bool,
    remedy: str = "--overwrite",
    inputs: Iterable[Path] = (),
) -> Iterator[ResultFolder]:
    """Make sure that `path` can take a result, and lock it. Enter this before the work.

    A folder that holds anything is refused without `overwrite`. Even with it, the result must not
    take the place of a user's file or of one of its `inputs`. A folder that was made here and
    stays empty is removed again.
    """
    folder = Path(path)
    if folder.is_file():
        raise MacMemError(f"{path} is a file, but a folder is needed")
    made = [part for part in (folder, *folder.parents) if not part.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        held = hold(folder)
    except OSError as error:
        raise _unwritable(folder, error) from None
    try:
        with held:
            try:
                finish_replacing(folder)
                write_bytes(folder / _ASIDE / "trial", b"trial")
            except OSError as error:
                raise _unwritable(folder, error) from None
            finally:
                shutil.rmtree(folder / _ASIDE, ignore_errors=True)
            require_unused(folder, overwrite or not contents(folder), remedy)
            _require_room(folder, kind, inputs)
            yield ResultFolder(folder, kind)
    finally:
        with suppress(OSError):
            if made and not contents(folder):
                (folder / LOCK).unlink(missing_ok=True)
                for part in made:
                    part.rmdir()


def _require_room(folder: Path, kind: ResultKind, inputs: Iterable[Path]) -> None:
    own = kind.written_files(folder)
    require_no_input([folder / name for name in own], inputs)
    for name in matching(folder, kind.reserved):
        if name not in own:
            raise MacMemError(
                f"{folder / name} is not from an earlier {kind.name}, or has been changed since; "
                "move it away, or choose another folder"
            )


def finish_replacing(folder: Path) -> list[str]:
    """Move a whole new result into place, if one is waiting. On Windows, another program may have
    an old file open. Returns the names of such files, and of the new ones beside them."""
    ready = folder / _READY
    in_use: list[str] = []
    for name in _files_in(ready):
        target = folder / name.removesuffix(_GONE)
        try:
            if name.endswith(_GONE):
                _remove(target, folder)
            else:
                target.parent.mkdir(parents=True, exist_ok=True)
                (ready / name).replace(target)
        except PermissionError:
            in_use.append(name.removesuffix(_GONE))
            if not name.endswith(_GONE):
                spare = _with_new(target)
                while spare.exists():
                    spare = _with_new(spare)
                (ready / name).replace(spare)
                in_use.append(spare.relative_to(folder).as_posix())
                warnings.warn(f"{target} is in use, so the new one is {spare.name}", stacklevel=2)
    shutil.rmtree(ready, ignore_errors=True)
    return in_use


def _remove(file: Path, folder: Path) -> None:
    """Also the subfolders that this leaves empty."""
    if file.is_file():
        file.unlink()
    with suppress(OSError):
        for parent in file.relative_to(folder).parents[:-1]:
            (folder / parent).rmdir()


def _files_in(folder: Path) -> list[str]:
    return [name for name in matching(folder, ["**/*"]) if (folder / name).is_file()]


def _with_new(path: Path) -> Path:
    return path.with_stem(f"{path.stem}.new")


def current(folder: Path, name: str) -> Path:
    """Where a reader finds a file of the folder's newest whole result, if it has that file."""
    ready = folder / _READY
    moving = os.path.exists(ready / name) or os.path.exists(ready / f"{name}{_GONE}")
    return (ready if moving else folder) / name


def contents(folder: Path) -> set[str]:
    """The names in a folder, less a system's clutter and the marks of a run that holds it."""
    names = {entry.name for entry in folder.iterdir()} if folder.is_dir() else set()
    return {name for name in names - {LOCK, LEASE, _ASIDE} if not _CLUTTER.fullmatch(name)}


def _unwritable(folder: Path, error: OSError) -> MacMemError:
    return MacMemError(f"{folder}: cannot be written: {error.strerror}")


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and a request to terminate until the block is done."""
    caught: list[int] = []
    in_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main else ()
    before = {n: handler for n in numbers if (handler := signal.getsignal(n)) is not None}
    for number in before:
        signal.signal(number, lambda number, _: caught.append(number))
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        for received in caught:
            signal.raise_signal(received)
