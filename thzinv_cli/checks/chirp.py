"""Is the probe chirped, with the sign that its stretcher gives and at the rate that the config does?"""

from typing import Any

import numpy as np

from thzinv_cli.config.settings import Config
from thzinv_cli.findings import Caution, Wrong
from thzinv_cli.inference.calibration.scan_model import Scan
from thzinv_cli.inference.calibration.without_scan import ridge_slope
from thzinv_cli.inference.instrument import Readout
from thzinv_cli.optics.dispersion import GroupDelay

# A scan is flat if this share of its variance is the same at all colours, and if that is so many times the jitter.
FLAT_SHARE, FLAT_JITTERS = 0.85, 3.0
# The third order of dispersion over the second is about +0.6 fs in any glass. A mirrored axis takes 4/ω off its
# negative, so half of that divides the two, in units of 1/ω.
MIRRORED_BEND = -2.0
# The nulls contradict a given chirp from so many standard deviations and degrees. They test it if they fix it to this.
SIGMAS, WORTH_DEG, TESTED_SHARE = 3.0, 2.0, 0.03


def is_flat(scan: Scan, readout: Readout) -> bool:
    """Whether all colours change together from step to step, by more than the probe's energy jitters."""
    weight = 1 / readout.reference_variance
    change = scan.ratio - np.median(scan.ratio, axis=0)
    flat, jitter = change @ weight / weight.sum(), np.linalg.norm(weight @ readout.modes) / weight.sum()
    noise = len(weight) * np.mean(1 / scan.shots)
    share = np.mean(flat**2) * weight.sum() / max(np.mean(change**2 @ weight) - noise, 1e-30)
    return bool(share > FLAT_SHARE and np.abs(flat).max() > FLAT_JITTERS * jitter)


def unchirped(label: str) -> Wrong:
    return Wrong(
        f"In the scan {label}, all colours change together, and no pulse moves across the spectrum. The probe seems "
        "not to be chirped, so its spectrum holds no time axis: put the stretcher in its path. If it is the probe's "
        "energy that changes between steps, give THz-blocked spectra for each as calibration.reference."
    )


def judge_sign(config: Config, dispersion: GroupDelay, *, reversed_delays: bool) -> list[str]:
    """Of a measured chirp. With `reversed_delays`, the scan's were turned round to give the stretcher's sign."""
    calibration = config.calibration
    key = "calibration.delays.direction" if calibration.scan else "calibration.table.direction"
    if calibration.stretcher is None and dispersion.alpha < 0 and calibration.route in ("scan", "table"):
        return [
            Caution(
                f"The chirp rate is negative ({dispersion.alpha:.4g} ps^-2), which glass cannot give. With a grating "
                f"stretcher, set calibration.stretcher to grating. Otherwise time runs backwards ({key}), or the "
                "frames are mirrored against their wavelength axis (`mirrored`)."
            )
        ]
    if not reversed_delays:
        return []
    turned = f"The scan gave a chirp of the wrong sign for {calibration.stretcher}, so its delays were reversed."
    mirrored = "the frames are mirrored against their wavelength axis, and time now runs backwards: see `mirrored`."
    bend, doubt = _bend(dispersion) if calibration.stretcher == "glass" else (0.0, np.inf)
    if bend - 2 * doubt > MIRRORED_BEND:
        return [f"{turned} The curve of the group delay confirms that. Reverse {key} to match."]
    if bend + 2 * doubt < MIRRORED_BEND:
        return [Wrong(f"{turned} But the group delay curves the wrong way for glass. More likely {mirrored}")]
    return [Caution(f"{turned} If that is right, reverse {key}. If not, {mirrored}")]


def judge_given(config: Config, calibration: dict[str, Any], turn: tuple[float, float]) -> list[str]:
    """Without a scan, only the nulls can test the chirp. A wrong rate moves them just as a stray phase does.

    They have moved as by the stray phase `turn`, in radians with its error.
    """
    if config.calibration.scan:
        return []
    channel, alpha = next(each for each in config.data if each.gain), calibration["alpha"]
    off, std = np.degrees(turn)
    slope = np.radians(ridge_slope(alpha, np.radians(channel.phase_deg)))
    rival = alpha / (1 + slope * off)
    allowed = abs(rival - calibration["given_alpha"]) < 2 * calibration["given_alpha_std"]
    if abs(off) > max(SIGMAS * np.hypot(std, channel.phase_std_deg or 0), WORTH_DEG) and not allowed:
        return [
            Caution(
                f"The nulls contradict calibration.{config.calibration.route}: they lie where a chirp rate of about "
                f"{rival:.3g} ps^-2 would put them, not {calibration['given_alpha']:.4g}. That was taken for a stray "
                f"phase of {off:+.0f}°, or ripple to that effect; if the chirp is what is off, so is the scale of "
                "time. A delay scan tells them apart. Without one, give the doubt that you have: "
                "calibration.alpha_std, or the channel's phase_std_deg."
            )
        ]
    if config.calibration.alpha and not config.calibration.alpha_std and not 0 < abs(slope) * std < TESTED_SHARE:
        return [
            Caution(
                "calibration.alpha is taken as exact, and the shots' nulls do not test it. It sets the scale of time: "
                "give its doubt as calibration.alpha_std, or record a delay scan."
            )
        ]
    return []


def _bend(dispersion: GroupDelay) -> tuple[float, float]:
    """The third order of dispersion over the second, times the carrier, and its error."""
    if len(dispersion.coefficients) < 2:
        return 0.0, np.inf
    unit = 2 * dispersion.carrier / dispersion.coefficients[0]
    return float(unit * dispersion.coefficients[1]), float(abs(unit) * np.sqrt(dispersion.covariance[1, 1]))
