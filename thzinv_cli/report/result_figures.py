"""Figures of the reconstruction. Each gives None where the run stores nothing to draw."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from thzinv_cli.inference.bands.spread import normal_quantile
from thzinv_cli.report.comparison import Comparison
from thzinv_cli.report.data import Arrays, RunData
from thzinv_cli.report.style import (
    FAINT,
    FOUND,
    FREQUENCY,
    MODULATION,
    RAW,
    REFERENCE,
    SAMPLED,
    TIME,
    band,
    finish,
    panels,
)

TRENDS = {
    "scale": "scale",
    "delay": "delay (ps)",
    "peak": "peak k·E",
    "arrival": "arrival (ps)",
    "chi2": "χ² per d.o.f.",
}


def _mean(run: RunData) -> Arrays:
    return {name.removeprefix("mean/"): values for name, values in run.result.items() if name.startswith("mean/")}


def _waveform(axes: Axes, run: RunData, shot: Arrays, label: str = "reconstructed", color: str = FOUND) -> None:
    keep = run.result["trusted"]
    time, modulation = run.result["time"][keep], shot["modulation"][keep]
    width = normal_quantile(run.summaries["inversion"]["credible_level"]) * shot["modulation_std"][keep]
    if "raw" in shot:
        axes.plot(time, shot["raw"][keep], color=RAW, linewidth=0.9, label="raw")
    band(axes, time, modulation, modulation - width, modulation + width, label, color)


def waveforms(run: RunData, comparison: Comparison | None) -> Figure | None:
    shots = [(f"Shot {run.example['shot']}", run.example)] if "modulation" in run.example else []
    shots.append(("Mean of the good shots", _mean(run)))
    if np.isnan(shots[-1][1]["modulation"]).all():
        return None
    figure, (axes,) = panels(1, len(shots), height=3.6, sharey=True)
    for each, (title, shot) in zip(axes, shots, strict=True):
        _waveform(each, run, shot)
        if comparison:
            fit = comparison.alignment
            each.plot(
                run.result["time"][fit.overlap],
                fit.trace[fit.overlap],
                "--",
                color=REFERENCE,
                linewidth=0.9,
                label="delay line",
            )
        finish(each, TIME, MODULATION, title)
    return figure


def incident_field(run: RunData) -> Figure | None:
    name = next((name for name in ("mean/aligned/incident_field", "mean/incident_field") if name in run.result), None)
    if name is None:
        return None
    figure, [[axes]] = panels(1, 1)
    curves = (run.result[each][run.result["trusted"]] for each in ("time", name, f"{name}_lower", f"{name}_upper"))
    time, field, lower, upper = curves
    band(axes, time, field, lower, upper, "")
    finish(axes, TIME, "incident field (kV/cm)")
    return figure


def aligned_mean(run: RunData) -> Figure | None:
    """Only where jitter has visibly blurred the plain mean."""
    mean, keep = _mean(run), run.result["trusted"]
    aligned = {name: mean.get(f"aligned/{name}", np.nan * keep) for name in ("modulation", "modulation_std")}
    if not np.any(np.abs(aligned["modulation"] - mean["modulation"])[keep] > 2 * aligned["modulation_std"][keep]):
        return None
    figure, ((axes,),) = panels(1, 1)
    axes.plot(run.result["time"][keep], mean["modulation"][keep], color=REFERENCE, linewidth=0.9, label="plain mean")
    _waveform(axes, run, aligned, "shots aligned")
    finish(axes, TIME, MODULATION)
    return figure


def validation(run: RunData, comparison: Comparison | None) -> Figure | None:
    if comparison is None:
        return None
    figure, ((residuals, ratios),) = panels(1, 2, width_ratios=[2, 1])
    mean, trace = _mean(run), np.where(comparison.alignment.overlap, comparison.alignment.trace, np.nan)
    _waveform(residuals, run, mean | {name: mean[name] - trace for name in ("modulation", "raw")})
    residuals.axhline(0, color=REFERENCE, linewidth=0.6)
    finish(residuals, TIME, "mean − delay line", "Residuals")
    nulls = comparison.summary["nulls"]
    for name, color in (("raw", RAW), ("reconstructed", FOUND)):
        values = [null[f"{name}_ratio"] for null in nulls]
        ratios.semilogy([f"{null['frequency_thz']:.2f}" for null in nulls], values, "o", color=color, label=name)
    ratios.axhline(1, color=REFERENCE, linewidth=0.6)
    ratios.margins(x=0.3, y=0.2)
    ratios.set_ylim(min(0.5, ratios.get_ylim()[0]), max(12, ratios.get_ylim()[1]))
    finish(ratios, "null (THz)", "delay line / single shot", "Amplitude ratio at the nulls")
    return figure


def spectra(run: RunData, comparison: Comparison | None) -> Figure | None:
    mean, frequency = _mean(run), run.result["spectrum/frequency"]
    if not np.nan_to_num(mean["spectrum/amplitude"]).any():
        return None
    shots = [(f"Shot {run.example['shot']}", run.example)] if "spectrum/amplitude" in run.example else []
    shots.append(("Mean of the good shots", mean))
    figure, axes = panels(2, len(shots), height=2.7, sharex=True, sharey="row")
    top = mean["spectrum/amplitude"].max()
    last = max(frequency[mean["spectrum/amplitude"] > 0.004 * top].max(), run.prior["nulls/predicted"][0])
    # Without a signal, the band's upper edge is what there is to see. Shots may also cancel in the mean.
    peak = max(np.nan_to_num(shot["spectrum/amplitude"]).max() for _, shot in shots)
    highest = max(2 * top, 1.2 * peak, 1.2 * np.nan_to_num(mean["spectrum/amplitude_upper"]).max())
    # Taking out the pulse's delay leaves a phase that can be read.
    arrival = run.result["time"][np.argmax(np.abs(mean["modulation"]) * run.result["trusted"])]
    ramp = np.exp(-2j * np.pi * frequency * arrival)
    for (amplitude, phase), (title, shot) in zip(axes.T, shots, strict=True):
        if "spectrum/raw_amplitude" in shot:
            amplitude.plot(frequency, shot["spectrum/raw_amplitude"], color=RAW, linewidth=0.9, label="raw")
            phase.plot(
                frequency, np.angle(np.exp(1j * shot["spectrum/raw_phase"]) * ramp), ".", color=RAW, markersize=3
            )
        value, low, high = (shot[f"spectrum/amplitude{end}"] for end in ("", "_lower", "_upper"))
        band(amplitude, frequency, value, np.maximum(low, 1e-6 * top), high, "reconstructed")
        value, low, high = (shot[f"spectrum/phase{end}"] for end in ("", "_lower", "_upper"))
        level = np.where(high - low > 6, np.nan, np.angle(np.exp(1j * value) * ramp))
        phase.vlines(frequency, level + low - value, level + high - value, color=FOUND, alpha=0.35, linewidth=3)
        phase.plot(frequency, level, ".", color=FOUND, markersize=4)
        if comparison:
            amplitude.plot(
                frequency, np.abs(comparison.spectrum), "--", color=REFERENCE, linewidth=0.9, label="delay line"
            )
            phase.plot(frequency, np.angle(comparison.spectrum * ramp), "_", color=REFERENCE, markersize=4)
        for null in run.prior["nulls/predicted"]:
            for each in (amplitude, phase):
                each.axvline(null, color=FAINT, linestyle=":", linewidth=0.8)
        amplitude.set(yscale="log", ylim=(highest / 2000, highest), xlim=(0, min(1.15 * last, frequency[-1])))
        phase.set_ylim(-3.6, 3.6)
        finish(amplitude, "", "amplitude (ps)", title)
        finish(phase, FREQUENCY, "phase (rad)")
    return figure


def mala_check(run: RunData) -> Figure | None:
    result = run.result
    if "mala_check/shot" not in result:
        return None
    figure, ((overlay, agreement),) = panels(1, 2, width_ratios=[2, 1])
    for prefix, label, color in (("map_", "MAP", FOUND), ("", "MALA", SAMPLED)):
        shot = {name: result[f"mala_check/{prefix}{name}"][0] for name in ("modulation", "modulation_std")}
        _waveform(overlay, run, shot, label, color)
    finish(overlay, TIME, MODULATION, f"Shot {result['mala_check/shot'][0]}")
    agreement.plot(result["mala_check/shift"], result["mala_check/width_ratio"], "o", color=SAMPLED)
    agreement.fill_between([0, 0.3], 0.85, 1.15, color=FAINT, alpha=0.15, label="agreement")
    finish(agreement, "rms difference (σ)", "band width, MAP / MALA", "All checked shots")
    return figure


def all_shots(run: RunData) -> Figure | None:
    if run.image is None or not np.nan_to_num(run.image).any():
        return None
    figure, ((axes,),) = panels(1, 1, height=3.8)
    first, last = np.flatnonzero(run.result["trusted"])[[0, -1]]
    image, time = run.image[:, first : last + 1], run.result["time"]
    limit, (start, stop) = np.nanmax(np.abs(image)), run.shot_range
    extent = (time[first], time[last], stop + 0.5, start - 0.5)
    axes.set_facecolor(FAINT)
    shown = axes.imshow(
        image, aspect="auto", cmap="RdBu_r", vmin=-limit, vmax=limit, extent=extent, interpolation="nearest"
    )
    figure.colorbar(shown, label=run.image_name)
    finish(axes, TIME, "shot")
    return figure


def trends(run: RunData) -> Figure:
    figure, axes = panels(len(run.trends), 1, height=1.6, sharex=True)
    for each, (name, trend) in zip(axes[:, 0], run.trends.items(), strict=True):
        each.vlines(trend.shot, trend.low, trend.high, color=FOUND, alpha=0.2)
        each.plot(trend.shot, trend.mean, ".", color=FOUND, markersize=3)
        finish(each, "shot" if name == "chi2" else "", TRENDS[name])
    return figure


def unusual(run: RunData) -> Figure | None:
    shots = [shot for shot in run.unusual if "modulation" in shot]
    if not shots:
        return None
    figure, axes = panels((len(shots) + 1) // 2, min(len(shots), 2), height=2.6, sharey=True)
    keep = run.result["trusted"]
    for each in axes.flat[len(shots) :]:
        each.remove()
    for each, shot in zip(axes.flat, shots, strict=False):
        _waveform(each, run, shot)
        each.plot(
            run.result["time"][keep],
            run.prior["sample/median"][keep],
            color=REFERENCE,
            linewidth=0.7,
            label="median shot",
        )
        finish(each, TIME, MODULATION, f"Shot {shot['shot']}")
    return figure
