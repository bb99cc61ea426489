"""From the modulation to the incident field, through the crystal's response: u = G ∗ E.

Dividing by G would amplify the errors at its dips without bound. So E gets a prior of the same family as the run's
waveform, learned from a sample of the shots, which bridges the dips from their neighbours as it does the nulls.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from thzinv_cli.inference.decompose import svd
from thzinv_cli.inference.priors.averaging import draws_for, explore
from thzinv_cli.inference.priors.evidence import Estimates, Evidence
from thzinv_cli.inference.priors.grid import Grid
from thzinv_cli.materials.crystal import Response

# A modulation also has an independent error of this share of its usual one, or its smoothness would pass for knowledge.
HEDGE = 0.3
PRINCIPAL_SHAPES = 12
# The highest band lies beyond what the records show, where the crystal may pass nothing to correct a guess. A source's
# spectrum is falling there, so that band is usually this share of the one below. A level spectrum sharpens the peak.
TOP_SHARE = 0.2
# An unusual shot may have a pulse at any time, of this share of the run's in each band.
ANYWHERE = 0.5
# A slow offset was weighed against the probe's drift when the modulation was found, and a second prior must not judge
# it again. So whatever is slower than this, far below any dip, may be this share of the peak: it passes with its band.
SLOW_PS, SLOW_SHARE = 1.5, 0.3


@dataclass(frozen=True)
class Unfolding:
    """E = `gain` (T, T) · u in kV/cm, for modulations whose variance is about `usual` (T,).

    E's variance is what the prior `filled` in (T,), the `noise` (T,) passed on, and the response's errors:
    `spoiled` (J, T, T) takes u to what each does to E, and `scale_std` is that of its size.
    """

    gain: np.ndarray
    usual: np.ndarray
    filled: np.ndarray
    noise: np.ndarray
    spoiled: np.ndarray
    scale_std: float

    def __call__(self, modulation: np.ndarray, std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fields (n, T) and their standard deviations."""
        field, noisier = modulation @ self.gain.T, np.mean(std**2 / self.usual, axis=1, keepdims=True)
        material = np.sum((modulation @ self.spoiled.mT) ** 2, axis=0) + (self.scale_std * field) ** 2
        return field, np.sqrt(self.filled + np.maximum(noisier, 1) * self.noise + material)


class Incident:
    """The prior on E for a run with the modulations `sample` (S, T), whose errors are like the rows of `errors`."""

    def __init__(
        self, grid: Grid, response: Callable[[np.ndarray], Response], sample: np.ndarray, errors: np.ndarray, seed: int
    ):
        size = 4 * len(grid.refine)
        found, spectra = response(np.fft.rfftfreq(size, grid.step_ps)), np.fft.rfft(grid.refine, size, axis=0)
        self.grid, self.scale_std = grid, found.scale_std
        # The field is held in units that make it about as large as its modulation. NumPy's phase has the other sign.
        self.unit = 1 / np.abs(found.values).max()
        filters = self.unit * np.vstack([found.values, found.errors]).conj()[:, :, None]
        maps = np.fft.irfft(filters * spectra, size, axis=1)[:, grid.margin : len(grid.refine) - grid.margin]
        self.forward, self.doubts = maps[0], maps[1:]
        _, sizes, shapes = svd(sample / np.sqrt(len(sample)))
        self.shapes = (sizes[:, None] * shapes)[:PRINCIPAL_SHAPES]
        self.prior, self.anywhere = self._learned(_covariance(errors), np.random.default_rng(seed))

    def unfolding(self, errors: np.ndarray, *, unusual: bool = False) -> Unfolding:
        """For waveforms with these independent `errors` (K, T)."""
        prior, noise, inside = self.prior + unusual * self.anywhere, _covariance(errors), self.unit * self.grid.inside
        gain = self._gain(prior, noise + self._misplaced(prior, noise))
        missed, passed = inside - inside @ gain @ self.forward, inside @ gain
        filled, noisy = (np.sum(each @ middle * each, axis=1) for each, middle in ((missed, prior), (passed, noise)))
        return Unfolding(passed, np.diag(noise), filled, noisy, passed @ self.doubts @ gain, self.scale_std)

    def _gain(self, prior: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.forward @ prior @ self.forward.T + noise, self.forward @ prior).T

    def _misplaced(self, prior: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """(T, T): what the response's errors do to the modulation, so that a misplaced dip is not divided by."""
        rows = (self.shapes @ self._gain(prior, noise).T @ self.doubts.mT).reshape(-1, len(noise))
        return rows.T @ rows

    def _learned(self, noise: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The prior's covariance, averaged over its envelopes, and a stationary one with the same bands."""
        level = float(np.sqrt(np.sum(self.shapes**2) / len(noise))) + 1e-9
        family, lags = self.grid.envelopes(level), np.subtract.outer(self.grid.time_ps, self.grid.time_ps)
        family.kernels[-1] *= TOP_SHARE**2
        slow = (SLOW_SHARE * np.abs(self.shapes[0]).max()) ** 2 * np.exp(-np.minimum((lags / SLOW_PS) ** 2 / 2, 60))

        def evidence_under(covariance: np.ndarray) -> Evidence:
            pulled = np.linalg.solve(covariance + self.forward @ slow @ self.forward.T, self.forward)
            evidence = Evidence(Estimates.of(self.forward.T @ pulled, self.shapes @ pulled), family, [])
            evidence.count = 1
            return evidence

        first = evidence_under(noise + self._misplaced(family.covariances(np.zeros(family.size)).sum(axis=0), noise))
        start = first.best(iterations=25).parameters
        evidence = evidence_under(noise + self._misplaced(first.prior(start), noise))
        chain = explore(evidence, evidence.best(start).parameters, draws_for(self.forward.shape[1]), rng)
        peaks = np.mean([family.at(each).max(axis=1) ** 2 for each in chain], axis=0)
        prior = sum((evidence.prior(each) for each in chain), np.zeros(1)) / len(chain)
        return prior + slow, ANYWHERE**2 * np.tensordot(peaks, family.kernels, 1)


def _covariance(errors: np.ndarray) -> np.ndarray:
    variance = np.sum(errors**2, axis=0)
    return errors.T @ errors + HEDGE**2 * np.diag(np.maximum(variance, np.median(variance)) + 1e-14)
