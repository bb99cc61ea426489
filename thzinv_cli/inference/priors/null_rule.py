"""The paper's prior: a squared-exponential process under the probe's envelope, its width set by the nulls."""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.inference.instrument import Instrument
from thzinv_cli.inference.priors.bandwidth import RawSpectrum
from thzinv_cli.inference.priors.field_prior import FieldPrior, ScalePrior, squared_exponential, truncated_basis
from thzinv_cli.optics.nulls import null_frequencies


@dataclass(frozen=True)
class Nulls:
    """`predicted_thz` (N,), and in `observed_thz` the dip found near each: NaN where the signal does not pass it."""

    predicted_thz: np.ndarray
    observed_thz: np.ndarray

    @property
    def count(self) -> int:
        return int(np.isfinite(self.observed_thz).sum())


def find_nulls(spectrum: RawSpectrum, alpha: float, coupling: complex) -> Nulls:
    """A null is observed if single shots exceed the noise at least a quarter of the way on to the next one."""
    nulls = null_frequencies(alpha, 400, coupling)
    gaps = np.diff(nulls)
    count = int(np.sum(nulls[:-1] + gaps / 4 < spectrum.shot_band_thz))
    observed = np.full(max(count + 1, 3), np.nan)
    fine = np.linspace(-0.3, 0.3, 121)
    log_power = np.log(spectrum.shot)
    for index in range(count):
        near = nulls[index] + fine * gaps[index]
        power = np.interp(near, spectrum.frequency_thz, log_power)
        # Taking out the spectrum's own slope keeps the dip from sliding downhill.
        observed[index] = near[np.argmin(power - np.polyval(np.polyfit(fine, power, 1), fine))]
    return Nulls(nulls[: len(observed)], observed)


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
