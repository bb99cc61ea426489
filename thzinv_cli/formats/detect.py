"""Which format a file has, going by its content."""

from pathlib import Path
from typing import Protocol, TypeAlias

import h5py

from thzinv_cli.decoding import read_head
from thzinv_cli.errors import InputError
from thzinv_cli.formats import hdf5, sif, spe, text_table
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
FORMATS: list[Format] = [hdf5, sif, spe, text_table]


def file_format(path: Path) -> Format:
    head = read_head(path, HEAD_BYTES)
    if not head:
        raise InputError(f"{path} is empty. Wait until it is written, or copy it again.")
    if head.startswith(b"MATLAB 5") and not hdf5.recognises(path, head):
        raise InputError(f"{path} is a MATLAB file older than v7.3. Save it again with save(..., '-v7.3').")
    if found := next((each for each in FORMATS if each.recognises(path, head)), None):
        return found
    if h5py.is_hdf5(path):  # Behind a user block longer than the head.
        return hdf5
    raise InputError(f"{path} is not an HDF5, MATLAB v7.3, SIF, SPE or text file, or its start is damaged.")
