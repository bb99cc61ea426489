"""Finished blocks of an unfinished run, one file each, so that the run can carry on after any interruption."""

import json
import shutil
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np

from thzinv_cli.errors import InputError
from thzinv_cli.results.atomic import atomic_path, sync_folder
from thzinv_cli.results.ownership import make_way

Columns = dict[str, np.ndarray]
"""Datasets of reconstruction.h5 by name, each with one row per shot."""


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

    def save(self, block: int, columns: Columns) -> None:
        """A line of JSON, then the arrays' bytes. Reading back .npz took three times as long."""
        arrays = {name: np.ascontiguousarray(values) for name, values in columns.items()}
        checksum = 0
        for values in arrays.values():
            checksum = zlib.crc32(values.data, checksum)
        layout = [(name, values.dtype.str, values.shape) for name, values in arrays.items()]
        with atomic_path(self.path(block), durable=False) as scratch, scratch.open("wb") as file:
            file.write(json.dumps([checksum, layout]).encode() + b"\n")
            file.writelines(values.data for values in arrays.values())

    def load(self, block: int, *, verify: bool = True) -> Columns | None:
        """None if the block is missing or damaged, as it may be after a power cut. One just made needs no checksum."""
        try:
            with self.path(block).open("rb") as file:
                expected, layout = json.loads(file.readline())
                columns, checksum = {name: np.empty(shape, dtype) for name, dtype, shape in layout}, 0
                for values in columns.values():
                    if file.readinto(values.data) != values.nbytes:
                        return None
                    checksum = zlib.crc32(values.data, checksum) if verify else expected
        except (OSError, ValueError, TypeError):
            return None
        return columns if checksum == expected else None

    def discard(self, blocks: range) -> None:
        for block in blocks:
            self.path(block).unlink(missing_ok=True)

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
