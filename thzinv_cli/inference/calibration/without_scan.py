"""The bench from the shots alone: the chirp, the coupling's phase, phase ripple and the sensors' fringes.

Each of them, if wrong, surrounds the pulse with ringing and ghosts. But they can stand in for each other, and the
waveform's prior comes to fit whatever bench it is given, so that a descent stops at one of many and seems sure of it.
So there are many descents, each with the prior centred on another draw from it, and their scatter is in the errors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri, softmax

from thzinv_cli.inference.calibration.freedom import (
    COLOUR_LIMITS,
    Freedom,
    colour_freedom,
    phase_freedom,
    sensor_freedom,
    slow_ripple_freedom,
)
from thzinv_cli.inference.calibration.scales import Belief, cost_of_scales, infer, towards_zero
from thzinv_cli.inference.calibration.shot_descent import Descent, descend
from thzinv_cli.inference.calibration.shot_evidence import ShotEvidence
from thzinv_cli.optics.bench import Bench, Changes
from thzinv_cli.optics.tracks import Track

# There are at least so many descents, and one for each such share of doubt about α.
DESCENTS, DOUBT_PER_DESCENT = 16, 0.01
# No descent goes further than this in log α, and in phase.
WIDEST_ALPHA, WIDEST_PHASE = 0.8, np.radians(40)
# Costs that differ by this count as a factor of e. The waveform's prior is fitted anew to each bench, and never fully.
COST_NOISE = 3.0
# The chirp's higher orders fall back to the config's unless the data object: to within this share of their doubt.
LEAST_HIGHER_ORDER = 0.003
# Errors are linearised, which holds for α up to this share.
LARGEST_RIVAL = 0.05


@dataclass(frozen=True)
class Unscanned:
    """The `amounts` of `changes` with their `covariance`, and further errors that the shots are `blind` to.

    `turn` is the stray phase that alone would have moved the nulls as all of them do, and its error, in radians.
    """

    changes: Changes
    amounts: np.ndarray
    covariance: np.ndarray
    blind: Changes
    chi2: float
    turn: tuple[float, float]


def ridge_slope(alpha: float, phase_rad: float) -> float:
    """The share by which α must change, per radian of the coupling's phase, to keep the first null where it is.

    One that lies close to zero frequency does not count.
    """
    return float(-np.sign(alpha) / ((np.pi / 4 - np.sign(alpha) * phase_rad) % np.pi + np.pi / 4))


class Search:
    """The unknowns are those of `known`, which begin with the bench's errors; the coupling's phase; then the light's.

    The phase keeps its widest prior in the descents. One that they could narrow would shut at once, and hold it.
    """

    def __init__(self, bench: Bench, tracks: Sequence[Track], phase_std_deg: Sequence[float | None], known: Freedom):
        modulated = [index for index, track in enumerate(tracks) if track.coupling != 0]
        self.bench, self.lead, std_deg = bench, tracks[modulated[0]], phase_std_deg[modulated[0]]
        self.phase = phase_freedom(bench, [each for each in modulated if phase_std_deg[each] != 0], std_deg)
        colour = colour_freedom(bench, modulated, self.lead.probe, phase=std_deg != 0)
        # A coupling whose size changes with colour gives the records of another waveform, which is just as likely.
        sizes, phases = np.split(np.eye(len(colour.changes)), [2])
        self.blind = colour.changes.mixed(sizes * _prior_scales(colour))
        tilts = Freedom.each(colour.changes.mixed(phases), *COLOUR_LIMITS)
        ripple = slow_ripple_freedom(bench, self.lead.probe)
        sensors = [sensor_freedom(bench, each, tracks[each].probe) for each in modulated]
        wide = tuple(replace(group, low=group.high) for group in self.phase.groups)
        self.freedom = Freedom.join([known, Freedom(self.phase.changes, wide), tilts, ripple, *sensors])
        self.turns = slice(len(known.changes), len(known.changes) + len(wide))
        self.like_turns = slice(self.turns.stop, self.turns.stop + len(tilts.changes) + len(ripple.changes))
        self.ripples = slice(self.like_turns.stop - len(ripple.changes), self.like_turns.stop)

    def run(self, evidence: ShotEvidence | None, aligned: Belief, *, alpha_exact: bool) -> Unscanned:
        """From the `aligned` belief about the known unknowns."""
        further = len(self.freedom.changes) - len(aligned.mean)
        start = Descent.unseen(np.r_[aligned.scales, _prior_scales(self.freedom)[-further:]])
        start = start.at(np.pad(aligned.mean, (0, further)))
        ends, draws = self._descents(evidence, start) if evidence else ([start], np.zeros((1, len(start.belief.mean))))
        weights = softmax([-(end.cost + cost_of_scales(end.belief, self.freedom.groups)) / COST_NOISE for end in ends])
        whole = self._together(ends, draws, weights)
        # The first of the bench's errors is α's, which is not drawn back unless it was given as exact.
        for row in range(0 if alpha_exact else 1, len(self.bench.errors)):
            whole = Belief(*towards_zero(whole, row, LEAST_HIGHER_ORDER), whole.scales)
        amounts, covariance, turn, blind = whole.mean, whole.covariance, (0.0, 0.0), self.blind
        for group in self.phase.groups:
            as_turn = weights @ [self._as_turn(end) for end in ends]
            turn = float(as_turn @ amounts), float(np.sqrt(as_turn @ covariance @ as_turn))
            amounts, covariance = towards_zero(whole, self.turns.start, group.low)
            if evidence and alpha_exact:
                blind = Changes.join([blind, self._rival(np.hypot(*turn))])
        return Unscanned(self.freedom.changes, amounts, covariance, blind, ends[weights.argmax()].chi2, turn)

    def _descents(self, evidence: ShotEvidence, start: Descent) -> tuple[list[Descent], np.ndarray]:
        """Their ends, and the draws (N, K) from which those count. Each also starts with another ripple."""
        rng, limits, ends = np.random.default_rng(0), self._limits(), []
        draws = np.clip(self._draws(rng), *limits)
        for draw in draws:
            amounts, bench = start.belief.mean.copy(), self.bench.moved(self.freedom.changes, draw)
            amounts[self.ripples] = rng.normal(0, start.belief.scales[self.ripples])
            ends.append(descend(evidence, bench, self.freedom, start.at(amounts), limits - draw))
        return ends, draws

    def _together(self, ends: Sequence[Descent], draws: np.ndarray, weights: np.ndarray) -> Belief:
        """Each end's own covariance holds the part that the `draws` add to their scatter, which is counted once.

        Of that part, the scatter about a mean with these `weights` lacks the share Σw², and the mean errs by as much.
        """
        mean, widest = weights @ (draws + [end.belief.mean for end in ends]), self.freedom.widest_scales()
        covariance, drawn = np.zeros((len(mean), len(mean))), np.any(draws, axis=0)
        for end, draw, weight in zip(ends, draws, weights, strict=True):
            scales = np.r_[widest[: self.turns.stop], end.belief.scales[self.turns.stop :]]
            by_draw = infer(*end.likelihood, scales).covariance[drawn] / scales[drawn, None]
            twice = (1 - 2 * weights @ weights) * by_draw.T @ by_draw
            covariance += weight * (end.scatter_about(mean - draw, scales) - twice)
        return Belief(mean, covariance, widest)

    @property
    def _doubt(self) -> float:
        """The share by which the first of the bench's errors changes 1/α. No other changes it."""
        return float(np.sum(self.bench.errors.coefficients[:1, 0]) / self.bench.dispersion.coefficients[0])

    def _limits(self) -> np.ndarray:
        limits = np.outer([-1, 1], np.full(len(self.freedom.changes), np.inf))
        limits[:, self.turns] = [[-WIDEST_PHASE], [WIDEST_PHASE]]
        # The last unknowns are the sensors' shares.
        limits[:, self.ripples.stop :] = [[0], [1]]
        if self._doubt:
            limits[:, 0] = np.sort(np.expm1([-WIDEST_ALPHA, WIDEST_ALPHA]) / self._doubt)
        return limits

    def _draws(self, rng: np.random.Generator) -> np.ndarray:
        """(N, K): a Latin hypercube over the prior of the chirp's errors and of the phase."""
        spread = np.zeros(len(self.freedom.changes))
        spread[: len(self.bench.errors)], spread[self.turns] = 1, self.phase.widest_scales()
        count = max(DESCENTS, int(min(abs(self._doubt), WIDEST_ALPHA / 2) / DOUBT_PER_DESCENT))
        ranks = rng.permuted(np.tile(np.arange(count), (len(spread), 1)), axis=1)
        return ndtri((ranks.T + 0.5) / count) * spread

    def _as_turn(self, end: Descent) -> np.ndarray:
        """(K,): how much further the phase would have gone for each amount, had that been held at zero."""
        row, seen = self.turns.start, end.likelihood[0][self.turns.start]
        shares = np.eye(len(seen))[row]
        shares[self.like_turns] = seen[self.like_turns] / (seen[row] + end.belief.scales[row] ** -2)
        return shares

    def _rival(self, turn: float) -> Changes:
        """An α that was given as exact may be what is off, in place of the phase. The nulls would be the same."""
        given, per_share = self.bench.dispersion, self.bench.no_changes(1)
        slope = ridge_slope(given.alpha, float(np.angle(self.lead.coupling)))
        per_share.coefficients[0, 0] = -given.coefficients[0]
        both = Changes.join([self.phase.changes, per_share])
        return both.mixed(np.array([[1, slope]]) * min(turn, LARGEST_RIVAL / abs(slope)))


def _prior_scales(freedom: Freedom) -> np.ndarray:
    """Each unknown's standard deviation, with its scale integrated out."""
    scales = freedom.widest_scales()
    return infer(*Descent.unseen(scales).likelihood, scales, freedom.groups).scales
