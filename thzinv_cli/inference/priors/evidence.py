"""The marginal likelihood of a sample of shots, as a function of the prior's envelopes.

Shots of one run are not independent draws from a prior: they share most of their waveform. So each is modelled as
u = common + own, two Gaussian processes. The sample's mean then shows the common part far below one shot's noise, but
counts as the single draw that it is, and the scatter about the mean shows the own part. Each process is a sum of
stationary kernels, one per band of frequency, under smooth envelopes in time.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, lapack
from scipy.optimize import minimize

from thzinv_cli.inference.priors.envelopes import Envelopes, covariance

# Brings a drift of one standard deviation of the probe to the size of a field.
DRIFT_UNIT = 0.01


@dataclass(frozen=True)
class Summary:
    """A sample under the linearised model, in r coordinates where the noise and the probe's jitter are white.

    `operator` is (r, T), `mean` (r,), `scatter` (r, r) the sample covariance, and `drift` (r, D) the response to the
    ways in which the probe may have drifted. `bench` (r, K) holds what the calibration's errors do to the mean.
    """

    operator: np.ndarray
    drift: np.ndarray
    mean: np.ndarray
    scatter: np.ndarray
    shots: int
    references: int
    bench: np.ndarray | None = None

    @property
    def mean_noise(self) -> float:
        return 1 / self.shots + 1 / self.references


@dataclass(frozen=True)
class Missed:
    """A `waveform` (T,), the covariance of its `noise`, and its squared signal-to-noise `contrast` in one shot."""

    waveform: np.ndarray
    noise: np.ndarray
    contrast: float


class Evidence:
    """The negative log-posterior of the envelope parameters, followed by two drift amplitudes for each way to drift.

    The data are carried back to the unknowns (the field, then the drift) as least-squares estimates with their noise
    covariance, to which a prior covariance simply adds.
    """

    def __init__(self, summary: Summary, kernels: np.ndarray, envelopes: Envelopes):
        self.summary, self.kernels, self.envelopes = summary, kernels, envelopes
        self.times, self.ways = summary.operator.shape[1], summary.drift.shape[1]
        design = np.hstack([summary.operator, summary.drift / DRIFT_UNIT])
        values, vectors = np.linalg.eigh(design.T @ design)
        # What the data do not see gets a noise far above any field, but finite.
        self.noise = vectors / (values + max(0.01, 1e-10 * values[-1])) @ vectors.T
        back = self.noise @ design.T
        self.mean, self.scatter = back @ summary.mean, back @ summary.scatter @ back.T
        bench = back[:, :0] if summary.bench is None else back @ summary.bench
        self.noise_in_mean = summary.mean_noise * self.noise + bench @ bench.T

    def split(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Envelopes (2, K, T) and drift amplitudes (2, D); none of the latter if `parameters` has none."""
        logs, drift = self.envelopes.logs(parameters[: self.envelopes.size]), parameters[self.envelopes.size :]
        return np.exp(np.minimum(logs, 2)), np.exp(1.5 * np.minimum(drift, 5)).reshape(2, len(drift) // 2) * [
            [1],
            [0.3],
        ]

    def __call__(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        data, times = self.summary, slice(self.times)
        envelopes, drift = self.split(parameters)
        ways = self.times + np.arange(drift.shape[1])
        common, own = self._priors(envelopes, drift)

        inverse, log_det = _invert(common + own / data.shots + self.noise_in_mean)
        pull = inverse @ self.mean
        value = 0.5 * (self.mean @ pull + log_det)
        by_common = inverse - np.outer(pull, pull)
        inverse, log_det = _invert(own + self.noise)
        value += 0.5 * (data.shots - 1) * (np.vdot(inverse, self.scatter) + log_det)
        by_own = by_common / data.shots + (data.shots - 1) * (inverse - inverse @ self.scatter @ inverse)

        by_log, by_drift = np.empty_like(envelopes), np.empty_like(drift)
        for part, slope in enumerate((by_common, by_own)):
            pairs = zip(self.kernels, envelopes[part], strict=True)
            by_log[part] = [envelope * ((kernel * slope[times, times]) @ envelope) for kernel, envelope in pairs]
            by_drift[part] = 1.5 * (DRIFT_UNIT * drift[part]) ** 2 * slope[ways, ways]
        gradient = np.r_[self.envelopes.pull_back(by_log), by_drift.ravel()]
        return float(value + 0.5 * parameters @ parameters), gradient + parameters

    def _priors(self, envelopes: np.ndarray, drift: np.ndarray) -> list[np.ndarray]:
        return [
            self._with_drift(covariance(self.kernels, each), size) for each, size in zip(envelopes, drift, strict=True)
        ]

    def _with_drift(self, field: np.ndarray, drift: np.ndarray) -> np.ndarray:
        return block_diag(field, np.diag(np.pad(DRIFT_UNIT * drift, (0, self.ways - len(drift))) ** 2))

    def shown(self, parameters: np.ndarray) -> np.ndarray:
        """The common waveform (T,) that the sample's mean shows under these parameters."""
        common, own = self._priors(*self.split(parameters))
        total = common + own / self.summary.shots + self.noise_in_mean
        return (common @ np.linalg.solve(total, self.mean))[: self.times]

    def missed(self, wide: np.ndarray, single: np.ndarray, drift: np.ndarray) -> Missed:
        """What the sample's mean shows under the prior `wide`, less what a shot shows on average under `single`."""
        wide, single = self._with_drift(wide, drift), self._with_drift(single, drift)
        share, times = self.summary.mean_noise, slice(self.times)
        in_shots = np.linalg.inv(single + self.noise)
        difference = (np.linalg.solve(wide + self.noise_in_mean, wide).T - single @ in_shots)[times]
        waveform = difference @ self.mean
        return Missed(
            waveform, share * difference @ self.noise @ difference.T, waveform @ in_shots[times, times] @ waveform
        )

    def maximise(self, start: np.ndarray, *, iterations: int) -> tuple[np.ndarray, float]:
        options = {"maxiter": iterations, "maxfun": iterations + 20, "maxcor": 40, "ftol": 0, "gtol": 0.05}
        result = minimize(self, start, jac=True, method="L-BFGS-B", options=options)
        return result.x, float(result.fun)


def _invert(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    root = np.linalg.cholesky(matrix)
    lower = lapack.dpotri(root, lower=True)[0]
    return lower + np.tril(lower, -1).T, 2 * float(np.log(np.diag(root)).sum())
