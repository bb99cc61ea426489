"""The layout of comparison.h5."""

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from thzinv_cli.errors import InputError
from thzinv_cli.results.output_file import Summary, get_summary, open_output, put
from thzinv_cli.results.result_reader import dataset_paths

FILE, PAGE = "comparison.h5", "comparison.html"
UNITS = {
    "frequency": "THz",
    "phase": "rad",
    "fit_phase": "rad",
    "delay": "ps",
    "time": "ps",
    "absorption": "1/cm",
    "sheet_conductivity": "S",
    "conductivity": "S/m",
    "electron_density": "1/m^3",
    "collision_rate": "1/ps",
    "group": "as in the input",
}
Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Comparison:
    """`values` maps dataset names, such as "amplitude" or "n_lower", to arrays on `frequency_thz` or to numbers.

    `each` has the same with a row for each `shot` or `group`, if those were asked for. `waveforms` has the two that
    were compared. `summary["verdict"]` is as for a result.
    """

    frequency_thz: np.ndarray
    trusted: np.ndarray
    values: Arrays
    each: Arrays
    waveforms: Arrays
    summary: Summary


def units_of(path: str) -> str:
    name = path.rsplit("/", 1)[-1]
    return next((units for start, units in UNITS.items() if name.startswith(start)), "1")


def put_all(file: h5py.File, arrays: Arrays) -> None:
    for path, values in arrays.items():
        text = np.asarray(values).dtype == object
        put(file, path, np.array(values, h5py.string_dtype()) if text else values, units_of(path))


class EachWriter:
    """The `count` rows of /each, a block at a time."""

    def __init__(self, file: h5py.File, count: int, like: Arrays):
        self._written, self._like = 0, like
        self._datasets = {
            name: file.create_dataset(f"each/{name}", (count, *values.shape), bool if name == "trusted" else "f4")
            for name, values in like.items()
        }
        for name, dataset in self._datasets.items():
            dataset.attrs["units"] = units_of(name)

    def append(self, rows: list[Arrays | None]) -> None:
        """None is for a shot or group that could not be compared."""
        for name, dataset in self._datasets.items():
            blank = np.full(self._like[name].shape, False if name == "trusted" else np.nan)
            with np.errstate(over="ignore"):
                block = np.array([blank if row is None else row[name] for row in rows]).astype(dataset.dtype)
            dataset[self._written : self._written + len(rows)] = block
        self._written += len(rows)


def comparison_path(given: Path) -> Path:
    return given / FILE if given.is_dir() else given


def is_comparison(given: Path) -> bool:
    """Of a file, or of a folder that holds no reconstruction."""
    if given.is_dir():
        return (given / FILE).exists() and not (given / "reconstruction.h5").exists()
    with open_output(given) as file:
        return "amplitude" in file


def read_comparison(path: Path, rows: slice | np.ndarray = slice(None)) -> Comparison:
    """With these `rows` of /each."""
    with open_output(path) as file:
        if "amplitude" not in file:
            raise InputError(f"{path} is not a comparison. Name the {FILE} that `thzinv compare` wrote.")
        parts: dict[str, Arrays] = {"": {}, "each": {}, "waveforms": {}}
        for name in dataset_paths(file):
            group, _, rest = name.partition("/") if "/" in name else ("", "", name)
            dataset = file[name].asstr() if file[name].dtype == object else file[name]
            parts[group][rest] = dataset[rows] if group == "each" else dataset[()]
        frequency, trusted = parts[""].pop("frequency"), parts[""].pop("trusted")
        return Comparison(frequency, trusted, parts[""], parts["each"], parts["waveforms"], get_summary(file))
