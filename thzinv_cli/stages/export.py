"""`thzinv export`: chosen shots or the mean, as CSV or dotTHz."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from thzinv_cli import __version__
from thzinv_cli.batch.plan import select_shots
from thzinv_cli.errors import InputError
from thzinv_cli.optics.detector import Status
from thzinv_cli.results.export import Measurement, write_csv, write_dotthz
from thzinv_cli.results.output_file import Summary, open_output
from thzinv_cli.results.result_reader import Result, read_result

MOST_SHOTS = 5000
WAVEFORMS = ("field", "field_lower", "field_upper", "modulation", "modulation_std", "raw")
SPECTRA = tuple(f"spectrum/{name}{end}" for name in ("amplitude", "phase") for end in ("", "_lower", "_upper"))
LABELS = ("shot", "shot_id", "timestamp", "status")


def export(source: Path, target: Path, *, shots: str | None, spectrum: bool = False, force: bool = False) -> Summary:
    """Write the mean, or `shots`, of the reconstruction `source`. The format goes by the name of `target`."""
    kind = target.suffix.lower()
    if kind not in (".csv", ".thz") or (spectrum and kind != ".csv"):
        raise InputError(f"Cannot export to {target}. Name a .csv or .thz (dotTHz) file; spectra go to .csv only.")
    with open_output(source) as file:
        inputs, count = json.loads(file.attrs["inputs"]), int(file["shot"][-1]) + 1 if "shot" in file else 0
        config, simulated = file.attrs["config"], bool(file.attrs["simulated"])
    if target.exists():
        if (
            any(path.exists() and target.samefile(path) for path in map(Path, inputs))
            or str(target.resolve()) in config
        ):
            raise InputError(f"{target} is an input of this experiment. Export to another name.")
        if not force:
            raise InputError(f"{target} exists. Add --force to replace it, or choose another name.")
    rows = np.empty(0, int) if shots is None else select_shots(shots, count)
    if len(rows) > MOST_SHOTS:
        raise InputError(f"--shots selects {len(rows)} shots. Export at most {MOST_SHOTS} at a time, or read {source}.")
    result = read_result(source, rows)
    arrays = result.shots if len(rows) else {name: values[None] for name, values in result.mean.items()}
    names = [name for name in (SPECTRA if spectrum else WAVEFORMS) if name in arrays]
    if not names:
        raise InputError(f"{source} does not store these datasets for single shots. Add them to inversion.store.")
    if "status" in arrays:
        arrays["status"] = np.array([Status(value).name.lower() for value in arrays["status"]])

    summary = result.summary
    what = "single shots" if len(rows) else f"the mean of {summary['shots'] - summary['flagged']} good shots"
    bands = f"{summary['credible_level']:.4g} credible bands" if summary["method"] in ("map", "mala") else "no bands"
    about = f"thzinv {__version__}: {what}{' of simulated data' * simulated}, method {summary['method']}, {bands}"
    if kind == ".thz":
        write_dotthz(target, _measurements(result, arrays, names, about))
    else:
        axes = {"frequency_thz": result.frequency_thz} if spectrum else {"time_ps": result.time_ps.round(9)}
        count, length = arrays[names[0]].shape
        columns = {name: np.repeat(arrays[name], length) for name in LABELS if name in arrays}
        columns |= {name: np.tile(values, count) for name, values in axes.items()}
        columns |= {name.removeprefix("spectrum/"): arrays[name].ravel() for name in names}
        write_csv(target, columns if spectrum else columns | {"trusted": np.tile(result.trusted, count)}, [about])
    return {"file": str(target), "shots": len(rows), "contents": about, "warnings": []}


def _measurements(result: Result, arrays: dict[str, np.ndarray], names: list[str], about: str) -> Iterator[Measurement]:
    """dotTHz has no way to mark times as untrusted, so only the trusted window is written."""
    first, last = np.flatnonzero(result.trusted)[[0, -1]]
    window = slice(first, last + 1)
    for row in range(len(arrays[names[0]])):
        metadata: dict[str, float | str] = {name: str(arrays[name][row]) for name in LABELS if name in arrays}
        yield Measurement(
            f"shot {arrays['shot'][row]}" if "shot" in arrays else "mean",
            result.time_ps[window],
            {name: arrays[name][row, window] for name in names},
            about,
            metadata | {"k": float(arrays["k"][row])},
        )
