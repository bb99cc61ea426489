"""Whether the calibration is known well enough for its errors to reach the bands, which they do to first order."""

import numpy as np

from thzinv_cli.checks.tally import Tally
from thzinv_cli.findings import Caution
from thzinv_cli.inference.priors.pool import Shared

# The second order is about the square of the first, so it rivals that from this share of the waveform.
LINEAR_SHARE = 0.5


def check_bench_doubt(shared: Shared, trusted: np.ndarray) -> Tally:
    """For a run with a signal. Sizes are rms over the `trusted` times."""
    doubt = np.linalg.norm(shared.waveform_errors[: shared.benches, trusted])
    share = doubt / np.linalg.norm(shared.waveform[trusted])
    if not share > LINEAR_SHARE:
        return Tally()
    text = (
        f"The calibration's errors come to {share:.0%} of the waveform, more than the bands can carry, and its shape "
        "may be wrong. Calibrate with a delay scan. If calibration.fit_bench is false, set it to true."
    )
    return Tally(findings=[Caution(text)])
