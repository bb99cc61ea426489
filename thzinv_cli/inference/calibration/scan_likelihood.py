"""The likelihood of a scan, with the probe's own changes integrated out.

At each step the probe is off its mean by its modes. Any pattern that stands still through the scan is free too: it may
be the error of the mean reference, a drift since the references, or scattered light, but it is not a moving pulse.
Both are added to the ratio; `scan_probe.py` takes out what they do to the signal.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from thzinv_cli.inference.calibration.scan_model import Prediction, Scan
from thzinv_cli.inference.decompose import svd
from thzinv_cli.inference.instrument import Readout, neighbours_level
from thzinv_cli.optics.probe import running_mean

# A colour's misfit is averaged over this many bins on either side, and counts beyond so many of its own errors.
PATCH_HALF_WIDTH, CHANCE_SIGMAS = 4, 2


@dataclass(frozen=True)
class Linearised:
    """JᵀJ (N, N), and each step's share of Jᵀr (D, N), for the whitened Jacobian J and residual r.

    `standing` (B, N) is the standing pattern that each unknown's effect is taken for.
    """

    information: np.ndarray
    scores: np.ndarray
    standing: np.ndarray

    def under(self, noise: float) -> "Linearised":
        """For a noise of that many times the variance."""
        return Linearised(self.information / noise, self.scores / noise, self.standing)


class ScanLikelihood:
    """`modes` (B, M) are the probe's in a step. The noise has `excess` (B,) times the detector's `variance` (D, B)."""

    def __init__(self, scan: Scan, modes: np.ndarray, variance: np.ndarray, excess: np.ndarray | float = 1.0):
        self.scan, self.modes, self.variance, self.excess = scan, modes, variance, excess
        self.weight = (variance * excess) ** -0.5
        self._modes, strength, _ = svd(modes * self.weight[..., None])
        self._absorbed = strength**2 / (1 + strength**2)
        taken = np.hstack(list(self.weight[..., None] * self._modes * np.sqrt(self._absorbed)[:, None]))
        self._standing_factor = cho_factor(np.diag(np.sum(self.weight**2, axis=0)) - taken @ taken.T)
        self.degrees_of_freedom = float(scan.ratio.size - scan.ratio.shape[1] - self._absorbed.sum())

    @classmethod
    def of(cls, readout: Readout, scan: Scan) -> "ScanLikelihood":
        """The `readout`'s modes are those of a step."""
        variance = readout.read_variance + readout.shot_variance * neighbours_level(scan.ratio)
        return cls(scan, readout.modes, variance / scan.shots[:, None])

    def with_excess(self, excess: np.ndarray | float) -> "ScanLikelihood":
        return ScanLikelihood(self.scan, self.modes, self.variance, excess)

    def adapted_to(self, predicted: np.ndarray) -> "ScanLikelihood":
        """With more noise at the colours where the scan is unlike `predicted`, as it is on a Raman line or a ghost."""
        power = running_mean(np.mean(self.residual(predicted) ** 2, axis=0) * self.excess, PATCH_HALF_WIDTH)
        chance = CHANCE_SIGMAS * np.sqrt(2 / (len(self.weight) * PATCH_HALF_WIDTH))
        return self.with_excess(np.maximum(power - chance, 1))

    def residual(self, predicted: np.ndarray) -> np.ndarray:
        """(D, B) in standard deviations, after the best fit of the probe's changes."""
        return self._without_probe((self.scan.ratio - predicted) * self.weight)

    def misfit(self, predicted: np.ndarray) -> float:
        return float(np.vdot((self.scan.ratio - predicted) * self.weight, self.residual(predicted)))

    def linearise(self, prediction: Prediction) -> Linearised:
        """The Jacobian is formed a step at a time, to bound memory."""
        slots, (steps, bins) = prediction.model.slots, self.weight.shape
        shared, by_bench, residual = slots.shared, prediction.bench_slopes(), self.residual(prediction.ratio)
        information, scores = np.zeros((slots.size, slots.size)), np.zeros((steps, slots.size))
        with_standing = np.zeros((bins, slots.size))
        for step in range(steps):
            slopes = np.hstack([by_bench[step], prediction.step_slopes(step)]) * self.weight[step, :, None]
            own, modes, absorbed = slots.own(step), self._modes[step], self._absorbed[step]
            like_modes = modes.T @ slopes
            white = slopes - modes * (1 - np.sqrt(1 - absorbed)) @ like_modes
            products = white.T @ white
            information[:shared, :shared] += products[:shared, :shared]
            information[own, :shared] = products[shared:, :shared]
            information[np.ix_(np.r_[:shared, own], own)] = products[:, shared:]
            scores[step, np.r_[:shared, own]] = residual[step] @ slopes
            overlap = (slopes - modes * absorbed @ like_modes) * self.weight[step, :, None]
            with_standing[:, :shared] += overlap[:, :shared]
            with_standing[:, own] = overlap[:, shared:]
        standing = cho_solve(self._standing_factor, with_standing)
        return Linearised(information - with_standing.T @ standing, scores, standing)

    def volume_slopes(self, prediction: Prediction, local: Linearised, covariance: np.ndarray) -> np.ndarray:
        """∂/∂(the bench's unknowns) of ½ log det of the waveform's posterior precision, whose inverse is `covariance`.

        Without this term of the marginal likelihood, a fit would favour benches that make the waveform look small.
        """
        count, standing = prediction.model.tones, local.standing[:, prediction.model.slots.waveform]
        weights = np.zeros(prediction.response.shape, complex)
        for step, weight in enumerate(self.weight):
            slopes, modes = prediction.step_slopes(step)[:, : 2 * count] * weight[:, None], self._modes[step]
            slopes -= self.weight[step, :, None] * standing
            slopes -= modes * self._absorbed[step] @ (modes.T @ slopes)
            spectra = prediction.model.spectrum(slopes @ covariance * weight[:, None])
            weights += 2 * prediction.field[step, :, None].conj() * spectra * prediction.arrivals[step]
        return prediction.bench_slopes_against(weights)

    def _without_modes(self, white: np.ndarray) -> np.ndarray:
        return white - np.einsum(
            "dbm,dm->db", self._modes, np.einsum("dbm,db->dm", self._modes, white) * self._absorbed
        )

    def _without_probe(self, white: np.ndarray) -> np.ndarray:
        pattern = cho_solve(self._standing_factor, np.sum(self.weight * self._without_modes(white), axis=0))
        return self._without_modes(white - self.weight * pattern)
