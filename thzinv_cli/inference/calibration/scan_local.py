"""A scan's fit linearised at one point, with the waveform integrated out."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from thzinv_cli.inference.calibration.scales import Belief, Group, infer
from thzinv_cli.inference.calibration.scan_likelihood import Linearised, ScanLikelihood
from thzinv_cli.inference.calibration.scan_model import Prediction
from thzinv_cli.inference.calibration.scan_waveform import infer_waveform

# A step counts as seen if it fixes its own delay better than this.
SEEN_PS = 0.03
# The step of a finite difference, in standard deviations.
DIFFERENCE = 0.1


class LocalFit:
    """`information` and `gradient` are for the unknowns other than the waveform.

    That moves by −`follows` times their step. The noise's variance is taken to be `noise` times its own.
    """

    def __init__(
        self, likelihood: ScanLikelihood, prediction: Prediction, x: np.ndarray, scales: np.ndarray, *, noise: float
    ):
        self.likelihood, self.prediction, self.x, self.noise = likelihood, prediction, x, noise
        self.slots = slots = prediction.model.slots
        self.scales, tones = scales[slots.others], slots.waveform
        self.whole = likelihood.linearise(prediction).under(noise)
        own, across = self.whole.information[np.ix_(tones, tones)], self.whole.information[np.ix_(tones, slots.others)]
        gradient = self.whole.scores.sum(axis=0)
        self.waveform = infer_waveform(own, gradient[tones] + own @ x[tones], scales[tones])
        self.follows = self.waveform.loose_covariance @ across
        self.information = self.whole.information[np.ix_(slots.others, slots.others)] - across.T @ self.follows
        self.gradient = gradient[slots.others] - (self.waveform.belief.mean - x[tones]) @ across
        seen = np.diag(self.whole.information)[slots.jitter] * SEEN_PS**2
        self.step_weights = seen / (1 + seen) + 1e-6
        self.gauge = self._gauge()
        self._gauged = self.gauge.T @ self.information @ self.gauge

    def belief(self, tilt: np.ndarray, groups: Sequence[Group] = ()) -> Belief:
        others = self.slots.others
        pull = self.gradient + self.information @ self.x[others] - tilt[others]
        return infer(self._gauged, self.gauge.T @ pull, self.scales, groups)

    def step_to(self, belief: Belief) -> np.ndarray:
        return self._with_waveform(self.gauge @ belief.mean - self.x[self.slots.others])

    def tilt(self) -> np.ndarray:
        """The slope of ½ log det of the posterior's precision: what turns a most probable fit into a marginal one.

        Without the waveform's share, the fit would favour benches that make the waveform look small. Without the other
        unknowns' share it would favour a large waveform, under which small ripples go far. That matters only for the
        coupling's phase, which can trade freely with the waveform's size.
        """
        tilt, model = np.zeros(self.slots.size), self.prediction.model
        covariance = self.waveform.belief.covariance
        tilt[self.slots.bench] = self.likelihood.volume_slopes(self.prediction, self.whole, covariance) / self.noise
        for row in np.flatnonzero(model.changes.coupling[:, 0, 0] * model.changes.field.any()):
            covariance = self.gauge @ self.belief(tilt).covariance @ self.gauge.T
            move = DIFFERENCE * covariance[row] / np.sqrt(covariance[row, row])
            there = self.likelihood.linearise(model.predict(self.x + self._with_waveform(move))).under(self.noise)
            tilt[row] += np.vdot(covariance, self._reduced(there) - self._reduced(self.whole)) / (2 * move[row])
        return tilt

    def disagreement(self, belief: Belief) -> float:
        """How much more the steps pull the bench different ways than the noise would: a sandwich estimate.

        χ² alone understates what a wrong model does, because its misfit is smooth and lies on the pulse.
        """
        bench = self.slots.bench
        scores = self.whole.scores[:, bench] - self.whole.scores[:, self.slots.waveform] @ self.follows[:, bench]
        scores -= scores.mean(axis=0)
        observed = np.sum(scores @ belief.covariance[np.ix_(bench, bench)] * scores)
        return float(observed / max(belief.determined[bench].sum(), 1))

    def stretch_error(self, belief: Belief) -> np.ndarray:
        """How the bench's unknowns follow the trend that the jitter has by chance, and that the gauge leaves out."""
        jitter, delays = np.searchsorted(self.slots.others, self.slots.jitter), self.prediction.model.delays_ps
        offsets = delays - np.average(delays, weights=self.step_weights)
        # Student's widening: the jitter's size is itself known only from the steps, less their mean and trend.
        left = max(self.step_weights.sum() - 2, 3)
        trend = np.sqrt(left / (left - 2)) * offsets * belief.scales[jitter] / np.sqrt(self.step_weights @ offsets**2)
        return belief.covariance[self.slots.bench] @ (self.gauge.T @ (self.information[:, jitter] @ trend))

    def _gauge(self) -> np.ndarray:
        """A projection that takes out of the steps' jitter, gain and blur their means, which belong to the waveform.

        It also takes out the jitter's trend with the delay. Stretching time, the waveform and the jitter together
        barely changes the spectra, so any flaw of the model would set the scale of time. The stage alone must.
        """
        delays, weights = self.prediction.model.delays_ps, self.step_weights

        def without(terms: int) -> np.ndarray:
            powers = np.vander(delays, terms)
            return np.eye(len(delays)) - powers @ np.linalg.solve(powers.T * weights @ powers, powers.T * weights)

        return block_diag(np.eye(len(self.slots.bench) + 1), without(2), without(1), without(1))

    def _with_waveform(self, others: np.ndarray) -> np.ndarray:
        move = np.empty(self.slots.size)
        move[self.slots.others], move[self.slots.waveform] = others, -self.follows @ others
        return move

    def _reduced(self, whole: Linearised) -> np.ndarray:
        """The other unknowns' information, with the waveform integrated out under its present spectrum."""
        others, tones = self.slots.others, self.slots.waveform
        own = whole.information[np.ix_(tones, tones)] + np.diag(self.waveform.belief.scales**-2)
        across = whole.information[np.ix_(tones, others)]
        return whole.information[np.ix_(others, others)] - across.T @ np.linalg.solve(own, across)
