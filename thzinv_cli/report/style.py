"""One look for all figures. They are built without pyplot, so no display and no global state are involved."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

RAW, FOUND, SAMPLED, REFERENCE, FAINT = "#56B4E9", "#D55E00", "#0072B2", "#111111", "#888888"
TIME, FREQUENCY, WAVELENGTH = "time (ps)", "frequency (THz)", "wavelength (nm)"
MODULATION = "modulation k·E"


def panels(rows: int, columns: int, *, height: float = 3.0, **options: object) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(11, height * rows), dpi=110, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)  # type: ignore[call-overload]
    for each in axes.flat:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def band(
    axes: Axes, x: np.ndarray, y: np.ndarray, low: np.ndarray, high: np.ndarray, label: str, color: str = FOUND
) -> None:
    if np.isfinite(low).any():
        axes.fill_between(x, low, high, color=color, alpha=0.25, linewidth=0)
    axes.plot(x, y, color=color, linewidth=1.3, label=label)


def finish(axes: Axes, x: str, y: str, title: str = "") -> None:
    axes.set(xlabel=x, ylabel=y)
    axes.minorticks_off()
    axes.set_title(title, loc="left", fontsize=10, y=1)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, fontsize=8)
