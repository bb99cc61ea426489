"""What the report shows, read from the stage files in bounded memory however long the run."""

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from thzinv_cli.results.output_file import Summary, get_summary, open_output
from thzinv_cli.results.result_reader import AXES, dataset_paths, per_shot_paths, read_group, read_rows

IMAGE_ROWS, TREND_POINTS, UNUSUAL_EXAMPLES, READ_ROWS = 300, 1000, 4, 4096
Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Trend:
    """A per-shot figure over the run: its `mean`, `low` and `high` in groups of consecutive shots."""

    shot: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True)
class RunData:
    """The datasets of each stage file by path, and each stage's summary.

    `result` holds the axes, /mean and /mala_check, and `groups` some of /groups. `example` is one typical shot, empty
    if none is good; `unusual` are others; `image` (rows, T) averages consecutive good shots, and is None if no
    waveforms are stored.
    """

    calibration: Arrays
    pca: Arrays
    prior: Arrays
    result: Arrays
    groups: Arrays
    example: Arrays
    unusual: list[Arrays]
    image: np.ndarray | None
    image_name: str | None
    shot_range: tuple[int, int]
    trends: dict[str, Trend]
    summaries: dict[str, Summary]


def read_run(folder: Path) -> RunData:
    arrays, summaries = {}, {}
    for name in ("calibration", "pca", "prior"):
        with open_output(folder / f"{name}.h5") as file:
            arrays[name] = {path: file[path][()] for path in dataset_paths(file)}
            summaries[name] = get_summary(file)
    with open_output(folder / "reconstruction.h5") as file:
        summaries["inversion"] = get_summary(file)
        whole = {*AXES, *dataset_paths(file)} - set(per_shot_paths(file))
        typical, unusual = _examples(file)
        signal = next((name for name in ("modulation", "field", "raw") if name in file), None)
        placing = ("scale", "delay") if "delay" in file else ("peak", "arrival")
        return RunData(
            **arrays,
            result={path: file[path][()] for path in whole if not path.startswith(("groups/", "errors/"))},
            groups=read_group(
                file, "groups", only=("value", "count", "modulation", "modulation_own_std", "standard_error")
            ),
            example={} if typical is None else read_rows(file, typical),
            unusual=[read_rows(file, index) for index in unusual],
            image=_grouped(file, signal, IMAGE_ROWS)[0] if signal else None,
            image_name=signal,
            shot_range=(int(file["shot"][0]), int(file["shot"][-1])),
            trends={name: _trend(file, name) for name in (*placing, "chi2")},
            summaries=summaries,
        )


def _examples(file: h5py.File) -> tuple[int | None, list[int]]:
    """The good shot of median strength in the first stretch that has any, and the first unusual ones."""
    typical, unusual = None, list[int]()
    for start in range(0, len(file["shot"]), READ_ROWS):
        rows = slice(start, start + READ_ROWS)
        odd = file["unusual"][rows]
        unusual += (start + np.flatnonzero(odd))[: UNUSUAL_EXAMPLES - len(unusual)].tolist()
        if typical is None and (good := np.flatnonzero((file["status"][rows] == 0) & ~odd)).size:
            typical = start + int(good[np.argsort(np.abs(file["peak"][rows][good]))[len(good) // 2]])
    return typical, unusual


def _trend(file: h5py.File, name: str) -> Trend:
    return Trend(
        _grouped(file, "shot", TREND_POINTS, every=True)[0], *_grouped(file, name, TREND_POINTS, every=name == "chi2")
    )


def _grouped(
    file: h5py.File, name: str, groups: int, *, every: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mean, least and greatest of a dataset in at most `groups` groups of rows: of good shots, or of `every` shot."""
    dataset = file[name]
    size = -(-len(dataset) // groups)
    shape = (-(-len(dataset) // size), *dataset.shape[1:])
    total, count, low, high = np.zeros(shape), np.zeros(shape), np.full(shape, np.nan), np.full(shape, np.nan)
    for start in range(0, len(dataset), READ_ROWS):
        values = dataset[start : start + READ_ROWS].astype(float)
        if not every:
            values[file["status"][start : start + READ_ROWS] != 0] = np.nan
        where, first = np.unique(np.arange(start, start + len(values)) // size, return_index=True)
        total[where] += np.add.reduceat(np.nan_to_num(values), first)
        count[where] += np.add.reduceat(np.isfinite(values), first, dtype=float)
        low[where] = np.fmin(low[where], np.fmin.reduceat(values, first))
        high[where] = np.fmax(high[where], np.fmax.reduceat(values, first))
    return np.where(count > 0, total / np.maximum(count, 1), np.nan), low, high
