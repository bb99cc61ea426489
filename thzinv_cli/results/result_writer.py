"""Writing the per-shot datasets of reconstruction.h5, a block at a time."""

from collections.abc import Collection
from pathlib import Path

import h5py
import numpy as np

from thzinv_cli.optics.detector import Status
from thzinv_cli.results.output_file import plot_hint, put
from thzinv_cli.results.row_places import Place, RowPlaces

STATUS_TYPE = h5py.enum_dtype({status.name.lower(): status.value for status in Status}, basetype="u1")
OPTIONAL = ("modulation", "field", "raw", "spectrum", "departure")


def units_of(name: str) -> str:
    """By the dataset's path."""
    last = name.rsplit("/", 1)[-1]
    if last.startswith("incident_field"):
        return "kV/cm"
    if "amplitude" in last or last in ("arrival", "delay", "delay_std"):
        return "ps"
    return "rad" if "phase" in last else {"own_covariance": "ps^2", "value": "as in the input"}.get(last, "1")


def is_stored(name: str, store: Collection[str]) -> bool:
    return all(kind in store for kind in OPTIONAL if name.startswith(kind))


class RowWriter:
    """Datasets of `count` rows in a new `file` that will become `target`."""

    def __init__(self, file: h5py.File, target: Path, count: int, store: Collection[str]):
        self.file, self.target, self.count, self.store = file, target, count, store
        self._datasets: dict[str, h5py.Dataset] = {}

    def lay_out(self, columns: dict[str, np.ndarray]) -> RowPlaces:
        """Room for datasets of numbers like `columns`. The library leaves it untouched, for others to fill."""
        places = {}
        for name, values in columns.items():
            if is_stored(name, self.store):
                properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
                dataset = self._create(name, values, properties)
                places[name] = Place(dataset.id.get_offset(), values.dtype.str, values.shape[1:])
        return RowPlaces(self.file.unfinished_path, self.target, places)

    def write(self, start: int, columns: dict[str, np.ndarray]) -> None:
        """Further datasets, which may hold text, through the library."""
        for name, values in columns.items():
            if name not in self._datasets:
                self._datasets[name] = self._create(name, values)
            self._datasets[name][start : start + len(values)] = values

    def _create(self, name: str, like: np.ndarray, properties: h5py.h5p.PropDCID | None = None) -> h5py.Dataset:
        dtype = STATUS_TYPE if name == "status" else h5py.string_dtype() if like.dtype == object else like.dtype
        dataset = self.file.create_dataset(name, (self.count, *like.shape[1:]), dtype, dcpl=properties)
        dataset.attrs["units"] = "as in the input" if name == "timestamp" else units_of(name)
        return dataset

    def finish(self, time_ps: np.ndarray, trusted: np.ndarray, frequency_thz: np.ndarray) -> None:
        file = self.file
        put(file, "time", time_ps, "ps")
        put(file, "trusted", trusted, "1")
        put(file, "spectrum/frequency", frequency_thz, "THz")
        if signal := next((name for name in ("field", "modulation", "raw") if name in file), None):
            plot_hint(file, signal, "shot", "time")
        if "spectrum/amplitude" in file:
            plot_hint(file["spectrum"], "amplitude", ".", "frequency")


def put_means(file: h5py.File, datasets: dict[str, np.ndarray]) -> None:
    """/mean and /groups, once the axes are written."""
    for path, values in datasets.items():
        text = np.asarray(values).dtype == object
        put(file, path, np.array(values, h5py.string_dtype()) if text else values, units_of(path))
    for name, across in (("mean", ()), ("mean/aligned", ()), ("groups", ("value",))):
        if name in file:
            file[f"{name}/time"], file[f"{name}/spectrum/frequency"] = file["time"], file["spectrum/frequency"]
            plot_hint(file[name], "field", *across, "time")
            plot_hint(file[f"{name}/spectrum"], "amplitude", *["."] * len(across), "frequency")
    # Viewers follow `default` only from a group that is not a plot itself.
    file.attrs.update(NX_class="NXentry", default="mean")
