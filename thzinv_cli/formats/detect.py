"""Which format a file has, going by its content."""

from pathlib import Path
from typing import Protocol, TypeAlias

import h5py

from thzinv_cli.decoding import read_head
from thzinv_cli.errors import InputError
from thzinv_cli.formats import fits, hdf5, matlab, netcdf3, numpy_files, sif, spe, tdms, text_table, tiff
from thzinv_cli.formats.stored_array import NamedArrays

Handle: TypeAlias = NamedArrays | h5py.File | text_table.TextTable
HEAD_BYTES = 8200


class Format(Protocol):
    """A module that reads one format."""

    NAME: str

    def recognises(self, path: Path, head: bytes) -> bool:
        """Whether the file, which begins with `head`, has this format."""

    def open_file(self, path: Path, notes: list[str]) -> Handle:
        """Open it without reading the spectra. Warnings for the user are added to `notes`."""


# The first that recognises a file reads it, so text comes last.
FORMATS: list[Format] = [hdf5, sif, numpy_files, tiff, fits, matlab, tdms, netcdf3, spe, text_table]


def file_format(path: Path) -> Format:
    head = read_head(path, HEAD_BYTES)
    if not head:
        raise InputError(f"{path} is empty. Wait until it is written, or copy it again.")
    if found := next((each for each in FORMATS if each.recognises(path, head)), None):
        return found
    if h5py.is_hdf5(path):  # Behind a user block longer than the head.
        return hdf5
    known = ", ".join(each.NAME for each in FORMATS)
    raise InputError(f"{path} is in none of the formats that thzinv reads: {known}. Convert it to one of those.")
