"""Locking a folder for one run, also on a file system that has no locks."""

import errno
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from macmem_env.errors import MacMemError

LOCK = ".lock"
LEASE = ".lease"
_LEASE_SECONDS = 15.0  # after which the lease of a killed run lapses

_LINUX_ENOTSUPP = 524  # which `errno` does not name
# What NFS without its lock service, Lustre, SMB and FUSE answer to a request for a lock.
_LOCKS_UNSUPPORTED = (
    errno.ENOLCK,
    errno.ENOSYS,
    errno.ENOTSUP,
    errno.EOPNOTSUPP,
    errno.EINVAL,
    _LINUX_ENOTSUPP,
)


def lock_folder(folder: Path) -> AbstractContextManager[Any]:
    """Lock the folder now. Leaving the returned context releases it.

    On a file system without locks, the run keeps renewing a lease file instead. We then wait a
    little longer than a lease lasts, in case its holder was killed.
    """
    from filelock import FileLock, SoftFileLease, Timeout

    try:
        try:
            return FileLock(folder / LOCK, fallback_to_soft=False).acquire(timeout=0)
        except OSError as error:
            if error.errno not in _LOCKS_UNSUPPORTED:
                raise
        lease = SoftFileLease(folder / LEASE, lease_duration=_LEASE_SECONDS)
        return lease.acquire(timeout=1.5 * _LEASE_SECONDS)
    except Timeout:
        raise MacMemError(f"{folder} is in use by another run") from None
