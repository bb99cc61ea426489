"""Figures of the bench: the measured spectra, the scan beside its model, and the fitted corrections."""

import numpy as np
from matplotlib.figure import Figure

from thzinv_cli.report.data import RunData
from thzinv_cli.report.style import FAINT, FOUND, RAW, REFERENCE, WAVELENGTH, band, finish, panels

# Colour scales leave out this share of the values, so that a few dim bins do not wash out the pulse.
CLIPPED = 0.005
CURVES = {
    "coupling_phase": ("The coupling's phase", "degrees"),
    "coupling_gain": ("The coupling's size", "gain"),
    "amplitude": ("True amplitude over measured", "ratio"),
    "phase": ("Phase beyond the polynomial", "rad"),
}


def measured_spectra(run: RunData) -> Figure | None:
    data, channels = run.calibration, _channels_with(run, "spectrum")
    if not channels:
        return None
    figure, rows = panels(len(channels), 1, height=2.8)
    for index, (axes,) in zip(channels, rows, strict=True):
        wavelength, amplitude = data[f"channel{index}/wavelength"], data[f"channel{index}/amplitude"]
        reference = np.where(np.isfinite(amplitude), data[f"channel{index}/spectrum"], np.nan)
        if (shots := run.prior.get(f"sample/spectrum{index}")) is not None:
            axes.plot(wavelength, shots + 0 * reference, color=RAW, linewidth=1, label="mean of the shots")
        axes.plot(wavelength, reference, color=REFERENCE, linewidth=1, label="mean reference")
        if np.nanstd(amplitude) > 0:
            axes.plot(
                wavelength, reference * amplitude**2, color=FOUND, linewidth=1, label="light in the crystal, as fitted"
            )
        finish(axes, WAVELENGTH, "counts above the dark", _title(run, index, "Measured spectra"))
    return figure


def scan(run: RunData) -> Figure | None:
    channels = _channels_with(run, "scan/measured")
    if not channels:
        return None
    figure, rows = panels(len(channels), 3, height=3.4, sharey="row")
    for index, row in zip(channels, rows, strict=True):
        delay, wavelength, measured, model, residual = (
            run.calibration[f"channel{index}/scan/{name}"]
            for name in ("delay", "wavelength", "measured", "model", "residual")
        )
        images = {_title(run, index, "Measured"): measured - 1, "Model": model - 1, "Residual": residual}
        limit = 100 * np.quantile(np.abs(measured - 1), 1 - CLIPPED)
        for axes, (title, image) in zip(row, images.items(), strict=True):
            mesh = axes.pcolormesh(
                wavelength, delay, 100 * image, cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True
            )
            finish(axes, WAVELENGTH, "delay (ps)" if axes is row[0] else "", title)
        figure.colorbar(mesh, ax=row, label="change of the spectrum (%)", pad=0.01)
    return figure


def corrections(run: RunData) -> Figure | None:
    found = run.summaries["calibration"].get("channels", [])
    channels = [
        index for index, each in enumerate(found) if each and (each["phase_std_deg"] or each["gain_change_std"])
    ]
    if not channels:
        return None
    figure, rows = panels(len(channels), len(CURVES), height=2.8)
    for index, row in zip(channels, rows, strict=True):
        wavelength, nominal = (run.calibration[f"channel{index}/{name}"] for name in ("wavelength", "nominal_coupling"))
        for axes, (name, (title, units)) in zip(row, CURVES.items(), strict=True):
            value, std = (run.calibration[f"channel{index}/{name}{suffix}"] for suffix in ("", "_std"))
            turned = np.nanmean(value) + (np.angle(nominal, deg=True) - np.nanmean(value) + 90) % 180 - 90
            ideal = {"coupling_phase": turned, "coupling_gain": abs(nominal), "amplitude": 1, "phase": 0}[name]
            axes.axhline(ideal, color=FAINT, linewidth=0.8, linestyle=":")
            band(axes, wavelength, value, value - 2 * std, value + 2 * std, "_")
            finish(axes, WAVELENGTH, units, _title(run, index, title) if axes is row[0] else title)
    return figure


def _channels_with(run: RunData, name: str) -> list[int]:
    return [
        index for index in range(len(run.summaries["pca"]["channels"])) if f"channel{index}/{name}" in run.calibration
    ]


def _title(run: RunData, index: int, title: str) -> str:
    return f"{title}, channel {index}" if len(run.summaries["pca"]["channels"]) > 1 else title
