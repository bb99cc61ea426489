"""reconstruction.h5 as arrays."""

from dataclasses import dataclass, field
from pathlib import Path

import h5py
import numpy as np

from thzinv_cli.errors import InputError
from thzinv_cli.results.group_differences import differences, find_group
from thzinv_cli.results.output_file import Summary, get_summary, open_output
from thzinv_cli.results.verdict import read_verdict

AXES = ("time", "trusted", "spectrum/frequency")
WHOLE_RUN = ("mean/", "groups/", "mala_check/")


@dataclass(frozen=True)
class Result:
    """`shots` and `mean` map dataset paths, such as "modulation" or "spectrum/amplitude", to arrays.

    Those in `shots` have one row per shot that was loaded; `shots["shot"]` says which. Those in `groups` have one for
    each of `groups["value"]`, and there are none unless the config has `data.shots.groups`.

    `verdict` has the `level`, its `reasons`, `notes`, and what was `checked` and `assumed`. It is empty for results
    from before there were levels.
    """

    time_ps: np.ndarray
    trusted: np.ndarray
    frequency_thz: np.ndarray
    shots: dict[str, np.ndarray]
    mean: dict[str, np.ndarray]
    summary: Summary
    groups: dict[str, np.ndarray] = field(default_factory=dict)
    verdict: Summary = field(default_factory=dict)

    def difference(self, group: str | float, less: str | float) -> dict[str, np.ndarray]:
        """One group's mean `less` another's, named by their labels, with bands from which shared errors cancel."""
        rows = np.array([find_group(self.groups, group)])
        found = differences(self.groups, rows, find_group(self.groups, less), self.summary["credible_level"])
        return {name: values[0] for name, values in found.items()}


def dataset_paths(group: h5py.Group) -> list[str]:
    paths: list[str] = []
    group.visititems(lambda path, node: paths.append(path) if isinstance(node, h5py.Dataset) else None)
    return paths


def per_shot_paths(file: h5py.File) -> list[str]:
    return [path for path in dataset_paths(file) if path not in AXES and not path.startswith(WHOLE_RUN)]


def read_rows(file: h5py.File, rows: np.ndarray | slice | int) -> dict[str, np.ndarray]:
    """Every per-shot dataset at `rows` of the file, with text as str."""
    datasets = {path: file[path] for path in per_shot_paths(file)}
    return {path: (each.asstr() if each.dtype == object else each)[rows] for path, each in datasets.items()}


def read_group(file: h5py.File, name: str, *, only: tuple[str, ...] = ()) -> dict[str, np.ndarray]:
    """The datasets of /mean or /groups but for their axes, with text as str; none if the file has no such group."""
    paths = [path for path in dataset_paths(file[name]) if not path.endswith(AXES)] if name in file else []
    datasets = {path: file[name][path] for path in paths if path in only or not only}
    return {path: (each.asstr() if each.dtype == object else each)[()] for path, each in datasets.items()}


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
        time, trusted, frequency = (file[name][:] for name in AXES)
        return Result(
            time,
            trusted,
            frequency,
            read_rows(file, rows),
            read_group(file, "mean"),
            get_summary(file),
            read_group(file, "groups"),
            read_verdict(file, path),
        )
