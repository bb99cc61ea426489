"""`thzinv export` of a comparison, as CSV."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from thzinv_cli import __version__
from thzinv_cli.batch.plan import select_shots
from thzinv_cli.errors import InputError
from thzinv_cli.results.comparison_file import Arrays, Comparison, read_comparison
from thzinv_cli.results.export import write_csv_parts
from thzinv_cli.results.output_file import Summary, open_output
from thzinv_cli.results.verdict import in_one_line

ROWS_AT_ONCE = 1000
FIRST = ("amplitude", "phase")


def export_comparison(source: Path, target: Path, *, shots: str | None, groups: bool) -> Summary:
    """The means' transmission, or that of `shots` or of all `groups`."""
    found, kind = read_comparison(source, slice(0)), "group" if groups else "shot" if shots else None
    if target.suffix.lower() != ".csv":
        raise InputError(f"Cannot export a comparison to {target}. Name a .csv file.")
    if kind and kind not in found.each:
        raise InputError(f"{source} has no row for each {kind}. Compare again with --each {kind}.")
    summary = found.summary
    about = (
        f"thzinv {__version__}: {summary['sample']} against {summary['reference']}"
        f"{', simulated data' * summary['simulated']}, {summary['credible_level']:.4g} credible bands, resolution "
        f"{summary['resolution_thz']:.2g} THz; {in_one_line(summary['verdict'])}"
    )
    means = {name: np.asarray(values)[None] for name, values in (found.values | {"trusted": found.trusted}).items()}
    write_csv_parts(target, _each(source, kind, shots) if kind else [_columns(found, means)], [about])
    return {"file": str(target), "contents": about, "warnings": [], "verdict": summary["verdict"]}


def _each(source: Path, kind: str, shots: str | None) -> Iterator[Arrays]:
    with open_output(source) as file:
        labels = file[f"each/{kind}"][:]
    rows = np.arange(len(labels))
    if shots and not (rows := rows[np.isin(labels, select_shots(shots, int(labels[-1]) + 1))]).size:
        raise InputError(f"{source} holds none of the shots {shots}. Choose others, or all.")
    for start in range(0, len(rows), ROWS_AT_ONCE):
        found = read_comparison(source, rows[start : start + ROWS_AT_ONCE])
        yield {kind: np.repeat(found.each.pop(kind), len(found.frequency_thz))} | _columns(found, found.each)


def _columns(found: Comparison, arrays: Arrays) -> Arrays:
    """Single numbers are repeated at each frequency, and come last."""
    count, length = arrays["trusted"].shape
    names = sorted(arrays, key=lambda name: (name != "trusted", -arrays[name].ndim, not name.startswith(FIRST), name))
    return {"frequency_thz": np.tile(found.frequency_thz.round(9), count)} | {
        name: arrays[name].ravel() if arrays[name].ndim == 2 else np.repeat(arrays[name], length) for name in names
    }
