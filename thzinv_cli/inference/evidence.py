"""The marginal likelihood of a sample of shots, as a function of the prior's envelopes.

Shots of one run are not independent draws from a prior: they share most of their waveform. So each is modelled as
u = common + own, two Gaussian processes. The sample's mean then shows the common part far below one shot's noise, but
counts as the single draw that it is, and the scatter about the mean shows the own part. Each process is a sum of
stationary kernels, one per band of frequency, under smooth envelopes in time.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from thzinv_cli.inference.envelopes import Envelopes, covariance


@dataclass(frozen=True)
class Summary:
    """A sample under the linearised model, in r coordinates where the noise and the probe's jitter are white.

    `operator` is (r, T), `mean` (r,), `scatter` (r, r) the sample covariance, and `drift` (r, D) the response to the
    ways in which the probe may have drifted.
    """

    operator: np.ndarray
    drift: np.ndarray
    mean: np.ndarray
    scatter: np.ndarray
    shots: int
    references: int

    @property
    def mean_noise(self) -> float:
        return 1 / self.shots + 1 / self.references


class Evidence:
    """The negative log-posterior of the envelope parameters, followed by two drift amplitudes for each way to drift."""

    def __init__(self, summary: Summary, kernels: np.ndarray, envelopes: Envelopes, *, drifting: bool):
        self.summary, self.kernels, self.envelopes = summary, kernels, envelopes
        self.drift = summary.drift if drifting else summary.drift[:, :0]
        self.size = envelopes.size + 2 * self.drift.shape[1]

    def split(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Envelopes (2, K, T) and drift amplitudes (2, D)."""
        logs = np.minimum(self.envelopes.logs(parameters[: self.envelopes.size]), 2)
        return np.exp(logs), np.exp(1.5 * np.minimum(parameters[self.envelopes.size :], 5)).reshape(2, -1) * [
            [1],
            [0.3],
        ]

    def __call__(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        data, operator = self.summary, self.summary.operator
        envelopes, drift = self.split(parameters)
        common, own = (
            operator @ covariance(self.kernels, each) @ operator.T + (self.drift * size**2) @ self.drift.T
            for each, size in zip(envelopes, drift, strict=True)
        )
        identity = np.eye(len(operator))
        inverse, log_det = _invert(common + own / data.shots + data.mean_noise * identity)
        pull = inverse @ data.mean
        value = 0.5 * (data.mean @ pull + log_det)
        by_common = inverse - np.outer(pull, pull)
        inverse, log_det = _invert(own + identity)
        value += 0.5 * (data.shots - 1) * (np.sum(inverse * data.scatter) + log_det)
        by_own = by_common / data.shots + (data.shots - 1) * (inverse - inverse @ data.scatter @ inverse)

        by_log, by_drift = np.empty_like(envelopes), np.empty_like(drift)
        for part, slope in enumerate((by_common, by_own)):
            in_time = operator.T @ slope @ operator
            by_log[part] = envelopes[part] * np.einsum("kts,ts,ks->kt", self.kernels, in_time, envelopes[part])
            by_drift[part] = 1.5 * drift[part] ** 2 * np.sum(self.drift * (slope @ self.drift), axis=0)
        gradient = np.r_[self.envelopes.pull_back(by_log), by_drift.ravel()]
        return float(value + 0.5 * parameters @ parameters), gradient + parameters

    def maximise(self, start: np.ndarray, *, iterations: int) -> tuple[np.ndarray, float]:
        start = np.r_[start, np.zeros(self.size)][: self.size]
        options = {"maxiter": iterations, "maxfun": iterations + 20, "maxcor": 40, "ftol": 0, "gtol": 0.05}
        result = minimize(self, start, jac=True, method="L-BFGS-B", options=options)
        return result.x, float(result.fun)


def _invert(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    root = np.linalg.cholesky(matrix)
    lower = lapack.dpotri(root, lower=True)[0]
    return lower + np.tril(lower, -1).T, 2 * float(np.log(np.diag(root)).sum())
