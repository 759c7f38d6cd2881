"""Locking a directory and making writes last, as each operating system does it."""

import contextlib
import os
import sys
from collections.abc import Callable
from pathlib import Path

LOCK_NAME = "lock"


def lock(directory: Path) -> Callable[[], None]:
    """Hold a lock until the function returned is called, or the process ends.

    Raises BlockingIOError if another holds it.
    """
    import filelock

    path = directory / LOCK_NAME
    held = filelock.FileLock(path, blocking=False, thread_local=False)
    try:
        held.acquire()
    except filelock.Timeout as error:
        raise BlockingIOError from error
    except (OSError, NotImplementedError):
        return lambda: None  # the folder is read-only, or its file system has no locks

    def release() -> None:
        # Windows removes the file only once it is closed, which `release` does there.
        with contextlib.suppress(OSError):
            path.unlink()
        held.release()

    return release


def make_directory(directory: Path) -> None:
    missing = [path for path in (directory, *directory.parents) if not path.exists()]
    directory.mkdir(parents=True, exist_ok=True)
    for path in missing:
        sync_directory(path.parent)


def sync_file(descriptor: int) -> None:
    os.fsync(descriptor)
    if sys.platform == "darwin":
        import fcntl

        # There, fsync leaves the data in the drive's own cache.
        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


def sync_directory(directory: Path) -> None:
    """A new name outlasts a power cut only after this. Not every system offers it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            sync_file(descriptor)
        finally:
            os.close(descriptor)
