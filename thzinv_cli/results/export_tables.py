"""What `export` can take from a result, each as rows of the same kinds of dataset."""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.errors import InputError
from thzinv_cli.optics.detector import Status
from thzinv_cli.results.group_differences import differences, find_group, label_of, require_groups
from thzinv_cli.results.result_reader import Result

ALIGNED = "aligned/"


@dataclass(frozen=True)
class Table:
    """`arrays` have one row for each of `names`. `what` says what the rows are."""

    arrays: dict[str, np.ndarray]
    names: list[str]
    what: str


def of_shots(result: Result) -> Table:
    arrays = result.shots | {"status": np.array([Status(value).name.lower() for value in result.shots["status"]])}
    if result.groups:
        labels = np.array([*map(label_of, result.groups["value"]), ""])
        arrays["in_group"] = labels[arrays.pop("group")]
    return Table(arrays, [f"shot {shot}" for shot in arrays["shot"]], "single shots")


def of_mean(result: Result, *, aligned: bool) -> Table:
    mean, good = result.mean, result.summary["shots"] - result.summary["flagged"]
    if aligned:
        mean = {name.removeprefix(ALIGNED): values for name, values in mean.items() if name.startswith(ALIGNED)}
    if not mean:
        raise InputError("This result has no aligned mean. That takes the pooled prior, four shots, and map or mala.")
    what = f"the mean of {good} good shots{', aligned in time' * aligned}"
    return Table({name: values[None] for name, values in mean.items()}, ["aligned mean" if aligned else "mean"], what)


def of_groups(result: Result, less: str | None) -> Table:
    """Each group's mean, or that of every other group `less` the one with this label."""
    require_groups(groups := result.groups)
    rows, arrays, what = np.arange(len(groups["value"])), groups, "the mean of each group"
    if less is not None:
        base = find_group(groups, less)
        rows, what = np.delete(rows, base), f"{what} less that of group {label_of(groups['value'][base])}"
        if not len(rows):
            raise InputError(f"Group {less} is the only one, so there is no difference to export. Leave out --less.")
        arrays = differences(groups, rows, base, result.summary["credible_level"])
    labels = {"group": groups["value"][rows], "group_shots": groups["count"][rows]}
    return Table(arrays | labels, [f"group {label_of(value)}" for value in labels["group"]], what)
