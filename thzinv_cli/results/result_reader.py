"""reconstruction.h5 as arrays."""

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from thzinv_cli.errors import InputError
from thzinv_cli.results.output_file import Summary, get_summary, open_output

AXES = ("time", "trusted", "spectrum/frequency")


@dataclass(frozen=True)
class Result:
    """`shots` and `mean` map dataset paths, such as "modulation" or "spectrum/amplitude", to arrays.

    Those in `shots` have one row per shot that was loaded; `shots["shot"]` says which.
    """

    time_ps: np.ndarray
    trusted: np.ndarray
    frequency_thz: np.ndarray
    shots: dict[str, np.ndarray]
    mean: dict[str, np.ndarray]
    summary: Summary


def dataset_paths(group: h5py.Group) -> list[str]:
    paths: list[str] = []
    group.visititems(lambda path, node: paths.append(path) if isinstance(node, h5py.Dataset) else None)
    return paths


def per_shot_paths(file: h5py.File) -> list[str]:
    return [path for path in dataset_paths(file) if path not in AXES and not path.startswith(("mean/", "mala_check/"))]


def read_rows(file: h5py.File, rows: np.ndarray | slice | int) -> dict[str, np.ndarray]:
    """Every per-shot dataset at `rows` of the file, with text as str."""
    datasets = {path: file[path] for path in per_shot_paths(file)}
    return {path: (each.asstr() if each.dtype == object else each)[rows] for path, each in datasets.items()}


def read_result(path: Path, shots: np.ndarray | None = None) -> Result:
    """All shots, or those with the sorted input numbers `shots`."""
    with open_output(path) as file:
        if "mean" not in file:
            raise InputError(
                f"{path} is not a whole reconstruction. Name reconstruction.h5; `thzinv merge` joins shards."
            )
        rows: np.ndarray | slice = slice(None)
        if shots is not None:
            held = file["shot"][:]
            if (absent := np.setdiff1d(shots, held)).size:
                raise InputError(f"{path} does not hold shot {absent[0]}. Invert it, or choose others with --shots.")
            rows = np.searchsorted(held, shots)
        mean = {name: file["mean"][name][()] for name in dataset_paths(file["mean"]) if name not in AXES}
        time, trusted, frequency = (file[name][:] for name in AXES)
        return Result(time, trusted, frequency, read_rows(file, rows), mean, get_summary(file))
