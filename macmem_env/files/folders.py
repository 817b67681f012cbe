"""The one way to write a folder of results.

A result is built in `.aside`. Once it is whole, that becomes `.ready`, and its files take the
places of the old ones. Whoever opens the folder next finishes a move that was cut short.
"""

import re
import shutil
import signal
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from macmem_env.errors import MacMemError
from macmem_env.files.locking import LEASE, LOCK, hold
from macmem_env.files.reading import PathLike
from macmem_env.files.writing import write_bytes

_ASIDE, _READY = ".aside", ".ready"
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
    """A folder that this process holds. `owned` are the patterns of a result's own entries:
    anything else in the folder is the user's, and stays."""

    path: Path
    owned: Sequence[str]

    @contextmanager
    def replacing(self) -> Iterator[Path]:
        """Yield an empty folder. If the block succeeds, what it holds becomes the result."""
        aside = self.path / _ASIDE
        shutil.rmtree(aside, ignore_errors=True)
        aside.mkdir(parents=True)
        try:
            yield aside
            for old in (old for pattern in self.owned for old in self.path.glob(pattern)):
                if not (aside / old.name).exists():
                    (aside / f"{old.name}{_GONE}").touch()
            with _uninterrupted():
                finish_replacing(self.path)
                aside.rename(self.path / _READY)
                finish_replacing(self.path)
        except OSError as error:
            name = str(error.filename or self.path).replace(str(aside), str(self.path))
            raise OSError(error.errno, error.strerror or str(error), name) from None
        finally:
            shutil.rmtree(aside, ignore_errors=True)


@contextmanager
def result_folder(
    path: PathLike, owned: Sequence[str], overwrite: bool, remedy: str = "--overwrite"
) -> Iterator[ResultFolder]:
    """Make sure that `path` can take a result, and lock it. Enter this before the work.

    A folder that holds anything is refused without `overwrite`. One that was made here and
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
            yield ResultFolder(folder, owned)
    finally:
        with suppress(OSError):
            if made and not contents(folder):
                (folder / LOCK).unlink(missing_ok=True)
                for part in made:
                    part.rmdir()


def require_unused(path: PathLike, overwrite: bool, remedy: str = "--overwrite") -> None:
    """Refuse a file that is there already, unless asked to overwrite."""
    if Path(path).exists() and not overwrite:
        raise MacMemError(f"{path} already exists; choose another path or pass {remedy}")


def finish_replacing(folder: Path) -> None:
    """Move a whole new result into place, if one is waiting."""
    ready = folder / _READY
    if not ready.is_dir():
        return
    for new in list(ready.iterdir()):
        target = folder / new.name.removesuffix(_GONE)
        try:
            if target.is_dir() and not target.is_symlink():
                shutil.rmtree(target)
            if new.suffix == _GONE:
                target.unlink(missing_ok=True)
            else:
                new.replace(target)
        except PermissionError:  # Windows, while another program has the old file open
            if new.suffix != _GONE:
                spare = new.replace(target.with_stem(f"{target.stem}.new"))
                warnings.warn(f"{target} is in use, so the new one is {spare.name}", stacklevel=2)
    shutil.rmtree(ready, ignore_errors=True)


def current(folder: Path, name: str) -> Path:
    """Where a reader finds a file of the folder's newest whole result, if it has that file."""
    ready = folder / _READY
    moving = (ready / name).exists() or (ready / f"{name}{_GONE}").exists()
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
