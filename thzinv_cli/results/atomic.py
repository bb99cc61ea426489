"""Writing a file so that it is either whole or absent, even after a power cut."""

import errno
import os
import secrets
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from thzinv_cli.errors import RunError

_unfinished: set[Path] = set()


@contextmanager
def atomic_path(target: Path, *, durable: bool = True, kept_in: Path | None = None) -> Iterator[Path]:
    """Yield a unique name beside `target`, and rename it to `target` if the block ends without an error.

    A `durable` file is on the disk before it has its name, and that name before the block returns. With `kept_in`,
    the unique name is in that folder, and the unfinished file stays there after an error.
    """
    scratch = (kept_in or target.parent) / f".{target.name}.{secrets.token_hex(6)}.tmp"
    _unfinished.update([] if kept_in else [scratch])
    try:
        for folder in {target.parent, scratch.parent}:
            folder.mkdir(parents=True, exist_ok=True)
        yield scratch
        if durable:
            _sync(scratch, os.O_RDWR)
        scratch.replace(target)
        if durable:
            sync_folder(target.parent)
    except OSError as error:
        raise cannot_write(target, error) from error
    finally:
        if not kept_in:
            with suppress(OSError):
                scratch.unlink()
        _unfinished.discard(scratch)


@contextmanager
def syncing(path: Path) -> Iterator[Callable[[], None]]:
    """Yield a function that has a growing file written to the disk in the background, so the last sync is short.

    What is on the disk then leaves the system's cache. A long result would otherwise push the inputs out of it, count
    against a job's memory, and take fresh pages, which a virtual machine is slower to get than to fill.
    """
    with ThreadPoolExecutor(1) as thread:
        pending: list[Future[None]] = []

        def nudge() -> None:
            # The system reports a failed write only once, so the error must not be lost.
            if not pending or (pending[0].done() and pending.pop().result() is None):
                pending.append(thread.submit(_sync, path, os.O_RDWR, forget=True))

        yield nudge
        for each in pending:
            each.result()


def require_replaceable(target: Path) -> None:
    """Windows cannot replace a file that a viewer has open. That is better said before the work than after it."""
    if sys.platform == "win32" and target.exists():
        try:
            target.replace(target)
        except OSError as error:
            raise cannot_write(target, error) from error


def sync_folder(folder: Path) -> None:
    """Windows and some mounts cannot do this."""
    with suppress(OSError):
        _sync(folder, os.O_RDONLY)


def _sync(path: Path, mode: int, *, forget: bool = False) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
        if forget and hasattr(os, "posix_fadvise"):
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP):
            raise
    finally:
        os.close(descriptor)


def cannot_write(target: Path, error: OSError) -> RunError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        mend = "Free some space or choose another output"
    elif isinstance(error, PermissionError) and sys.platform == "win32" and target.exists():
        mend = "Close the program that has it open, such as a viewer or a spreadsheet"
    else:
        mend = "Check the folder, its permissions and its drive, or choose another output"
    cause = os.strerror(error.errno) if error.errno else str(error)
    return RunError(f"Cannot write {target}: {cause}. {mend}, then run the command again.")


def abandon_all() -> None:
    """Remove the scratch files of a process that is about to end abruptly."""
    for scratch in tuple(_unfinished):
        with suppress(OSError):
            scratch.unlink()


def write_text(target: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(target) as scratch:
        scratch.write_text(text, encoding="utf-8")
