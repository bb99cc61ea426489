"""Gauss–Newton on a scan's marginal likelihood: the waveform is integrated out, and the evidence sets every scale."""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.inference.calibration.freedom import Freedom
from thzinv_cli.inference.calibration.scales import Belief, Group
from thzinv_cli.inference.calibration.scan_likelihood import ScanLikelihood
from thzinv_cli.inference.calibration.scan_local import LocalFit
from thzinv_cli.inference.calibration.scan_model import Prediction, Scan, ScanModel
from thzinv_cli.inference.calibration.scan_waveform import Waveform

# How much the steps may differ: the limits of the scale, and where it starts.
JITTER_PS, GAIN, BLUR_PS2 = (0.001, 0.3, 0.03), (0.002, 0.5, 0.05), (1e-6, 3e-3, 1e-4)
COMMON_BLUR_PS2 = 0.04**2
# The fit has converged when a step is shorter than this, squared, in standard deviations over all the unknowns.
CONVERGED = 0.5
# And when the noise's inflation changes by less than this share.
SETTLED = 0.15
HALVINGS = 6


@dataclass(frozen=True, kw_only=True)
class Descent:
    """A fit at `x`. `belief` is about the unknowns other than the waveform, and `waveform` about that, given them.

    `chi2` is over `degrees_of_freedom`. The noise's variance was taken to be `inflation` times its own, and the steps
    disagree as if it were `disagreement` times. `stretch_error` is one more error of the bench's unknowns.
    """

    x: np.ndarray
    prediction: Prediction
    likelihood: ScanLikelihood
    belief: Belief
    waveform: Belief
    chi2: float
    degrees_of_freedom: float
    inflation: float
    disagreement: float
    stretch_error: np.ndarray

    @property
    def due_inflation(self) -> float:
        """What the errors should allow for, if the fit stopped before its inflation had settled."""
        return max(self.inflation, self.disagreement, self.chi2)

    @property
    def jitter_scale_ps(self) -> float:
        slots = self.prediction.model.slots
        return float(self.belief.scales[np.searchsorted(slots.others, slots.jitter[0])])


def descend(
    model: ScanModel,
    freedom: Freedom,
    likelihood: ScanLikelihood,
    *,
    iterations: int,
    after: Descent | None = None,
) -> Descent:
    """From no waveform, or from `after`, whose bench's unknowns and tones are the first of this model's."""
    slots, groups = model.slots, _groups(model, freedom)
    x, scales = _start(model, freedom, likelihood.scan, after)
    prediction, inflation = model.predict(x), after.inflation if after else 1.0
    for iteration in range(iterations):
        likelihood = likelihood.adapted_to(prediction.ratio) if after else likelihood
        local = LocalFit(likelihood, prediction, x, scales, noise=inflation)
        # Until there is a waveform, nothing can be learned about the bench or the steps.
        tilt = local.tilt() if after else np.zeros(slots.size)
        belief = local.belief(tilt, groups if after else ())
        scales[slots.waveform], scales[slots.others] = local.waveform.belief.scales, belief.scales
        step = local.step_to(belief)
        x, prediction, length = _LineSearch(likelihood, local.waveform, scales, tilt, local.noise).along(
            step, x, prediction
        )
        freedom_left = max(
            likelihood.degrees_of_freedom - belief.determined.sum() - local.waveform.belief.determined.sum(), 1
        )
        chi2 = likelihood.misfit(prediction.ratio) / freedom_left
        distance = step[slots.others] @ local.information @ step[slots.others] + np.sum(
            (step / scales)[slots.others] ** 2
        )
        disagreement = local.noise * local.disagreement(belief) if after else 0
        inflation = max(chi2, np.sqrt(disagreement * local.noise), 1)
        if after and iteration and length * distance < CONVERGED and abs(np.log(inflation / local.noise)) < SETTLED:
            break
    return Descent(
        x=x,
        prediction=prediction,
        likelihood=likelihood,
        belief=belief,
        waveform=local.waveform.belief,
        chi2=chi2,
        degrees_of_freedom=freedom_left,
        inflation=local.noise,
        disagreement=disagreement,
        stretch_error=local.stretch_error(belief),
    )


