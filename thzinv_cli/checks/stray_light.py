"""Light in the shots that is not the probe's, or pixels that have dimmed since the references."""

from collections.abc import Sequence

import numpy as np

from thzinv_cli.checks.tally import Tally
from thzinv_cli.findings import Caution
from thzinv_cli.inference.instrument import Instrument
from thzinv_cli.inference.priors.stray_light import StrayLine

# The range to leave out reaches so many of the line's rms widths, since the waveform hides part of its wings.
REACH = 4
CLAIM = "The shots' spectrum has no narrow line that the references lack."


def check_stray_light(line: StrayLine | None, instrument: Instrument, keys: Sequence[str]) -> Tally:
    """The channels have these `keys` in the config."""
    if line is None:
        return Tally(checked=[CLAIM])
    probe, key = instrument.readout.tracks[line.channel].probe, keys[line.channel]
    apart = np.abs(instrument.dispersion.delay(probe.omega[probe.lit]) - line.delay_ps)
    wavelength = probe.wavelength_nm[probe.lit]
    covered = wavelength[apart <= apart.min() + REACH * line.width_ps]
    shape, cause = ("line", "scattered pump light") if line.bright else ("dip", "dust or failing pixels")
    finding = Caution(
        f"{key}.shots has a narrow {shape} at {wavelength[apart.argmin()]:.1f} nm that the references lack. It looks "
        f"like {cause}, but was taken for a field. Remove the cause, or leave out {covered.min():.1f} to "
        f"{covered.max():.1f} nm with {key}.use_nm. If you cannot see it in the spectra, it is the calibration that "
        "does not fit: check the chirp's rate and sign, and `mirrored`."
    )
    return Tally(findings=[finding])
