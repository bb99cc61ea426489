"""The figures of a comparison."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from thzinv_cli.report.style import FAINT, FOUND, FREQUENCY, MODULATION, REFERENCE, SAMPLED, TIME, band, finish, panels
from thzinv_cli.results.comparison_file import Comparison

LABELS = {
    "amplitude": "amplitude |T|",
    "phase": "phase (rad)",
    "delay": "delay (ps)",
    "n": "refractive index n",
    "kappa": "extinction κ",
    "absorption": "absorption (1/cm)",
    "sheet_conductivity_real": "sheet conductivity, real (S)",
    "sheet_conductivity_imag": "sheet conductivity, imaginary (S)",
    "electron_density": "electron density (1/m³)",
    "collision_rate": "collision rate (1/ps)",
}
OF_MODELS = ("n", "kappa", "absorption", "sheet_conductivity_real", "sheet_conductivity_imag")


def figures(found: Comparison) -> Iterator[tuple[str, Figure]]:
    yield "waveforms", _waveforms(found)
    yield "transmission", _spectra(found, ["amplitude", "phase"])
    if names := [name for name in OF_MODELS if name in found.values]:
        yield "model", _spectra(found, names)
    if found.each and found.each["trusted"].any():
        yield "each", _each(found)


def _waveforms(found: Comparison) -> Figure:
    figure, [[axes]] = panels(1, 1)
    for name, color in (("reference", SAMPLED), ("sample", FOUND)):
        time, values, std, window = (
            found.waveforms[f"{name}/{part}"] for part in ("time", "modulation", "modulation_std", "window")
        )
        band(axes, time, values, values - 2 * std, values + 2 * std, name, color)
        axes.plot(time, window * np.abs(found.waveforms["reference/modulation"]).max(), ":", color=color, linewidth=1)
    finish(axes, TIME, MODULATION)
    return figure


def _spectra(found: Comparison, names: list[str]) -> Figure:
    figure, [row] = panels(1, len(names))
    frequency, trusted = found.frequency_thz, found.trusted
    shown = np.where(trusted, 1, np.nan)
    for axes, name in zip(row, names, strict=True):
        values, lower, upper = (found.values[name + end] for end in ("", "_lower", "_upper"))
        axes.plot(frequency, values, color=FAINT, linewidth=0.6)
        band(axes, frequency, shown * values, shown * lower, shown * upper, "")
        if f"fit_{name}" in found.values:
            axes.plot(frequency, found.values[f"fit_{name}"], "--", color=REFERENCE, linewidth=1, label="Drude fit")
        _frame(axes, frequency[trusted], np.r_[lower[trusted], upper[trusted]])
        finish(axes, FREQUENCY, LABELS[name])
    return figure


def _frame(axes: Axes, frequency: np.ndarray, limits: np.ndarray) -> None:
    """About the trusted band."""
    if (limits := limits[np.isfinite(limits)]).size:
        low, high = np.quantile(limits, [0.01, 0.99])
        axes.set(xlim=(0, 1.15 * frequency.max()), ylim=(low - 0.15 * (high - low) - 1e-12, high + 0.15 * (high - low)))


def _each(found: Comparison) -> Figure:
    each, kind = found.each, "shot" if "shot" in found.each else "group"
    numbers = ["electron_density", "collision_rate"] if "electron_density" in each else ["delay"]
    figure, [[image, *others]] = panels(1, 1 + len(numbers))
    numeric = each[kind].dtype != object
    place, label = (each[kind].astype(float), kind) if numeric else (np.arange(len(each[kind])), "group, in order")
    shown = np.where(each["trusted"], each["amplitude"], np.nan)
    mesh = image.pcolormesh(place, found.frequency_thz, shown.T, shading="nearest", cmap="viridis")
    figure.colorbar(mesh, label=LABELS["amplitude"])
    image.set_ylim(0, found.frequency_thz[each["trusted"].any(axis=0)].max())
    finish(image, label, FREQUENCY)
    for axes, name in zip(others, numbers, strict=True):
        band(axes, place, each[name], each[f"{name}_lower"], each[f"{name}_upper"], "")
        finish(axes, label, LABELS[name])
    return figure
