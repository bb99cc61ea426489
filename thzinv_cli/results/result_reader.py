"""reconstruction.h5 as arrays."""

from dataclasses import dataclass, field
from pathlib import Path

import h5py
import numpy as np

from thzinv_cli.errors import InputError
from thzinv_cli.results.group_differences import differences, find_group
from thzinv_cli.results.output_file import Summary, get_summary, open_output
from thzinv_cli.results.verdict import read_verdict
from thzinv_cli.results.waveforms import Waveforms, draws_of

AXES = ("time", "trusted", "spectrum/frequency")
WHOLE_RUN = ("mean/", "groups/", "mala_check/", "errors/", "chirp/")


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
    errors: dict[str, np.ndarray] = field(default_factory=dict, repr=False)

    def waveforms(self) -> Waveforms:
        good = self.summary["shots"] - self.summary["flagged"]
        errors = {name: rows.astype(float) for name, rows in self.errors.items()}
        return Waveforms(errors, self.mean, good, float(self.time_ps[1] - self.time_ps[0]))

    def draws(self, count: int = 1000, of: str = "mean", *, seed: int = 0) -> np.ndarray:
        """Posterior draws of the modulation: (count, T) `of` the "mean" or the "aligned" mean, or (count, n, T) of
        the loaded "shots" or of all "groups". Within a draw, those have their shared errors in common.
        """
        if of not in ("mean", "aligned", "shots", "groups"):
            raise InputError(f"There are no draws of {of!r}. Choose from mean, aligned, shots and groups.")
        try:
            source = self.waveforms()
            if of in ("mean", "aligned"):
                return draws_of([source.of_mean(aligned=of == "aligned")], count, seed)[:, 0]
            rows, make = (self.shots, source.of_shot) if of == "shots" else (self.groups, source.of_group)
            if not (size := len(rows.get("shot", rows.get("value", ())))):
                raise InputError(f"it holds no {of}.")
            return draws_of([make(rows, row) for row in range(size)], count, seed)
        except InputError as error:
            raise InputError(f"This result gives no such draws: {error}") from error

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
            read_group(file, "errors"),
        )
