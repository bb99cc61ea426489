"""Figures of the calibration, the probe and the prior."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from thzinv_cli.optics.nulls import null_frequencies
from thzinv_cli.report.data import RunData
from thzinv_cli.report.style import FAINT, FOUND, FREQUENCY, RAW, REFERENCE, TIME, WAVELENGTH, band, finish, panels


def calibration(run: RunData) -> Figure:
    data = run.calibration
    figure, ((curve, residuals, field),) = panels(1, 3)
    lit = data["probe/lit"]
    delay, std = data["group_delay"][lit], data["group_delay_std"][lit]
    curve.plot(data["wavelength"][lit], delay, color=FOUND)
    finish(curve, WAVELENGTH, "group delay (ps)", "Which colour arrives when")
    residuals.fill_between(delay, -1e3 * std, 1e3 * std, color=FOUND, alpha=0.25, linewidth=0, label="curve, ±1σ")
    residuals.plot(data["fit/time"], 1e3 * data["fit/residual"], "o", color=REFERENCE, markersize=3)
    finish(residuals, TIME, "residual (fs)", "Fit residuals" if len(data["fit/time"]) else "No points to compare")
    field.plot(data["probe/time"], np.abs(data["probe/field"]), color=REFERENCE)
    field.axvspan(*run.summaries["calibration"]["window_ps"], color=FAINT, alpha=0.12, label="trusted")
    finish(field, TIME, "amplitude", "The probe in time")
    return figure


def probe_modes(run: RunData) -> Figure:
    data = run.pca
    figure, ((mean, modes, shares),) = panels(1, 3)
    for index in range(len(run.summaries["pca"]["channels"])):
        counts = np.where(data[f"channel{index}/sound"], data[f"channel{index}/mean"], np.nan)
        mean.plot(data[f"channel{index}/wavelength"], counts, linewidth=1, label=f"channel {index}")
    finish(mean, WAVELENGTH, "counts", "Mean probe")
    lit = run.calibration["probe/lit"] & (data["channel0/mean"] > 0)
    wavelength, counts = data["channel0/wavelength"][lit], data["channel0/mean"][lit]
    for mode in data["channel0/noise_modes"]:
        modes.plot(wavelength, 100 * mode[lit] / counts, color=FAINT, linewidth=0.5)
    for index, mode in enumerate(data["channel0/modes"][:6]):
        modes.plot(wavelength, 100 * mode[lit] / counts, linewidth=1.2, label=f"mode {index + 1}")
    finish(modes, WAVELENGTH, "change per σ (%)", "Modes; grey ones go to the noise")
    explained = data["explained_variance"]
    shares.bar([str(index + 1) for index in range(len(explained))], 100 * explained, color=FOUND)
    finish(shares, "mode", "variance (%)", f"The kept modes explain {explained.sum():.0%}")
    return figure


def prior(run: RunData) -> Figure:
    data, learned = run.prior, "learned/envelopes" in run.prior
    figure, (axes,) = panels(1, 1 + learned)
    time, trusted = data["time"], run.result["trusted"]
    band(axes[0], time, data["sample/median"], -2 * data["std"], 2 * data["std"], "median shot; prior ±2σ shaded")
    axes[0].set_xlim(time[trusted][[0, -1]])
    finish(axes[0], TIME, "modulation", "What the prior allows")
    if learned:
        envelopes, centres = data["learned/envelopes"], data["learned/band_centres"]
        scale = LogNorm(envelopes.max() / 300, envelopes.max())
        mesh = axes[1].pcolormesh(time, np.arange(len(centres)), envelopes, norm=scale, cmap="magma", rasterized=True)
        axes[1].set_yticks(range(len(centres)), ["slower", *(f"{centre:.2g}" for centre in centres[1:])])
        axes[1].set_xlim(time[trusted][[0, -1]])
        figure.colorbar(mesh, label="rms modulation").minorticks_off()
        finish(axes[1], TIME, "band (THz)", "Where the signal was found")
    return figure


def nulls(run: RunData) -> Figure:
    data, alpha = run.prior, run.summaries["calibration"]["alpha"]
    figure, ((spectrum, trend),) = panels(1, 2)
    frequency, predicted = data["raw_spectrum/frequency"], data["nulls/predicted"]
    shown = frequency < 1.3 * predicted[-1]
    spectrum.semilogy(frequency[shown], data["raw_spectrum/shot"][shown], color=RAW, label="raw single shots, rms")
    spectrum.semilogy(frequency[shown], data["raw_spectrum/noise"][shown], color=FAINT, label="noise and probe jitter")
    for null in predicted:
        spectrum.axvline(null, color=REFERENCE, linestyle=":", linewidth=0.8)
    finish(spectrum, FREQUENCY, "amplitude (ps)", "Predicted nulls (dotted)")

    channels = range(len(run.summaries["pca"]["channels"]))
    coupling = next(g for index in channels if (g := complex(run.pca[f"channel{index}/coupling"])))
    if fitted := next(filter(None, run.summaries["calibration"].get("channels", [])), None):
        coupling = np.exp(1j * np.radians(fitted["phase_deg"]))
    rates = alpha * np.linspace(0.3, 2, 50)
    lines = trend.plot(
        rates, [null_frequencies(rate, len(predicted), coupling) for rate in rates], color=FAINT, linewidth=1
    )
    lines[0].set_label("predicted")
    trend.plot(np.full(len(predicted), alpha), data["nulls/observed"], "o", color=FOUND, label="observed")
    finish(trend, "chirp rate α (ps⁻²)", FREQUENCY, "Nulls against the chirp rate")
    return figure
