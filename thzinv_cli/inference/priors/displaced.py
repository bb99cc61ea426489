"""A spectrum that lies elsewhere in the shots than in references which should share their probe.

A pump or a chopper that deflects the beam does that in step with the shots. A shift of 0.1 nm is then taken for a field
that slopes by a per cent across the window. But a pulse's tails die away towards the ends, where this slope grows.
"""

from thzinv_cli.inference.priors.rounds import Round
from thzinv_cli.inference.priors.ways import reshaping_way

# The log evidence that it takes: odds of 20 to 1. A smooth spectrum cannot give much more, however far it has moved,
# since a field can have the same slope.
DISPLACED_EVIDENCE = 3.0


def is_displaced(last: Round) -> bool:
    """Whether a shift or a widening of the spectrum explains the `last` round far better than a waveform alone."""
    way = reshaping_way(last.run.instrument.readout)
    return last.evidence_for(way, wary=False, least=DISPLACED_EVIDENCE) > DISPLACED_EVIDENCE
