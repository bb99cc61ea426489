"""A calibration's findings in numbers, and its warnings."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from thzinv_cli.checks.chirp import judge_given
from thzinv_cli.config.settings import Config
from thzinv_cli.findings import Caution, findings_of
from thzinv_cli.inference.calibration.corrections import Curve, corrections
from thzinv_cli.inference.calibration.scan_fit import POOR_CHI2, ScanFit
from thzinv_cli.inference.calibration.shot_fit import ShotFit
from thzinv_cli.optics.bench import Bench
from thzinv_cli.optics.dispersion import GroupDelay
from thzinv_cli.optics.fourier import angular_frequency
from thzinv_cli.optics.probe import Probe
from thzinv_cli.optics.tracks import Track
from thzinv_cli.report.bench_advice import IDEAL_BENCH, advice, assumed
from thzinv_cli.results.calibration_file import EarlierCalibration
from thzinv_cli.results.output_file import Summary, plain
from thzinv_cli.sources.sampled_records import list_faults
from thzinv_cli.sources.scan_records import ScanRecords

ENOUGH_COVERAGE = 0.7
LARGE_DOUBT_FS = 40
# A scan also fits badly if its steps lie this far from the curve, rms.
POOR_RESIDUAL_PS = 0.1
# Three times the widest prior on the phase.
FAR_PHASE_DEG = 45.0
# A usual spectrometer resolves 0.2 nm. It then takes 3 % off a tone of 2 THz at the first of these group delays per nm,
# and 13 % at the second.
STEEP_PS_PER_NM, TOO_STEEP_PS_PER_NM = 0.25, 0.5
CARRIED = ("channels", "advice", "assumed")


@dataclass(frozen=True)
class Calibrated:
    """The `bench`, and what it came from: `scans` by channel, a `given` chirp, an `earlier` file, and the `shots`.

    `time_ps` and `residual_ps` (N,) are the points that the group delay was fitted to; the latter NaN where unseen.
    """

    bench: Bench
    time_ps: np.ndarray = field(default_factory=lambda: np.empty(0))
    residual_ps: np.ndarray = field(default_factory=lambda: np.empty(0))
    scans: dict[int, tuple[ScanFit, ScanRecords]] = field(default_factory=dict)
    given: GroupDelay | None = None
    earlier: EarlierCalibration | None = None
    shots: ShotFit | None = None
    warnings: list[str] = field(default_factory=list)


def summarise(config: Config, tracks: Sequence[Track], found: Calibrated) -> Summary:
    dispersion, probe = found.bench.dispersion, tracks[0].probe
    window = np.sort(dispersion.delay(probe.omega[probe.bright])[[0, -1]])
    summary = {
        "source": config.calibration.route,
        "alpha": plain(dispersion.alpha),
        "alpha_std": plain(dispersion.alpha_std),
        "carrier_nm": plain(angular_frequency(dispersion.carrier)),
        "window_ps": plain(window),
        "channels": [_channel(config, index, track, found) for index, track in enumerate(tracks)],
    }
    if found.scans:
        summary |= {f"scan_{name}": value for name, value in summary["channels"][0]["scan"].items()}
    if found.shots:
        summary["shot_chi2"] = found.shots.chi2 and plain(found.shots.chi2)
    if found.given:
        summary |= {"given_alpha": plain(found.given.alpha), "given_alpha_std": plain(found.given.alpha_std)}
    if len(found.time_ps):
        seen = found.residual_ps[np.isfinite(found.residual_ps)]
        summary["coverage"] = plain(np.ptp(np.clip(found.time_ps, *window)) / np.ptp(window))
        summary["residual_rms_fs"] = plain(1e3 * np.sqrt(np.mean(seen**2))) if len(seen) else None
    warnings = found.warnings + _scan_warnings(found) + _axis_warnings(config, summary, dispersion, probe)
    if found.earlier:
        return _as_earlier(summary, found.earlier.summary, warnings)
    warnings += judge_given(config, summary, found.shots.turn if found.shots else (0.0, 0.0))
    return summary | {"advice": advice(config, summary), "assumed": assumed(config, summary), "warnings": warnings}


def _as_earlier(summary: Summary, earlier: Summary, warnings: list[str]) -> Summary:
    """What was found and doubted then still holds. A format-1 file fitted nothing but the group delay."""
    carried = {"advice": [], "assumed": [IDEAL_BENCH]} | {key: earlier[key] for key in CARRIED if key in earlier}
    doubts = [
        type(text)(f"From the earlier calibration: {text}") for text in findings_of(earlier) if text not in warnings
    ]
    return summary | carried | {"warnings": warnings + doubts}


def _channel(config: Config, index: int, track: Track, found: Calibrated) -> Summary:
    """The coupling at the carrier and its change from the bright spectrum's blue end to its red; then the ripples."""
    if track.coupling == 0:
        return {}
    given, bright = config.data[index], track.probe.omega[track.probe.bright]
    places = np.array([bright.max(), found.bench.dispersion.carrier, bright.min()])
    coupling = corrections(found.bench, index, track, places, nominal_phase=np.radians(given.phase_deg))
    phase, size = coupling.coupling_phase, coupling.coupling_size
    gain, phase_change, size_change = given.gain * np.exp(size.value[1]), phase.change(0, 2), size.change(0, 2)
    summary = {
        "phase_deg": plain(np.degrees(phase.value[1])),
        "phase_std_deg": plain(np.degrees(phase.std[1])),
        "phase_change_deg": plain(np.degrees(phase_change.value)),
        "phase_change_std_deg": plain(np.degrees(phase_change.std)),
        "gain": plain(gain),
        "gain_std": plain(abs(gain) * size.std[1]),
        "gain_change": plain(size_change.value),
        "gain_change_std": plain(size_change.std),
    }
    if index in found.scans:
        fit, records = found.scans[index]
        if config.fits_bench and not fit.tracked:
            even = np.linspace(bright.min(), bright.max(), len(bright))
            light = corrections(fit.bench, 0, track, even, nominal_phase=0)
            summary |= {"amplitude_ripple": _ripple(light.amplitude, even), "phase_ripple": _ripple(light.phase, even)}
        summary["scan"] = {
            "chi2": plain(fit.chi2),
            "explained": plain(fit.explained),
            "error_factor": plain(np.sqrt(fit.inflation)),
            "tracked": fit.tracked,
            "faults": records.faults,
            "masked_pixels": records.masked_pixels,
        }
    if found.shots and index in found.shots.axis_shifts:
        nm_per_omega = angular_frequency(places[1]) / places[1]
        shift, std = found.shots.axis_shifts[index]
        summary |= {"axis_shift_nm": plain(-shift * nm_per_omega), "axis_shift_std_nm": plain(std * nm_per_omega)}
    return summary