def _groups(model: ScanModel, freedom: Freedom) -> list[Group]:
    slots = model.slots
    steps = (slots.jitter, JITTER_PS), (slots.gain, GAIN), (slots.blur, BLUR_PS2)
    return [*freedom.groups, *(Group(np.searchsorted(slots.others, rows), low, high) for rows, (low, high, _) in steps)]


def _start(model: ScanModel, freedom: Freedom, scan: Scan, after: Descent | None) -> tuple[np.ndarray, np.ndarray]:
    """The unknowns and their priors' scales."""
    slots, probe = model.slots, model.track.probe
    x, scales = np.zeros(slots.size), np.empty(slots.size)
    scales[slots.bench], scales[slots.common_blur] = freedom.first_scales(), COMMON_BLUR_PS2
    if after is None:
        bright = model.bins.mean(probe.bright, probe.density) > 0.5
        peak = np.quantile(np.abs(scan.ratio - np.median(scan.ratio, axis=0))[:, bright], 0.99)
        scales[slots.waveform] = peak / abs(model.track.coupling) / (4 * np.sqrt(model.tones))
        scales[slots.jitter], scales[slots.gain], scales[slots.blur] = JITTER_PS[2], GAIN[2], BLUR_PS2[2]
        return x, scales
    earlier = after.prediction.model.slots
    x[earlier.bench], steps = after.x[earlier.bench], slice(slots.common_blur[0], None)
    x[steps], scales[steps] = after.x[earlier.common_blur[0] :], after.belief.scales[len(earlier.bench) :]
    for now, before in ((x, after.x[earlier.waveform]), (scales, after.waveform.scales)):
        now[slots.waveform] = before.reshape(2, -1)[:, : model.tones].ravel()
    return x, scales


@dataclass(frozen=True)
class _LineSearch:
    """The bench and the waveform multiply, so their valley is curved. At each trial the waveform is corrected."""

    likelihood: ScanLikelihood
    waveform: Waveform
    scales: np.ndarray
    tilt: np.ndarray
    noise: float

    def along(self, step: np.ndarray, x: np.ndarray, here: Prediction) -> tuple[np.ndarray, Prediction, float]:
        """From the best waveform at `x`: the new x, its prediction, and the fraction of `step` that was taken."""
        tones = here.model.slots.waveform
        base = x.copy()
        base[tones] = self.waveform.belief.mean
        start = base, here.model.predict_on(here.bench, here.response, base)
        before = self._objective(start)
        for length in 0.5 ** np.arange(HALVINGS):
            trial = base + length * step, here.model.predict(base + length * step)
            best = min(trial, self._corrected(*trial), key=self._objective)
            if self._objective(best) < before:
                return *best, length
        return *start, 0.0

    def _objective(self, point: tuple[np.ndarray, Prediction]) -> float:
        x, prediction = point
        slots, belief = prediction.model.slots, self.waveform.belief
        by_waveform = (x[slots.waveform] - belief.mean) @ (
            self._prior_slope(x[slots.waveform]) + belief.mean / belief.scales**2
        )
        by_others = np.sum((x / self.scales)[slots.others] ** 2) + 2 * self.tilt @ x
        return self.likelihood.misfit(prediction.ratio) / self.noise + by_waveform + by_others

    def _prior_slope(self, tones: np.ndarray) -> np.ndarray:
        """Of the waveform's −log prior, which has its true slope at the mean and the loose curvature about it."""
        belief = self.waveform.belief
        return belief.mean / belief.scales**2 + self.waveform.loose_precision @ (tones - belief.mean)

    def _corrected(self, x: np.ndarray, prediction: Prediction) -> tuple[np.ndarray, Prediction]:
        tones, moved = prediction.model.slots.waveform, x.copy()
        force = self.likelihood.residual(prediction.ratio) * self.likelihood.weight / self.noise
        moved[tones] += self.waveform.loose_covariance @ (
            prediction.pull_on_waveform(force) - self._prior_slope(x[tones])
        )
        return moved, prediction.model.predict_on(prediction.bench, prediction.response, moved)
