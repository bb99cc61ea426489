"""Writing a file so that it is either whole or absent."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from thzinv_cli.errors import RunError

_unfinished: set[Path] = set()


@contextmanager
def atomic_path(target: Path) -> Iterator[Path]:
    """Yield a unique name beside `target`, and rename it to `target` if the block ends without an error."""
    scratch = target.with_name(f".{target.name}.{secrets.token_hex(6)}.tmp")
    _unfinished.add(scratch)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        scratch.replace(target)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise RunError(
            f"Cannot write {target}: {cause}. Free some space or choose another output, then run the command again."
        ) from error
    finally:
        with suppress(OSError):
            scratch.unlink()
        _unfinished.discard(scratch)


def abandon_all() -> None:
    """Remove the scratch files of a process that is about to end abruptly."""
    for scratch in tuple(_unfinished):
        with suppress(OSError):
            scratch.unlink()


def write_text(target: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(target) as scratch:
        scratch.write_text(text, encoding="utf-8")
