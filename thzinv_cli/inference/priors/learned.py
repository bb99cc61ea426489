"""The learned prior: where in time and frequency the run's signal lives, and how strong it is.

It has zero mean, so no shot is pulled towards the others.
"""

import numpy as np

from thzinv_cli.inference.model import Model, field_jacobian, probe_whitener
from thzinv_cli.inference.optimise import solve_one
from thzinv_cli.inference.priors.choice import Choice, Findings
from thzinv_cli.inference.priors.field_prior import FieldPrior, truncated_basis
from thzinv_cli.inference.priors.pool import NEGLIGIBLE


def choose(findings: Findings) -> Choice:
    learned, smallest = findings.learned, NEGLIGIBLE * findings.instrument.noise_level**2
    covariance = _for_any_shot(findings)
    missed = _missed(findings, truncated_basis(covariance, smallest=smallest)[0])
    basis, remainder = truncated_basis(covariance + np.outer(missed, missed), smallest=smallest)
    prior = FieldPrior(basis, remainder, learned.drift.modes, findings.scale, False, learned.pool.variation_root())
    return Choice(prior, f"Learned by marginal likelihood from {learned.used.sum()} shot(s) of this run.")


def _for_any_shot(findings: Findings) -> np.ndarray:
    """(T, T): the covariance that the run's waveform was drawn from, at the shots' delays.

    The shots' own parts add theirs, and so does the doubt that is left about that waveform.
    """
    pool, covariance = findings.learned.pool, findings.learned.covariance
    pulse, variation = pool.shared.pulse, pool.variation
    moved = [pulse.moved(pulse.moved(covariance, delay).T, delay) for _, delay in pool.spread_of_placings()]
    own = np.hstack([variation.basis, variation.trend[1:].T, pool.shared.waveform_errors.T])
    return np.mean(pool.placing[:, 0] ** 2) * np.mean(moved, axis=0) + own @ own.T + np.diag(variation.remainder)


def _missed(findings: Findings, basis: np.ndarray) -> np.ndarray:
    """(T,): what the whole sample shows of its mean waveform, and a single shot with this `basis` would not.

    Slow tails look like the probe's jitter and weak ringing like noise, so every shot would leave them out alike.
    """
    instrument, learned, sample = findings.instrument, findings.learned, findings.sample[findings.learned.used]
    model = Model.build(instrument.maps, basis, np.hstack([instrument.readout.modes, learned.drift.modes]))
    weight, waveform = sample.weight.mean(axis=0), learned.pool.mean_waveform()
    mode = solve_one(model, sample.ratio.mean(axis=0), weight)
    seen = (
        probe_whitener(mode.jacobian[:, model.rank :])
        * weight
        @ field_jacobian(model.state(mode.x[None]), instrument.maps)
    )
    by_basis = seen @ basis
    return waveform - basis @ np.linalg.solve(by_basis.T @ by_basis + np.eye(model.rank), by_basis.T @ seen @ waveform)
