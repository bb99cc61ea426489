"""Writing the per-shot datasets of reconstruction.h5, a block at a time."""

from collections.abc import Collection

import h5py
import numpy as np

from thzinv_cli.optics.detector import Status
from thzinv_cli.results.output_file import plot_hint, put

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
    """Datasets of `count` rows, made when the first block shows their shapes."""

    def __init__(self, file: h5py.File, count: int, store: Collection[str]):
        self.file, self.count, self.store, self.written = file, count, store, 0
        self._datasets: dict[str, h5py.Dataset] = {}

    def append(self, columns: dict[str, np.ndarray]) -> None:
        end = self.written + len(columns["shot"])
        for name, values in columns.items():
            if not is_stored(name, self.store):
                continue
            if name not in self._datasets:
                dtype = (
                    STATUS_TYPE if name == "status" else h5py.string_dtype() if values.dtype == object else values.dtype
                )
                self._datasets[name] = self.file.create_dataset(name, (self.count, *values.shape[1:]), dtype)
                self._datasets[name].attrs["units"] = "as in the input" if name == "timestamp" else units_of(name)
            if values.dtype == object:
                self._datasets[name][self.written : end] = values
            else:
                _write_rows(self._datasets[name].id, self.written, np.ascontiguousarray(values))
        self.written = end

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


def _write_rows(dataset: h5py.h5d.DatasetID, start: int, values: np.ndarray) -> None:
    """What slicing the dataset does, at a fraction of its overhead."""
    if values.dtype != dataset.dtype:
        raise TypeError(f"a block of {values.dtype} does not fit a dataset of {dataset.dtype}")
    space = dataset.get_space()
    space.select_hyperslab((start, *[0] * (values.ndim - 1)), values.shape)
    dataset.write(h5py.h5s.create_simple(values.shape), space, values, dataset.get_type())