def _ripple(curve: Curve, omega: np.ndarray) -> Summary:
    """The rms of a curve on the even grid `omega`, and its most significant wave. Its smooth part is left out."""
    smooth = np.linalg.qr(np.vander(np.linspace(-1, 1, len(omega)), 3))[0]
    rest = np.vstack([curve.value, curve.errors])
    rest -= rest @ smooth @ smooth.T
    delays_ps = 2 * np.pi * np.fft.rfftfreq(4 * len(omega), omega[1] - omega[0])[4:]
    value, *errors = np.abs(np.fft.rfft(rest * np.hanning(len(omega)), 4 * len(omega))[:, 4:])
    # Waves far weaker than the strongest are its own leakage, however small their errors.
    sigmas = value / (np.linalg.norm(errors, axis=0) + 0.02 * value.max() + 1e-12)
    best = np.argmax(sigmas * value)
    return {
        "rms": plain(np.std(rest[0])),
        "sigmas": plain(sigmas[best]),
        "period_nm": plain(2 * np.pi / delays_ps[best] * angular_frequency(omega.mean()) / omega.mean()),
        "delay_ps": plain(delays_ps[best]),
    }


def _scan_warnings(found: Calibrated) -> list[str]:
    warnings: list[str] = []
    for index, (fit, records) in found.scans.items():
        name = f"channel {index}'s delay scan" if index else "the delay scan"
        if records.faults:
            warnings.append(f"Left out of {name}: {list_faults(records.faults)} record(s).")
        quality = f"chi-squared is {fit.chi2:.3g}, and the model accounts for {fit.explained:.0%} of the signal"
        mend = "Check the delays, gain and phase_deg, and leave out stray light with use_nm."
        if fit.tracked:
            warnings.append(
                Caution(
                    f"No single waveform explains {name}: {quality}. The group delay was taken from where the signal "
                    f"lies at each colour, with errors to match, and the bench was not measured. {mend}"
                )
            )
        elif fit.chi2 > POOR_CHI2 or np.nanstd(np.r_[fit.residual_ps, 0]) > POOR_RESIDUAL_PS:
            warnings.append(
                Caution(
                    f"One waveform does not explain {name} well: {quality}. The calibration's errors were widened "
                    f"{np.sqrt(fit.inflation):.1f} times for that. {mend}"
                )
            )
        if fit.cut_off_thz:
            warnings.append(
                Caution(
                    f"There is signal in {name} beyond {fit.cut_off_thz:.1f} THz, the highest frequency that could be "
                    "fitted. The bench can then be wrong beyond its errors. Leave out the delays at which the pulse "
                    "is far outside the window, or shorten the window with use_nm."
                )
            )
    if found.shots and (found.shots.chi2 or 0) > POOR_CHI2:
        warnings.append(
            Caution(
                f"No bench within the doubt given explains the shots (chi-squared {found.shots.chi2:.3g}). Check the "
                "calibration, and each channel's gain, phase_deg and wavelengths."
            )
        )
    return warnings


