"""What every kind of prior is chosen from, and what it gives back."""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.inference.instrument import Instrument, Shots
from thzinv_cli.inference.priors.bandwidth import Nulls, RawSpectrum
from thzinv_cli.inference.priors.field_prior import FieldPrior, ScalePrior
from thzinv_cli.inference.priors.learning import Learned
from thzinv_cli.inference.priors.pool import Pool


@dataclass(frozen=True, kw_only=True)
class Findings:
    """What a `sample` of the run shows, and the user's `scale` and `length_ps`.

    `drift` (B, D) are the further probe modes to allow.
    """

    instrument: Instrument
    sample: Shots
    spectrum: RawSpectrum
    nulls: Nulls
    learned: Learned
    drift: np.ndarray
    scale: ScalePrior
    length_ps: float | None


@dataclass(frozen=True)
class Choice:
    """The prior, the `reason` for it in words, and its correlation length if it has one.

    With a `pool`, the prior serves only for shots that are unlike the run.
    """

    prior: FieldPrior
    reason: str
    length_ps: float | None = None
    pool: Pool | None = None
