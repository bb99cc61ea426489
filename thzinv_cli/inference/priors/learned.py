"""The learned prior: where in time and frequency the run's signal lives, and how strong it is.

It has zero mean, and leaves each shot all the room that the run's waveform had.
"""

import numpy as np

from thzinv_cli.inference.priors.choice import Choice, Findings
from thzinv_cli.inference.priors.field_prior import FieldPrior, truncated_basis
from thzinv_cli.inference.priors.learning import Learned
from thzinv_cli.inference.priors.pool import NEGLIGIBLE


def choose(findings: Findings) -> Choice:
    learned, smallest = findings.learned, NEGLIGIBLE * findings.instrument.noise_level**2
    basis, remainder = truncated_basis(_for_any_shot(learned), smallest=smallest)
    prior = FieldPrior(basis, remainder, learned.drift.modes, findings.scale, False, learned.pool.variation_root())
    return Choice(prior, f"Learned by marginal likelihood from {learned.used.sum()} shot(s) of this run.")


def _for_any_shot(learned: Learned) -> np.ndarray:
    """(T, T): the covariance of the run's envelopes, and any amount of its waveform, at the shots' delays.

    To one shot slow tails look like the probe's jitter, and weak ringing like noise. Without the waveform, every shot
    would leave them out alike. The shots' own parts add their covariance, and so does the doubt about that waveform.
    """
    pool = learned.pool
    pulse, variation = pool.shared.pulse, pool.variation
    covariance = learned.covariance + np.outer(pulse.values, pulse.values)
    moved = [pulse.moved(pulse.moved(covariance, delay).T, delay) for _, delay in pool.spread_of_placings()]
    own = np.hstack([variation.basis, variation.trend[1:].T, pool.shared.waveform_errors.T])
    return np.mean(pool.placing[:, 0] ** 2) * np.mean(moved, axis=0) + own @ own.T + np.diag(variation.remainder)
