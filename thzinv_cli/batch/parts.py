"""Finished blocks of an unfinished run, so that the run can carry on after any interruption.

Each attempt has an unfinished result file of its own, so even runs that collide never write to the same one.
"""

import json
import shutil
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from thzinv_cli.errors import InputError
from thzinv_cli.inference.solvers.columns import Columns
from thzinv_cli.results.atomic import atomic_path, sync_folder
from thzinv_cli.results.ownership import make_way
from thzinv_cli.results.row_places import RowPlaces


class Parts:
    """The blocks made under `key`, which digests the inputs, the settings, the selection and the package version."""

    def __init__(self, output: Path, key: str):
        self.output, self.folder = output, output / ".partial" / key[:24]
        self.draws = self.folder / "draws"

    def claim(self, *, force: bool) -> None:
        """Another run's blocks are never mixed in, and are thrown away only if `force` says so."""
        others = [folder for folder in self.folder.parent.glob("*") if folder != self.folder]
        if not force and any(next(folder.glob("block-*.bin"), None) for folder in others):
            raise InputError(
                f"{self.output} holds an unfinished inversion with other inputs, settings or shots, or of another "
                "thzinv version. Finish it with the command that began it, or add --update or --force to discard it."
            )
        for folder in others if force else ():
            shutil.rmtree(folder, ignore_errors=True)

    def path(self, block: int) -> Path:
        return self.folder / f"block-{block}.bin"

    def save(self, block: int, columns: Columns, result: RowPlaces, start: int) -> None:
        """Rows go straight to their places in the unfinished `result`, from its row `start` on.

        The block's own file is a line of JSON that says where, and then the bytes of those that have no place.
        """
        offsets = result.write(start, columns)
        layout = [(name, each.dtype.str, each.shape, offsets.get(name)) for name, each in columns.items()]
        with atomic_path(self.path(block), durable=False) as scratch, scratch.open("wb") as file:
            file.write(json.dumps([_checksum(columns), result.path.name, layout]).encode() + b"\n")
            file.writelines(np.ascontiguousarray(each).data for name, each in columns.items() if name not in offsets)

    def load(self, block: int, *, wanted: Callable[[str], bool] | None = None) -> Columns | None:
        """None if the block is missing or damaged, as it may be after a power cut.

        One just made needs no checksum, so of its rows in the result only those that are `wanted` need be read.
        """
        columns = Columns()
        try:
            with self.path(block).open("rb") as own:
                expected, name, layout = json.loads(own.readline())
                with (self.folder / name).open("rb", buffering=0) as result:
                    for name, dtype, shape, offset in layout:
                        if offset is not None:
                            if wanted and not wanted(name):
                                continue
                            result.seek(offset)
                        values = columns[name] = np.empty(shape, dtype)
                        if (own if offset is None else result).readinto(values.data) != values.nbytes:
                            return None
        except (OSError, ValueError, TypeError):
            return None
        return columns if wanted or _checksum(columns) == expected else None

    def discard(self, blocks: range, target: Path) -> None:
        """With the earlier unfinished files of their `target`."""
        for path in (*map(self.path, blocks), *self.folder.glob(f".{target.name}.*.tmp")):
            path.unlink(missing_ok=True)

    def finish(self) -> None:
        """Once the whole result is written: publish its draws in place of any earlier ones, and remove the rest."""
        published = self.output / "draws"
        for old in published.glob("shot-*[0-9].nc") if self.draws.is_dir() else ():
            make_way(old, "result")
            old.unlink(missing_ok=True)
        for new in self.draws.glob("shot-*.nc"):
            published.mkdir(exist_ok=True)
            new.replace(published / new.name)
        sync_folder(published)
        shutil.rmtree(self.folder, ignore_errors=True)
        with suppress(OSError):
            self.folder.parent.rmdir()


def _checksum(columns: Columns) -> int:
    """It is to notice pages that never reached the disk, so large arrays are first summed down to one row."""
    checksum = 0
    for values in map(np.ascontiguousarray, columns.values()):
        folded = values.view(np.uint32).sum(axis=0, dtype=np.uint32) if values.ndim > 1 else values
        checksum = zlib.crc32(folded.data, checksum)
    return checksum
