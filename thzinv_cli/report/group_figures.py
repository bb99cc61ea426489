"""The figure of a run's groups: curves for a few, and maps for a scan."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from thzinv_cli.inference.bands.spread import normal_quantile
from thzinv_cli.report.data import RunData
from thzinv_cli.report.style import FAINT, FOUND, MODULATION, RAW, REFERENCE, SAMPLED, TIME, band, finish, panels
from thzinv_cli.results.group_differences import label_of

COLOURS = (REFERENCE, FOUND, SAMPLED, "#009E73", RAW)
LONGEST_LABEL, SHOWN_SIGMAS, MOST_ROWS = 24, 6, 300


def groups(run: RunData) -> Figure | None:
    """Differences are from the first group that has good shots. Their bands include the shots' jitter."""
    if not run.groups or not run.groups["count"].any():
        return None
    keep, base = run.result["trusted"], int(np.argmax(run.groups["count"] > 0))
    modulation = run.groups["modulation"][:, keep]
    own = run.groups["modulation_own_std"][:, keep] if "modulation_own_std" in run.groups else np.nan * modulation
    own = np.hypot(own, np.nan_to_num(run.groups["standard_error"][:, keep]))
    draw = _curves if len(modulation) <= len(COLOURS) else _maps
    return draw(run, modulation, np.hypot(own, own[base]), base)


def _name(run: RunData, row: int) -> str:
    """A dollar sign would start a formula."""
    return label_of(run.groups["value"][row])[:LONGEST_LABEL].replace("$", r"\$")


def _curves(run: RunData, modulation: np.ndarray, std: np.ndarray, base: int) -> Figure:
    figure, ((means, changes),) = panels(1, 2, height=3.6)
    time, sigmas = (
        run.result["time"][run.result["trusted"]],
        normal_quantile(run.summaries["inversion"]["credible_level"]),
    )
    for row in np.flatnonzero(run.groups["count"]).tolist():
        label, change, width = f"group {_name(run, row)}", modulation[row] - modulation[base], sigmas * std[row]
        shots = f"{label} ({run.groups['count'][row]} shots)"
        means.plot(time, modulation[row], color=COLOURS[row], linewidth=1, label=shots)
        if row != base:
            band(changes, time, change, change - width, change + width, label, COLOURS[row])
    changes.axhline(0, color=FAINT, linewidth=0.6)
    finish(means, TIME, MODULATION, "Each group's mean")
    finish(changes, TIME, "change of k·E", f"Less group {_name(run, base)}")
    return figure


def _maps(run: RunData, modulation: np.ndarray, std: np.ndarray, base: int) -> Figure:
    change, banded = modulation - modulation[base], bool(np.isfinite(std).any())
    figure, (axes,) = panels(1, 2 + banded, height=4, sharey=True)
    _map(axes[0], run, modulation, np.nanmax(np.abs(modulation)), "Each group's mean k·E")
    _map(axes[1], run, change, np.nanmax(np.abs(change)), f"Less group {_name(run, base)}")
    if banded:
        _map(axes[2], run, change / np.maximum(std, 1e-30), SHOWN_SIGMAS, "The same in standard deviations")
    axes[0].set_ylabel("group")
    axes[0].yaxis.set_major_locator(MaxNLocator(10, integer=True))
    axes[0].yaxis.set_major_formatter(FuncFormatter(lambda row, _: _name(run, int(np.clip(row, 0, len(change) - 1)))))
    return figure


def _map(axes: Axes, run: RunData, values: np.ndarray, limit: float, title: str) -> None:
    """A row for each group, in the order of their labels."""
    first, last = run.result["time"][run.result["trusted"]][[0, -1]]
    axes.set_facecolor(FAINT)
    extent = (first, last, len(values) - 0.5, -0.5)
    shown = axes.imshow(
        values,
        aspect="auto",
        cmap="RdBu_r",
        vmin=-limit,
        vmax=limit,
        extent=extent,
        interpolation="nearest" if len(values) <= MOST_ROWS else "antialiased",
    )
    axes.figure.colorbar(shown)
    finish(axes, TIME, "", title)
