"""What is known of the axes of the result: the direction and the scale of time, and the field's sign."""

import numpy as np

from thzinv_cli.checks.tally import Tally
from thzinv_cli.config.settings import Config
from thzinv_cli.findings import Caution
from thzinv_cli.inference.consistency.arrow import ringing_side

ALWAYS_ASSUMED = [
    "The wavelength axis is right, and the field has the sign that `gain` gives it.",
]
SETTLED = "Time runs forwards: the scan's delays give the chirp the sign that its stretcher must."
CAUSES = {
    "scan": "the sign of calibration.delays.direction",
    "table": "the sign of calibration.table.direction, and whether the frames are `mirrored`",
    "alpha": "the sign of calibration.alpha, and whether the frames are `mirrored`",
    "file": "the calibration that calibration.file names, and whether the frames are `mirrored`",
}


def check_time_axis(config: Config, waveform: np.ndarray | None, std: np.ndarray) -> Tally:
    """`waveform` is the run's in the trusted window, or None if it has no signal."""
    calibration, tally = config.calibration, Tally(assumed=list(ALWAYS_ASSUMED))
    side, causes = 0 if waveform is None else ringing_side(waveform, std), CAUSES[calibration.route]
    if calibration.route == "file":
        tally.assumed.append("The optics have been left alone since the calibration that calibration.file names.")
    if calibration.scan:
        tally.assumed.append("The stage's delays are right, with their units and passes. They set the scale of time.")
    if calibration.scan and calibration.stretcher:
        return tally + Tally(checked=[SETTLED])
    if side < 0:
        settle = " If that is real, calibration.stretcher settles the direction." * bool(calibration.scan)
        found = f"The waveform rings before its main pulse, not after it, so time may run backwards. Check {causes}."
        return tally + Tally([Caution(found + settle)])
    support = "The ringing comes after the pulse, which agrees." if side else "The waveform does not show it."
    return tally + Tally(assumed=[f"The direction of time rests on {causes}. {support}"])
