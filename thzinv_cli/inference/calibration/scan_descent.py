"""Gauss–Newton on a scan's marginal likelihood: the waveform is integrated out, and the evidence sets every scale."""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.inference.calibration.freedom import Freedom
from thzinv_cli.inference.calibration.scales import Belief, Group
from thzinv_cli.inference.calibration.scan_likelihood import ScanLikelihood
from thzinv_cli.inference.calibration.scan_local import LocalFit
from thzinv_cli.inference.calibration.scan_model import Prediction, Scan, ScanModel
from thzinv_cli.inference.calibration.scan_waveform import Waveform
from thzinv_cli.progress import working_on

# How much the steps may differ: the limits of the scale, and where it starts.
JITTER_PS, GAIN, BLUR_PS2 = (0.001, 0.3, 0.03), (0.002, 0.5, 0.05), (1e-6, 3e-3, 1e-4)
COMMON_BLUR_PS2 = 0.04**2
# The fit has converged when a step is shorter than this, squared, in standard deviations over all the unknowns.
CONVERGED = 0.5
# And when the noise's inflation changes by less than this share.
SETTLED = 0.15
HALVINGS = 6
# Half a turn away, the waveform fits as well upside down. No step may turn the coupling far enough to land there.
LARGEST_TURN_RAD = np.pi / 4


@dataclass(frozen=True, kw_only=True)
class Descent:
    """A fit at `x`. `belief` is about the unknowns other than the waveform, and `waveform` about that, given them.

    `distance` is the last step's, squared, in standard deviations. `chi2` is over `degrees_of_freedom`. The noise's
    variance was taken to be `inflation` times its own, and the steps disagree as if it were `disagreement` times.
    `stretch_error` is one more error of the bench's unknowns.
    """

    x: np.ndarray
    prediction: Prediction
    likelihood: ScanLikelihood
    belief: Belief
    waveform: Belief
    distance: float
    chi2: float
    degrees_of_freedom: float
    inflation: float
    disagreement: float
    stretch_error: np.ndarray

    @property
    def scales(self) -> np.ndarray:
        """Of every unknown's prior."""
        slots, scales = self.prediction.model.slots, np.empty(len(self.x))
        scales[slots.waveform], scales[slots.others] = self.waveform.scales, self.belief.scales
        return scales

    @property
    def next_inflation(self) -> float:
        """Half way to the disagreement, since the fit answers to the inflation and the two would swing."""
        return max(self.chi2, np.sqrt(self.disagreement * self.inflation), 1)

    @property
    def due_inflation(self) -> float:
        """What the errors should allow for, if the fit stopped before its inflation had settled."""
        return max(self.inflation, self.disagreement, self.chi2)

    @property
    def jitter_scale_ps(self) -> float:
        return float(self.scales[self.prediction.model.slots.jitter[0]])


def descend(
    model: ScanModel,
    freedom: Freedom,
    likelihood: ScanLikelihood,
    *,
    iterations: int,
    after: Descent | None = None,
) -> Descent:
    """From no waveform, or from `after`, whose bench's unknowns are the first of this model's."""
    x, scales = _start(model, freedom, likelihood.scan, after)
    # Until there is a waveform, nothing can be learned about the bench, the steps or the noise.
    groups = None if after is None else _groups(model, freedom)
    fit = _iterate(likelihood, model.predict(x), x, scales, after.inflation if after else 1.0, groups)
    for done in range(1, iterations):
        working_on(f"fitting the scan: step {done + 1} of at most {iterations}")
        fit = _iterate(fit.likelihood, fit.prediction, fit.x, fit.scales, fit.next_inflation, groups)
        if groups and fit.distance < CONVERGED and abs(np.log(fit.next_inflation / fit.inflation)) < SETTLED:
            break
    return fit


def _iterate(
    before: ScanLikelihood,
    here: Prediction,
    x: np.ndarray,
    scales: np.ndarray,
    inflation: float,
    groups: list[Group] | None,
) -> Descent:
    """One step. Without `groups`, only the waveform's spectrum adapts."""
    slots, likelihood = here.model.slots, before.adapted_to(here.ratio) if groups else before
    local = LocalFit(likelihood, here, x, scales, noise=inflation)
    tilt = local.tilt() if groups else np.zeros(slots.size)
    belief, waveform = local.belief(tilt, groups or ()), local.waveform.belief
    step = local.step_to(belief)
    search = _LineSearch(likelihood, local.waveform, belief.scales, tilt, inflation)
    moved, there, length = search.along(step, x, here)
    others = step[slots.others]
    freedom_left = max(likelihood.degrees_of_freedom - belief.determined.sum() - waveform.determined.sum(), 1)
    return Descent(
        x=moved,
        prediction=there,
        likelihood=likelihood,
        belief=belief,
        waveform=waveform,
        distance=length * (others @ local.information @ others + np.sum((others / belief.scales) ** 2)),
        chi2=likelihood.misfit(there.ratio) / freedom_left,
        degrees_of_freedom=freedom_left,
        inflation=inflation,
        disagreement=inflation * local.disagreement(belief) if groups else 0,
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
    kept = np.r_[earlier.bench, slots.common_blur[0] : slots.size]
    x[kept], scales[kept] = after.x[earlier.others], after.belief.scales
    # Further tones start from nothing, with the room that the last one had.
    had, tones = after.prediction.model.tones, np.arange(model.tones)
    x[slots.waveform] = (after.x[earlier.waveform].reshape(2, -1)[:, tones.clip(max=had - 1)] * (tones < had)).ravel()
    scales[slots.waveform] = after.waveform.scales.reshape(2, -1)[:, tones.clip(max=had - 1)].ravel()
    return x, scales


@dataclass(frozen=True)
class _LineSearch:
    """The bench and the waveform multiply, so their valley is curved. At each trial the waveform is corrected.

    `scales` are those of the other unknowns.
    """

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
        turn = abs(step[here.model.slots.bench] @ here.model.changes.coupling[:, 0, 0].imag)
        for length in 0.5 ** np.arange(HALVINGS) / max(turn / LARGEST_TURN_RAD, 1):
            trial = base + length * step, here.model.predict(base + length * step)
            best = min(trial, self._corrected(*trial), key=self._objective)
            if self._objective(best) < before:
                return *best, length
        return *start, 0.0

    def _objective(self, point: tuple[np.ndarray, Prediction]) -> float:
        x, prediction = point
        slots, belief = prediction.model.slots, self.waveform.belief
        tones = x[slots.waveform]
        by_waveform = (tones - belief.mean) @ (self._prior_slope(tones) + self._prior_slope(belief.mean))
        by_others = np.sum((x[slots.others] / self.scales) ** 2) + 2 * self.tilt @ x
        return self.likelihood.misfit(prediction.ratio) / self.noise + by_waveform + by_others

    def _prior_slope(self, tones: np.ndarray) -> np.ndarray:
        """Of the waveform's −log prior, which has its true slope at the mean and the loose curvature about it."""
        belief = self.waveform.belief
        return belief.mean / belief.scales**2 + self.waveform.loose_precision @ (tones - belief.mean)

    def _corrected(self, x: np.ndarray, prediction: Prediction) -> tuple[np.ndarray, Prediction]:
        tones, moved = prediction.model.slots.waveform, x.copy()
        force = self.likelihood.residual(prediction.ratio) * self.likelihood.weight / self.noise
        pull = prediction.pull_on_waveform(force) - self._prior_slope(x[tones])
        moved[tones] += self.waveform.loose_covariance @ pull
        return moved, prediction.model.predict_on(prediction.bench, prediction.response, moved)
