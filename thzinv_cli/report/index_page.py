"""index.html: a row for each of several runs, linked to its report."""

import os
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

import numpy as np

from thzinv_cli import __version__
from thzinv_cli.report.templates import fill
from thzinv_cli.results.output_file import Summary, open_output

MARK = '<meta name="generator" content="thzinv index">'
WIDTH, HEIGHT = 220, 56


def render_index(folder: Path, entries: Sequence[Summary]) -> str:
    """`entries` are those of `run --json`. Links lead from `folder`."""
    runs = [entry | (_drawn(folder, Path(entry["output"])) if "summary" in entry else {}) for entry in entries]
    return fill("index.html.j2", runs=runs, title=folder.name, version=__version__, width=WIDTH, height=HEIGHT)


def _drawn(folder: Path, output: Path) -> Summary:
    try:
        link = quote(Path(os.path.relpath(output / "report.html", folder)).as_posix(), errors="surrogateescape")
    except ValueError:  # They are on two drives.
        link = (output / "report.html").as_uri()
    with open_output(output / "reconstruction.h5") as file:
        trusted = file["trusted"][:]
        mean = np.nan_to_num(file["mean/modulation"][:][trusted])
        band = 2 * np.nan_to_num(file["mean/modulation_std"][:][trusted]) if "mean/modulation_std" in file else 0 * mean
    low, high = min((mean - band).min(), 0), max((mean + band).max(), 0)
    across = np.linspace(0, WIDTH, len(mean))

    def points(places: np.ndarray, values: np.ndarray) -> str:
        heights = 2 + (HEIGHT - 4) * (high - values) / max(high - low, 1e-12)
        return " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(places, heights, strict=True))

    around = points(np.r_[across, across[::-1]], np.r_[mean + band, (mean - band)[::-1]])
    return {"link": link, "line": points(across, mean), "band": around}
