"""The paper's prior: a squared-exponential process under the probe's envelope, its width set by the nulls."""

from dataclasses import replace

import numpy as np

from thzinv_cli.inference.instrument import Instrument
from thzinv_cli.inference.priors.bandwidth import Nulls
from thzinv_cli.inference.priors.choice import Choice, Findings
from thzinv_cli.inference.priors.field_prior import FieldPrior, ScalePrior, squared_exponential, truncated_basis


def choose(findings: Findings) -> Choice:
    length, reason = findings.length_ps, "Set by hand."
    if length is None:
        length, reason = choose_length(findings.nulls, findings.spectrum.shot_band_thz)
    prior = null_rule_prior(findings.instrument, length, findings.scale, findings.drift)
    return Choice(replace(prior, variation=findings.learned.pool.variation_root()), reason, length)


def length_for_cutoff(cutoff_thz: float) -> float:
    """The ℓ whose power spectrum exp(−2π²ℓ²f²) is at 1 % at the cut-off."""
    return float(np.sqrt(np.log(100) / 2) / (np.pi * cutoff_thz))


def choose_length(nulls: Nulls, band_thz: float) -> tuple[float, str]:
    """ℓ in ps by the null rule, and the reason in words."""
    if nulls.count:
        cutoff = nulls.predicted_thz[nulls.count]
        reason = f"The signal passes {nulls.count} null(s), so the prior's power falls to 1 % at the next"
    elif 0 < 2 * band_thz < nulls.predicted_thz[1]:
        cutoff = max(2 * band_thz, nulls.predicted_thz[0])
        reason = "No null is observed, so the prior's power falls to 1 % at twice the signal's band or the first null"
    else:
        cutoff = nulls.predicted_thz[1]
        reason = "No null is observed, so the prior's power falls to 1 % at the second predicted null"
    return length_for_cutoff(cutoff), f"{reason}, {cutoff:.2f} THz."


def null_rule_prior(instrument: Instrument, length_ps: float, scale: ScalePrior, drift: np.ndarray) -> FieldPrior:
    """Cov E(t), E(t') = A_c(t) A_c(t') exp(−(t − t')² / 2ℓ²), with A_c scaled to a peak of 1."""
    probe = instrument.readout.tracks[instrument.signal_channel].probe
    envelope = scale.middle * np.abs(probe.temporal_field(instrument.time_ps, instrument.dispersion))
    covariance = np.outer(envelope, envelope) * squared_exponential(instrument.time_ps, length_ps)
    basis, remainder = truncated_basis(covariance, smallest=0.01 * instrument.noise_level**2)
    return FieldPrior(basis, remainder, drift, scale, scales_with_k=True)
