"""Where the rows of a result's datasets lie in its file, so that any process can write them straight there."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from thzinv_cli.results.atomic import cannot_write


class Place(NamedTuple):
    """The `offset` of a contiguous dataset, and the type and the shape of one row."""

    offset: int
    dtype: str
    shape: tuple[int, ...]


@dataclass(frozen=True)
class RowPlaces:
    """Of the datasets in the unfinished file at `path`, by their names. Errors name its `target`."""

    path: Path
    target: Path
    places: dict[str, Place]

    def write(self, start: int, columns: Mapping[str, np.ndarray]) -> dict[str, int]:
        """Those of `columns` that have a place, from the row `start` on. Returns the offset of each."""
        offsets = {}
        try:
            with self.path.open("r+b", buffering=0) as file:
                for name, (offset, dtype, shape) in self.places.items():
                    values = np.ascontiguousarray(columns[name])
                    if (values.dtype.str, values.shape[1:]) != (dtype, shape):
                        raise TypeError(f"a block of {name} does not fit its dataset of {dtype} {shape}")
                    offsets[name] = file.seek(offset + start * values[:1].nbytes)
                    write_all(file, values)
        except OSError as error:
            raise cannot_write(self.target, error) from error
        return offsets


def write_all(file: BinaryIO, values: np.ndarray) -> None:
    """An unbuffered file may take only some of the bytes at a time."""
    rest = values.reshape(-1).view(np.uint8).data
    while rest:
        rest = rest[file.write(rest) :]