def _axis_warnings(config: Config, summary: Summary, dispersion: GroupDelay, probe: Probe) -> list[str]:
    warnings: list[str] = []
    for index, (given, found) in enumerate(zip(config.data, summary.get("channels", ()), strict=False)):
        if found and abs(found["phase_deg"] - given.phase_deg) > FAR_PHASE_DEG:
            warnings.append(
                Caution(
                    f"The coupling's phase of channel {index} comes out as {found['phase_deg']:.0f}°, far from its "
                    f"phase_deg of {given.phase_deg:g}. The field's sign and size are then in doubt. Check phase_deg "
                    "and gain, or hold the phase with phase_std_deg."
                )
            )
    if summary.get("coverage", 1) < ENOUGH_COVERAGE:
        warnings.append(
            Caution(
                f"The calibration {summary['source']} covers only {summary['coverage']:.0%} of the probe's window, so "
                "the rest of the time axis is extrapolated. Scan the pulse across the whole lit spectrum."
            )
        )
    if (doubt := 1e3 * dispersion.delay_std(probe.omega[probe.bright]).max()) > LARGE_DOUBT_FS:
        mend = "Calibrate with more delays and shots" if config.calibration.scan else "A delay scan would measure it"
        warnings.append(f"The time axis is uncertain by up to {doubt:.0f} fs. {mend}.")
    steepness = np.ptp(summary["window_ps"]) / np.ptp(probe.wavelength_nm[probe.bright])
    if not config.spectrometer.resolution_nm and steepness > STEEP_PS_PER_NM:
        kind = Caution if steepness > TOO_STEEP_PS_PER_NM else str
        warnings.append(
            kind(
                f"With a window this long, a line shape of 0.2 nm would blur the waveform by {200 * steepness:.0f} fs, "
                "and the bands do not cover that. Set spectrometer.resolution_nm."
            )
        )
    return warnings
