"""The files that keep compiled kernels between runs.

Loading a file runs its machine code, so a damaged one could crash the process. Each file therefore
begins with a checksum of its name and content.
"""

import getpass
import hashlib
import os
import stat
import sys
import tempfile
from pathlib import Path

from macmem_env.files.writing import write_bytes

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def write_checked(path: Path, content: bytes) -> None:
    """Write `content` after its checksum, in place of any earlier file."""
    write_bytes(path, _checksum(path, content) + content)


def read_checked(path: Path) -> bytes:
    """Read what `write_checked` wrote. Raises OSError if the file is missing or damaged."""
    stored = path.read_bytes()
    checksum = stored[:_CHECKSUM_BYTES]
    content = stored[_CHECKSUM_BYTES:]
    if checksum != _checksum(path, content):
        raise OSError(f"{path} does not match its checksum")
    return content


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def private_temp_folder() -> Path:
    """A temporary folder to which no other account can write, since kernels are run from it."""
    if sys.platform == "win32":  # where each account has a temporary folder of its own
        folder = Path(tempfile.gettempdir()) / f"macmem-{getpass.getuser()}"
        folder.mkdir(exist_ok=True)
        return folder

    folder = Path(tempfile.gettempdir()) / f"macmem-{os.getuid()}"
    folder.mkdir(mode=stat.S_IRWXU, exist_ok=True)
    status = folder.lstat()
    open_to_others = status.st_mode & (stat.S_IRWXG | stat.S_IRWXO)
    if status.st_uid != os.getuid() or open_to_others:
        raise PermissionError(f"{folder} is not private")
    return folder
