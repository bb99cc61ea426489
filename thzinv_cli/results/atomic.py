"""Writing a file so that it is either whole or absent, even after a power cut."""

import errno
import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from thzinv_cli.errors import RunError

_unfinished: set[Path] = set()


@contextmanager
def atomic_path(target: Path, *, durable: bool = True) -> Iterator[Path]:
    """Yield a unique name beside `target`, and rename it to `target` if the block ends without an error.

    A `durable` file is on the disk before it has its name, and that name before the block returns.
    """
    scratch = target.with_name(f".{target.name}.{secrets.token_hex(6)}.tmp")
    _unfinished.add(scratch)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        if durable:
            _sync(scratch, os.O_RDWR)
        scratch.replace(target)
        if durable:
            sync_folder(target.parent)
    except OSError as error:
        raise _cannot_write(target, error) from error
    finally:
        with suppress(OSError):
            scratch.unlink()
        _unfinished.discard(scratch)


def require_replaceable(target: Path) -> None:
    """Windows cannot replace a file that a viewer has open. That is better said before the work than after it."""
    if sys.platform == "win32" and target.exists():
        try:
            target.replace(target)
        except OSError as error:
            raise _cannot_write(target, error) from error


def sync_folder(folder: Path) -> None:
    """Windows and some mounts cannot do this."""
    with suppress(OSError):
        _sync(folder, os.O_RDONLY)


def _sync(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP):
            raise
    finally:
        os.close(descriptor)


def _cannot_write(target: Path, error: OSError) -> RunError:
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
