"""Content hashes of input files, remembered for as long as a file's size and times stay the same."""

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from thzinv_cli.decoding import unreadable
from thzinv_cli.errors import RunError
from thzinv_cli.results.atomic import write_text


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def stamp_of(path: Path) -> list[int]:
    """It changes whenever the file does."""
    status = path.stat()
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino]


class Fingerprints:
    """Going by content lets data be copied or touched without making its results stale."""

    def __init__(self, cache: Path):
        self._cache, self._changed = cache, False
        self._known: dict[str, list[Any]] = {}
        with suppress(OSError, ValueError, TypeError):
            self._known = {path: [stamp, sha] for path, (stamp, sha) in dict(json.loads(cache.read_bytes())).items()}

    def of(self, paths: Sequence[Path]) -> dict[str, str]:
        """The SHA-256 of each file, by path."""
        return {str(path): self._one(path) for path in paths}

    def confirm(self, earlier: dict[str, str]) -> None:
        """Raise unless the files still have the hashes that `of` gave."""
        for path, sha in earlier.items():
            if self._one(Path(path)) != sha:
                raise RunError(f"{path} changed while it was being read. Run again once it is fully written.")

    def forget(self) -> None:
        self._known.clear()

    def save(self) -> None:
        """Keep the hashes for next time, if the output folder exists and can be written."""
        if self._changed and self._cache.parent.is_dir():
            with suppress(RunError):
                write_text(self._cache, json.dumps(self._known))
            self._changed = False

    def _one(self, path: Path) -> str:
        try:
            stamp = stamp_of(path)
            if self._known.get(str(path), [None])[0] != stamp:
                with path.open("rb") as file:
                    self._known[str(path)] = [stamp, hashlib.file_digest(file, "sha256").hexdigest()]
                self._changed = True
        except OSError as error:
            raise unreadable(path, error) from error
        return self._known[str(path)][1]
