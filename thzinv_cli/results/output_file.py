"""What all of thzinv's HDF5 files share: provenance, units, NeXus attributes and a format version."""

import json
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py

from thzinv_cli import __version__
from thzinv_cli.config.settings import Config
from thzinv_cli.errors import InputError
from thzinv_cli.findings import as_records
from thzinv_cli.results.atomic import atomic_path

# Blocks of rows then end on the edges of pages, which the system need not read back or write twice.
PAGE_ALIGNED = {"alignment_threshold": 1 << 18, "alignment_interval": 1 << 12}
FORMAT_VERSION = 2

Summary = dict[str, Any]
"""A stage's findings as plain JSON values. `warnings` lists what the user should know."""


class NewerFormat(InputError):
    """The file comes from a later release."""


@dataclass(frozen=True)
class Provenance:
    """`key` digests all that a file depends on, and `revisions` numbers the method of each stage up to this one.

    `confirm` raises if an input has changed since the key was made.
    """

    config: Config
    key: str
    inputs: dict[str, str]
    revisions: dict[str, int]
    simulated: bool
    confirm: Callable[[], None]


def is_simulated(path: Path) -> bool:
    """`thzinv simulate` marks its files, and all that is made from them says so."""
    with suppress(OSError), h5py.File(path, "r") as file:
        return str(file.attrs.get("origin", "")).startswith("simulated")
    return False


def create(path: Path, provenance: Provenance, kept_in: Path | None = None) -> AbstractContextManager[h5py.File]:
    """A stage's new file. For `kept_in`, see `atomic_path`."""
    attributes = {
        "config": provenance.config.model_dump_json(),
        "seed": provenance.config.seed,
        "inputs": json.dumps(provenance.inputs),
        "key": provenance.key,
        "method_revisions": json.dumps(provenance.revisions),
        "simulated": provenance.simulated,
    }
    return create_with(path, attributes, provenance.confirm, kept_in)


@contextmanager
def create_with(
    path: Path, attributes: dict[str, Any], confirm: Callable[[], object] = object, kept_in: Path | None = None
) -> Iterator[h5py.File]:
    """A new output file, which appears under its name only once it is complete and `confirm` has not raised.

    Until then it lies at its `unfinished_path`.
    """
    with atomic_path(path, kept_in=kept_in) as scratch:
        # Through a Python file, a full disk is a plain OSError and cannot leave the library in a broken state.
        with _Forgiving(scratch) as stream, h5py.File(stream, "w", **PAGE_ALIGNED) as file:
            file.unfinished_path = scratch
            file.attrs.update(attributes, creator="thzinv", format_version=FORMAT_VERSION, package_version=__version__)
            yield file
        confirm()


class _Forgiving:
    """A binary file that holds back the first write error until it is closed, so that HDF5 can always close too."""

    def __init__(self, path: Path):
        self._file = path.open("w+b", buffering=0)
        self._error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def __enter__(self) -> "_Forgiving":
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()
        if self._error:
            raise self._error

    def write(self, data: Any) -> int:
        rest = memoryview(data)
        size = rest.nbytes
        try:
            while rest and not self._error:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            self._error = error
        return size

    def truncate(self, size: int) -> None:
        with suppress(OSError):
            self._file.truncate(size)


@contextmanager
def open_output(path: Path) -> Iterator[h5py.File]:
    """Open a file that thzinv wrote. These are never changed in place, so no lock is needed."""
    try:
        file = h5py.File(path, "r", locking=False)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. `thzinv run` writes it.") from None
    except OSError as error:
        if "locking" not in str(error):
            raise InputError(f"{path} is damaged or is not an HDF5 file. Make it again with --force.") from error
        file = h5py.File(path, "r")  # This process has it open already, with locking.
    with file:
        if file.attrs.get("creator") != "thzinv" or "summary" not in file.attrs:
            raise InputError(f"{path} was not written by thzinv. Move it away, or choose another --output.")
        if (version := file.attrs["format_version"]) > FORMAT_VERSION:
            raise NewerFormat(
                f"{path} has format version {version}, and this thzinv reads up to {FORMAT_VERSION}. Upgrade thzinv."
            )
        yield file


def put(group: h5py.Group, name: str, data: Any, units: str) -> h5py.Dataset:
    dataset = group.create_dataset(name, data=data)
    dataset.attrs["units"] = units
    return dataset


def plot_hint(group: h5py.Group, signal: str, *axes: str) -> None:
    """Make `group` an NXdata, which H5Web and silx plot unasked."""
    group.attrs.update(NX_class="NXdata", signal=signal, axes=list(axes))


def graded(summary: Summary) -> Summary:
    """With the level of each of its `warnings` written out, as `findings`."""
    return summary | {
        "warnings": [str(each) for each in summary["warnings"]],
        "findings": as_records(summary["warnings"]),
    }


def put_summary(file: h5py.File, summary: Summary) -> Summary:
    summary = graded(summary)
    file.attrs["summary"] = json.dumps(summary, allow_nan=False)
    return summary


def get_summary(file: h5py.File) -> Summary:
    return json.loads(file.attrs["summary"])


def read_summary(path: Path) -> Summary:
    with open_output(path) as file:
        return get_summary(file)


def get_revision(file: h5py.File, stage: str) -> int:
    """The revision of the method that made this file of `stage`. Files from before they were recorded have 1."""
    return json.loads(file.attrs.get("method_revisions", "{}")).get(stage, 1)


def plain(value: Any) -> Any:
    """A number or array as JSON holds it: six digits, and None for what is not finite."""
    if getattr(value, "ndim", 0) or isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return float(f"{value:.6g}") if abs(value) < float("inf") else None
