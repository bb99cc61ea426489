"""A narrow line that the shots' spectrum has and the references' lacks, as scattered pump light gives.

One channel can put it down to a waveform, which then rings on either side of it. But a field brings light from
elsewhere in the spectrum, and has to be just so to leave only a line. So the line explains the shots far better.
"""

from dataclasses import dataclass, replace

import numpy as np

from thzinv_cli.inference.instrument import Instrument
from thzinv_cli.inference.priors.common import Common
from thzinv_cli.inference.priors.rounds import Round
from thzinv_cli.inference.priors.ways import Way

# Envelopes that have taken a line hide most of it. So they are fitted anew beside any that stands out by so many
# standard errors, which noise seldom does.
SUSPECT_SIGMAS = 4.0
# A line needs this log evidence: 7 for being the best of a thousand, and odds of 150 to 1. A dip is 20 times
# rarer, and a wide line can look much like one elsewhere.
LINE_EVIDENCE, RARER_DIP = 12.0, 3.0
# It is usually this share of the probe.
USUAL_HEIGHT = 0.03


@dataclass(frozen=True)
class StrayLine:
    """A Gaussian with the rms `width_ps` of group delay, at `delay_ps` in a `channel`. It is `bright`, or a dip."""

    channel: int
    delay_ps: float
    width_ps: float
    bright: bool = True

    def shape(self, instrument: Instrument) -> np.ndarray:
        """(B,)"""
        apart = (instrument.readout.delay_ps - self.delay_ps) / self.width_ps
        return np.exp(-np.minimum(apart**2 / 2, 60)) * (instrument.readout.channel == self.channel)


def stray_line(last: Round, common: Common, *, wary: bool) -> StrayLine | None:
    """The likeliest, if the shots ask for one. `common` is that of the `last` round."""
    suspects = _suspects(last.run.instrument, *common.unexplained(common.likeliest()))
    evidence = {line: _evidence(last, line, wary=wary) - RARER_DIP * (not line.bright) for line in suspects}
    return max((line for line in suspects if evidence[line] > LINE_EVIDENCE), key=evidence.__getitem__, default=None)


def _suspects(instrument: Instrument, information: np.ndarray, pull: np.ndarray) -> list[StrayLine]:
    """The best line and the best dip, where they stand out: what is left of either has the other beside it.

    Widths go from half a bin to 1/√α. A wider line ends short of the first null, and is the image of a slow pulse.
    """
    narrowest, widest = instrument.step_ps / 2, abs(instrument.dispersion.alpha) ** -0.5
    widths = narrowest * 2.0 ** np.arange(max(np.log2(widest / narrowest), 1))
    places = list(zip(instrument.readout.channel.tolist(), instrument.readout.delay_ps.tolist(), strict=True))
    trials = [StrayLine(channel, delay, width) for width in widths.tolist() for channel, delay in places]
    shapes = np.array([trial.shape(instrument) for trial in trials])
    # No line is much higher than the probe, so bins without weight count for nothing.
    sigmas = shapes @ pull / np.sqrt(1 + np.abs(np.vecdot(shapes @ information, shapes)))
    best = [row for row in (sigmas.argmax(), sigmas.argmin()) if abs(sigmas[row]) > SUSPECT_SIGMAS]
    return [replace(trials[row], bright=bool(sigmas[row] > 0)) for row in best]


def _evidence(last: Round, line: StrayLine, *, wary: bool) -> float:
    """The log evidence with the `line` over that without."""
    way = Way(USUAL_HEIGHT * line.shape(last.run.instrument)[:, None])
    return last.evidence_for(way, wary=wary, least=LINE_EVIDENCE)
