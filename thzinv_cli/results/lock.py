"""One writer per output folder.

The lock is a POSIX record lock, so it ends with its process however that dies, and workers do not inherit it. Where
the mount has no locks the run goes on: every file is written under a unique name and renamed, so runs that collide
repeat work but damage nothing.
"""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from thzinv_cli.errors import InputError, RunError


@contextmanager
def lock_folder(folder: Path, *, shard: int | None = None) -> Iterator[None]:
    """Hold the whole folder, or only one shard's place in it. Holding all of it, clear away killed runs' scratch."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder / ".lock", os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        kind = RunError if error.errno in (errno.ENOSPC, errno.EDQUOT) else InputError
        raise kind(f"Cannot write in {folder}: {error.strerror}. Choose another folder with --output.") from error
    try:
        if _acquire(descriptor, folder, shard) and shard is None:
            for scratch in (*folder.glob(".*.????????????.tmp"), *folder.glob("shards/.*.????????????.tmp")):
                scratch.unlink(missing_ok=True)
        yield
    finally:
        os.close(descriptor)


def _acquire(descriptor: int, folder: Path, shard: int | None) -> bool:
    if sys.platform == "win32":
        return False
    import fcntl

    length, start = (0, 0) if shard is None else (1, shard)
    try:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, length, start)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise RunError(
                f"Another thzinv is working in {folder}. Let it finish, or choose another folder with --output."
            ) from None
        return False
    return True
