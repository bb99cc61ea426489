"""One writer per output folder.

The locks are the system's, so they end with their process however that dies, and workers do not inherit them. Where
the mount has no locks the run goes on: every file is written under a unique name and renamed, so runs that collide
repeat work but damage nothing.
"""

import errno
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from threading import ThreadError

from thzinv_cli.errors import InputError, RunError


@contextmanager
def lock_folder(folder: Path, *, shard: int | None = None) -> Iterator[None]:
    """Hold the whole folder, or share it with other shards. Holding all of it, clear away killed runs' scratch."""
    with ExitStack() as held:
        locked = held.enter_context(_holding(folder / ".lock", folder, alone=shard is None))
        if shard is not None:
            held.enter_context(_holding(folder / "shards" / f".lock-{shard}", folder, alone=True))
        elif locked:
            for scratch in (*folder.glob(".*.????????????.tmp"), *folder.glob("shards/.*.????????????.tmp")):
                scratch.unlink(missing_ok=True)
        yield


@contextmanager
def _holding(path: Path, folder: Path, *, alone: bool) -> Iterator[bool]:
    """Yields whether the mount has locks."""
    from fasteners import InterProcessReaderWriterLock

    lock, held = InterProcessReaderWriterLock(path), False
    try:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            if not (held := (lock.acquire_write_lock if alone else lock.acquire_read_lock)(blocking=False)):
                raise RunError(
                    f"Another thzinv is working in {folder}. Let it finish, or choose another folder with --output."
                )
        except OSError as error:
            kind = RunError if error.errno in (errno.ENOSPC, errno.EDQUOT) else InputError
            raise kind(f"Cannot write in {folder}: {error.strerror}. Choose another folder with --output.") from error
        except ThreadError:
            pass
        yield held
    finally:
        if held:
            (lock.release_write_lock if alone else lock.release_read_lock)()
        elif lock.lockfile:
            lock.lockfile.close()
