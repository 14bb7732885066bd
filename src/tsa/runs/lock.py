"""Keeps two runs from writing to one folder."""

import errno
import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tsa.errors import InputError
from tsa.runs import layout


class FolderInUse(InputError):
    """Another process holds the folder's lock."""


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Lock the folder. The lock is released when this process ends, however it ends.

    It is a POSIX lock, because DataLoader workers would inherit a `flock` and outlive a kill.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / layout.LOCK).open("a") as file:
        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):
                raise FolderInUse(
                    f"Another run is writing to {folder}. Wait for it, or give this one a folder "
                    "of its own with hydra.run.dir."
                ) from None
            # Some cluster file systems have no locks, which is no reason not to train.
            if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
                raise
        yield


def is_in_use(folder: Path) -> bool:
    """Return True if another process holds the lock. This takes no lock and writes nothing."""
    with suppress(OSError), (folder / layout.LOCK).open("rb") as file:
        try:
            os.lockf(file.fileno(), os.F_TEST, 0)
        except (PermissionError, BlockingIOError):
            return True
    return False
