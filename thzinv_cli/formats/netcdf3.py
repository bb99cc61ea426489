"""Classic netCDF. Version 4 is HDF5."""

from functools import partial
from pathlib import Path

import numpy as np

from thzinv_cli.formats.hdf5 import as_text
from thzinv_cli.formats.libraries import parsing
from thzinv_cli.formats.packing import Packing
from thzinv_cli.formats.stored_array import Array, Index, NamedArrays

NAME = "netCDF"


def recognises(path: Path, head: bytes) -> bool:
    return head[:4] in (b"CDF\x01", b"CDF\x02")


def open_file(path: Path, notes: list[str]) -> NamedArrays:
    from scipy.io import netcdf_file

    opening = partial(netcdf_file, path, mmap=True)
    with parsing(path, NAME), opening() as file:
        names = list(file.variables)
    return NamedArrays({f"/{name}": _Variable(path, name, opening) for name in names}, free_names=True)


class _Variable(Array):
    """The file is mapped only during a read."""

    def __init__(self, path: Path, name: str, opening: partial) -> None:
        self.label, self._path, self._name, self._opening = f"{path}::/{name}", path, name, opening
        with parsing(path, NAME), opening() as file:
            self.shape, stored = file.variables[name].shape, file.variables[name].data.dtype
            attributes = dict(file.variables[name]._attributes)
        self._packing, self._units = Packing.of(attributes, stored), as_text(attributes.get("units"))
        self.dtype = np.dtype(float) if self._packing else stored

    @property
    def units(self) -> str | None:
        return self._units

    def read(self, index: Index = ()) -> np.ndarray:
        with parsing(self._path, NAME), self._opening() as file:
            values = np.array(file.variables[self._name].data[index])
        return self._packing.unpack(values) if self._packing else values
