"""Shots whose light differs from that of references which should share their probe.

A pump or a chopper that deflects the beam does that in step with the shots. A shift of 0.1 nm is then taken for a field
that slopes by a per cent across the window, and a step of the light for a constant field. But a pulse's tails die
away, and a delay scan of the same pulse shows where.
"""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.inference.priors.rounds import Round
from thzinv_cli.inference.priors.ways import USUAL_ENERGY, Way, reshaping_way
from thzinv_cli.inference.priors.witness import Witness

# The log evidence that it takes: odds of 20 to 1. A smooth spectrum cannot give much more, however far it has moved,
# since a field can have the same slope.
DISPLACED_EVIDENCE = 3.0


@dataclass(frozen=True)
class Displaced:
    """Whether the shots' spectrum is `shifted` or widened, and whether the light of any channel has `stepped`."""

    shifted: bool
    stepped: bool

    @classmethod
    def of(cls, last: Round, witness: Witness | None) -> "Displaced":
        """Each holds if it explains the `last` round far better than a waveform alone."""

        def shows(way: Way) -> bool:
            return last.evidence_for(way, wary=False, least=DISPLACED_EVIDENCE, witness=witness) > DISPLACED_EVIDENCE

        readout = last.run.instrument.readout
        steps = Way(USUAL_ENERGY * (readout.channel[:, None] == np.unique(readout.channel)))
        return cls(shows(reshaping_way(readout)), shows(steps))
