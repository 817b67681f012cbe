"""Holding a folder for one run, also on a file system that has no locks."""

import errno
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from macmem_env.errors import MacMemError

LOCK = ".lock"
LEASE = ".lease"
_LEASE_SECONDS = 15.0
# What NFS without its lock service, Lustre, SMB and FUSE answer. 524 is Linux's own ENOTSUPP.
_NO_LOCKS = errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, 524


def hold(folder: Path) -> AbstractContextManager[Any]:
    """Take the folder until the result is exited. Without locks, a file marks it, which the run
    keeps renewing. So that of a run which was killed lapses, after a short wait."""
    from filelock import FileLock, SoftFileLease, Timeout

    try:
        try:
            return FileLock(folder / LOCK, fallback_to_soft=False).acquire(timeout=0)
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
        lease = SoftFileLease(folder / LEASE, lease_duration=_LEASE_SECONDS)
        return lease.acquire(timeout=1.5 * _LEASE_SECONDS)
    except Timeout:
        raise MacMemError(f"{folder} is in use by another run") from None
