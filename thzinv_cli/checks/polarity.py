"""A pulse whose sign changes within the run. What is learned from the run takes its shots to be like their mean."""

import numpy as np

from thzinv_cli.checks.tally import Tally
from thzinv_cli.findings import Caution
from thzinv_cli.inference.priors.first_look import CLEARLY_ALIGNED, align
from thzinv_cli.inference.pulse import delayed


def check_polarity(waveforms: np.ndarray) -> Tally:
    """Of the usual shots' `waveforms` (S, T). Half a period of timing jitter also turns an oscillation over."""
    shape = np.linalg.eigh(waveforms.T @ waveforms)[1][:, -1]
    signs = np.where(waveforms @ shape < 0, -1, 1)
    plain, signed, aligned = (
        np.var(each, axis=0).sum()
        for each in (waveforms, signs[:, None] * waveforms, delayed(waveforms, -align(waveforms)))
    )
    if signed >= min(CLEARLY_ALIGNED * plain, aligned):
        return Tally()
    caution = Caution(
        f"The pulse has the opposite sign in {(1 - abs(signs.mean())) / 2:.0%} of the shots. The run then has no "
        "common waveform: the bands may be far too narrow, and delays and scales mean little. Invert each sign as a "
        "run of its own, with data.shots.pattern or flag, or set prior.kind to null-rule."
    )
    return Tally(findings=[caution])
