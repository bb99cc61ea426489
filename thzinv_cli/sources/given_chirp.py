"""The group delay as the config gives it: by a chirp rate or by a table."""

from dataclasses import dataclass, field

import numpy as np

from thzinv_cli.config.settings import Config
from thzinv_cli.errors import InputError
from thzinv_cli.findings import Caution
from thzinv_cli.inference.instrument import lit_window
from thzinv_cli.optics.dispersion import GroupDelay, from_chirp_rate, from_table
from thzinv_cli.optics.fourier import angular_frequency
from thzinv_cli.optics.probe import Probe
from thzinv_cli.sources.experiment import Experiment

WINDOW_LIMITS_PS = (0.2, 100.0)
# The third-order dispersion of glasses and gratings over their second-order dispersion, rms. SF11 has 0.6 fs.
USUAL_TOD_PS = 1e-3


@dataclass(frozen=True)
class GivenChirp:
    """The group delay, and the points (N,) that it was fitted to: their probe time and residual."""

    dispersion: GroupDelay
    time_ps: np.ndarray = field(default_factory=lambda: np.empty(0))
    residual_ps: np.ndarray = field(default_factory=lambda: np.empty(0))
    warnings: list[str] = field(default_factory=list)


def given_chirp(config: Config, experiment: Experiment, probe: Probe) -> GivenChirp:
    given = config.calibration
    if given.alpha is not None:
        centre = probe.centroid if given.center_wavelength_nm is None else angular_frequency(given.center_wavelength_nm)
        result = GivenChirp(
            from_chirp_rate(
                probe.centroid,
                alpha=given.alpha,
                alpha_std=given.alpha_std,
                tod_ps3=given.tod_ps3,
                tod_std_ps3=USUAL_TOD_PS / abs(2 * given.alpha) * config.doubts_tod,
                fod_ps4=given.fod_ps4,
                given_at=float(centre),
            )
        )
    else:
        wavelength, delay = experiment.table()
        if np.ptp(delay) == 0:
            raise InputError("calibration.table has the same delay at every wavelength. Check its `delay` column.")
        dispersion, residual = from_table(probe.centroid, angular_frequency(wavelength), delay, order=given.order)
        result = GivenChirp(dispersion, dispersion.delay(angular_frequency(wavelength)), residual)
        if np.std(residual) > 0.02:
            result.warnings.append(
                Caution(
                    f"calibration.table departs from the fitted curve by {1e3 * np.std(residual):.0f} fs rms. "
                    "Check it, or raise calibration.order."
                )
            )
        if given.contradicts(dispersion.alpha):
            raise InputError(
                f"calibration.table gives a chirp rate of {dispersion.alpha:.4g} ps^-2, a sign that {given.stretcher} "
                "cannot give. Reverse calibration.table.direction, or change calibration.stretcher."
            )
    check_window(config, result.dispersion, probe)
    return result


def check_window(config: Config, dispersion: GroupDelay, probe: Probe) -> None:
    first, last = lit_window([probe], dispersion)
    if not WINDOW_LIMITS_PS[0] <= last - first <= WINDOW_LIMITS_PS[1]:
        raise InputError(
            f"`calibration` in {config.path} makes the probe {last - first:.3g} ps long; thzinv handles "
            f"{WINDOW_LIMITS_PS[0]:g} to {WINDOW_LIMITS_PS[1]:g} ps. Check the units (alpha is in ps^-2)."
        )
    if not dispersion.is_monotonic(probe.omega[probe.lit]):
        raise InputError(
            f"`calibration` in {config.path} gives a group delay that turns back inside the probe's spectrum, so two "
            "colours would share a time. Check the higher orders or the table, or lower calibration.order."
        )
