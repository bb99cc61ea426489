"""The beam's pointing on the spectrometer: as the config gives it or as the run shows it, and what that leaves open."""

import numpy as np

from thzinv_cli.checks.tally import Tally
from thzinv_cli.inference.instrument import Instrument
from thzinv_cli.inference.probe.pointing import Pointing

# A pointing under this is not worth a line of the verdict.
SMALLEST_FS = 1.0


def declared_pointing_ps(instrument: Instrument, pixels: float) -> float:
    """Of so many `pixels` rms, at the centre of the spectrum."""
    probe = instrument.readout.tracks[instrument.signal_channel].probe
    step = np.abs(np.gradient(instrument.dispersion.delay(probe.omega)))[np.abs(probe.omega - probe.centroid).argmin()]
    return pixels * float(step)


def assumed_pointing(pointing: Pointing) -> Tally:
    """For one that was judged from the run."""
    if 1e3 * pointing.most_ps < SMALLEST_FS:
        return Tally()
    claim = (
        f"The beam's pointing on the spectrometer moves a shot's time axis by {1e3 * pointing.likely_ps:.1f} fs rms, "
        f"which is in the bands. The delays would allow up to {1e3 * pointing.most_ps:.0f} fs rms. If you know it, set "
        "spectrometer.pointing_px."
    )
    return Tally(assumed=[claim])
