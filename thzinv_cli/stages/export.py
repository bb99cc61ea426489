"""`thzinv export`: chosen shots, the mean or the groups, as CSV or dotTHz."""

import json
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from thzinv_cli import __version__
from thzinv_cli.batch.plan import held_shots
from thzinv_cli.errors import InputError
from thzinv_cli.inference.bands.spectral import known_band
from thzinv_cli.results import export_tables
from thzinv_cli.results.comparison_file import comparison_path, is_comparison
from thzinv_cli.results.export import Measurement, write_csv_parts, write_dotthz
from thzinv_cli.results.export_tables import Table
from thzinv_cli.results.output_file import Summary, open_output
from thzinv_cli.results.ownership import require_ours
from thzinv_cli.results.result_reader import Result, read_result
from thzinv_cli.results.verdict import in_one_line
from thzinv_cli.stages.export_comparison import export_comparison

SHOTS_AT_ONCE = 1000
WAVEFORMS = ("field", "field_lower", "field_upper", "modulation", "modulation_std", "raw")
SPECTRA = tuple(f"spectrum/{name}{end}" for name in ("amplitude", "phase") for end in ("", "_lower", "_upper"))
LABELS = ("shot", "shot_id", "timestamp", "status", "group", "group_shots")
# These come last, so that the other columns have the same places whatever the prior.
FURTHER = ("delay", "delay_std", "scale", "scale_std", "in_group")
INCIDENT = ("incident_field", "incident_field_lower", "incident_field_upper")


def export(
    source: Path,
    target: Path,
    *,
    shots: str | None,
    aligned: bool = False,
    groups: bool = False,
    less: str | None = None,
    spectrum: bool = False,
    force: bool = False,
) -> Summary:
    """Write the mean of the reconstruction `source`, or `shots`, or its `groups`, perhaps `less` one of them.

    The format goes by the name of `target`.
    """
    if is_comparison(source):
        if aligned or spectrum or less is not None:
            raise InputError(f"{source} is a comparison, which takes only --shots or --groups.")
        _check_target(target, [], "", force=force)
        return export_comparison(comparison_path(source), target, shots=shots, groups=groups)
    source, kind = source / "reconstruction.h5" if source.is_dir() else source, target.suffix.lower()
    if kind not in (".csv", ".thz") or (spectrum and kind != ".csv"):
        raise InputError(f"Cannot export to {target}. Name a .csv or .thz (dotTHz) file; spectra go to .csv only.")
    with open_output(source) as file:
        rows, simulated = np.empty(0, int) if shots is None else held_shots(file, shots), bool(file.attrs["simulated"])
        _check_target(target, json.loads(file.attrs["inputs"]), file.attrs["config"], force=force)
    result = read_result(source, rows[:SHOTS_AT_ONCE])
    if groups or less is not None:
        table = export_tables.of_groups(result, less)
    else:
        table = export_tables.of_shots(result) if len(rows) else export_tables.of_mean(result, aligned=aligned)
    names = [name for name in (SPECTRA if spectrum else WAVEFORMS) if name in table.arrays]
    if not names:
        raise InputError(f"{source} does not store these datasets for single shots. Add them to inversion.store.")
    later = (rows[start : start + SHOTS_AT_ONCE] for start in range(SHOTS_AT_ONCE, len(rows), SHOTS_AT_ONCE))
    tables = chain([table], (export_tables.of_shots(read_result(source, some)) for some in later))

    summary = result.summary
    bands = f"{summary['credible_level']:.4g} credible bands" if summary["method"] in ("map", "mala") else "no bands"
    about = f"thzinv {__version__}: {table.what}{' of simulated data' * simulated}, method {summary['method']}, {bands}"
    about += f"; {in_one_line(result.verdict)}"
    if kind == ".thz":
        write_dotthz(target, (one for each in tables for one in _measurements(result, each, names, about)))
    else:
        write_csv_parts(target, (_columns(result, each.arrays, names, spectrum=spectrum) for each in tables), [about])
    judged = {"verdict": result.verdict} if result.verdict else {}
    return {"file": str(target), "shots": len(rows), "contents": about, "warnings": []} | judged


def _check_target(target: Path, inputs: list[str], config: str, *, force: bool) -> None:
    if not target.exists():
        return
    if (
        any(path.exists() and target.samefile(path) for path in map(Path, inputs))
        or json.dumps(str(target.resolve()), ensure_ascii=False)[1:-1] in config
    ):
        raise InputError(f"{target} is an input of this experiment. Export to another name.")
    require_ours(target, "export", mend="It may be an input; export to another name.")
    if not force:
        raise InputError(f"{target} exists. Add --force to replace it, or choose another name.")


def _columns(
    result: Result, arrays: dict[str, np.ndarray], names: list[str], *, spectrum: bool
) -> dict[str, np.ndarray]:
    axes = {"frequency_thz": result.frequency_thz} if spectrum else {"time_ps": result.time_ps.round(9)}
    count, length = arrays[names[0]].shape
    columns = {name: np.repeat(arrays[name], length) for name in LABELS if name in arrays}
    columns |= {name: np.tile(values, count) for name, values in axes.items()}
    columns |= {name.removeprefix("spectrum/"): arrays[name].ravel() for name in names}
    if not spectrum:
        columns["trusted"] = np.tile(result.trusted, count)
        columns |= {name: arrays[name].ravel() for name in ("modulation_own_std", "standard_error") if name in arrays}
    columns |= {name: np.repeat(arrays[name], length) for name in FURTHER if name in arrays}
    if not spectrum:
        columns |= {name: arrays[name].ravel() for name in INCIDENT if name in arrays}
    else:
        ends = (arrays.get(f"spectrum/phase_{end}", np.full((count, length), np.nan)) for end in ("lower", "upper"))
        columns["trusted"] = known_band(result.frequency_thz, *ends).ravel()
    return columns


def _measurements(result: Result, table: Table, names: list[str], about: str) -> Iterator[Measurement]:
    """dotTHz has no way to mark times as untrusted, so only the trusted window is written.

    Its readers take a measurement's second dataset for the reference, so each curve is a measurement of its own.
    """
    first, last = np.flatnonzero(result.trusted)[[0, -1]]
    window, arrays = slice(first, last + 1), table.arrays
    for row, name in enumerate(table.names):
        metadata: dict[str, float | str] = {each: str(arrays[each][row]) for each in LABELS if each in arrays}
        metadata |= {each: arrays[each][row].item() for each in ("k", *FURTHER) if each in arrays}
        for each in (each for each in (*names, *INCIDENT) if each in arrays):
            label = name if each == names[0] else f"{name} {each}"
            yield Measurement(label, result.time_ps[window], {each: arrays[each][row, window]}, about, metadata)
