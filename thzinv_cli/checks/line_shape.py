"""How wide a spectrometer's line may be before it matters, for a config that does not give it.

The records cannot tell: a line blurs the waveform just as a slower pulse would, and in a scan as timing jitter does.
"""

import numpy as np

from thzinv_cli.checks.tally import Tally
from thzinv_cli.inference.instrument import Instrument
from thzinv_cli.inference.priors.pool import Shared
from thzinv_cli.optics.encoding import FWHM_PER_SIGMA

# An error of so many standard deviations leaves the band.
OUTSIDE = 2.0


def tolerated_blur_ps(waveform: np.ndarray, std: np.ndarray, step_ps: float) -> float:
    """The FWHM of the Gaussian that first takes a `waveform` (T,) out of its band. It changes u by ½σ²u″."""
    curvature = np.abs(np.diff(waveform, 2)) / step_ps**2
    return float(FWHM_PER_SIGMA * np.sqrt(2 * OUTSIDE / np.max(curvature / std[1:-1])))


def assumed_line(instrument: Instrument, shared: Shared) -> Tally:
    """For a run with a signal."""
    if instrument.resolution_nm:
        return Tally()
    std = np.where(instrument.trusted, np.linalg.norm(shared.waveform_errors, axis=0), np.inf)
    probe = instrument.readout.tracks[instrument.signal_channel].probe
    nm_per_ps = np.ptp(probe.wavelength_nm[probe.bright]) / np.ptp(
        instrument.dispersion.delay(probe.omega[probe.bright])
    )
    widest = nm_per_ps * tolerated_blur_ps(shared.waveform, std, instrument.step_ps)
    claim = (
        f"The spectrometer's line is narrower than {widest:.2g} nm (FWHM). A wider one blurs the run's waveform by "
        "more than its band. Set spectrometer.resolution_nm."
    )
    return Tally(assumed=[claim])
