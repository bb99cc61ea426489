"""One posterior for all that a run's shots share: the waveform, the probe's drift, the references' noise, the bench.

The probe's log level is a drift of unknown size, plus the errors of the mean reference. The bench keeps the doubt that
the calibration left: the waveform's prior cannot judge it, as a stretched waveform is as likely as the true one.

Nor can it judge the waveform's size. A brighter probe with a field below zero gives the same records from a smaller
pulse, which linear equations would always favour. So the prior is on the waveform as the drifted probe magnifies it.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from thzinv_cli.inference.instrument import Readout
from thzinv_cli.inference.priors.drift import Room
from thzinv_cli.inference.priors.envelopes import covariance as under_envelopes
from thzinv_cli.inference.priors.equations import Equations
from thzinv_cli.inference.priors.evidence import Estimates, Evidence
from thzinv_cli.inference.priors.grid import Grid
from thzinv_cli.inference.priors.lines import USUAL_LINE, room_for_a_line
from thzinv_cli.inference.priors.mixture import Averaged
from thzinv_cli.inference.priors.pool import Shared, root_of
from thzinv_cli.inference.priors.steps import Steps
from thzinv_cli.inference.priors.tails import USUAL_HEIGHT, Outline, Tails
from thzinv_cli.inference.priors.ways import Directions
from thzinv_cli.inference.priors.witness import Witness

# The search starts from tails of the usual height, and from so many spreads lower. Tails that have taken a unipolar
# pulse do not give it back to the envelopes, however much better those would fit.
TAIL_STARTS = (0.0, -2.5)
# Errors with less than this share of the variance of the sample's mean are dropped.
NEGLIGIBLE = 1e-4


def reference_errors(readout: Readout) -> np.ndarray:
    """(B, K): the noise and the jitter that are left in the mean reference."""
    noise = np.diag(np.sqrt(readout.reference_variance))
    return np.hstack([noise, readout.modes]) / np.sqrt(readout.references)


@dataclass(frozen=True)
class Belief:
    """The `mean` (N,) and `covariance` (N, N) of the waveform's samples and the drift's amounts.

    `prior` (C, C) and `envelopes` (K, C) are the waveform's: the geometric mean, with no baseline or line. Only the
    second holds the tails. `step_chance` is that of a drift beyond wander.
    """

    mean: np.ndarray
    covariance: np.ndarray
    prior: np.ndarray
    envelopes: np.ndarray
    step_chance: float


class Common:
    """The posterior for given `equations`, `errors` (B, K) of known size and `room` for drift.

    `level` is the waveform's usual size, and `outline` what is known of it so far. A pulse that has travelled has
    `tails`; a bunch's Coulomb field need not. `magnified` (C, B) is what a drift of the log level seems to add to it.
    The `witness` says what else is known of its slow part.
    """

    def __init__(
        self,
        equations: Equations,
        errors: np.ndarray,
        room: Room,
        grid: Grid,
        *,
        level: float,
        outline: Outline,
        tails: bool,
        magnified: np.ndarray,
        witness: Witness,
    ):
        self.equations, self.grid, self.room, self.times = equations, grid, room, len(grid.time_ps)
        self.tails = Tails.of(grid.time_ps, grid.centres_thz[-1], outline.arrival_ps if tails else None)
        offset = slice(self.times, None)
        self.weight = np.sqrt(np.diag(equations.precision)[offset])
        self.weight = np.maximum(self.weight, 1e-3 * self.weight.max())
        self.directions = Directions.of([*room.wander, *room.steps], self.weight)
        # `spread` takes the waveform and the drift's amounts to (m, o). The known errors are then integrated out.
        self.spread = np.zeros((len(equations.gradient), self.times + self.directions.columns.shape[1]))
        self.spread[: self.times, : self.times] = np.eye(self.times)
        self.spread[:, self.times :] = np.vstack([-magnified @ self.directions.columns, self.directions.columns])
        seen = np.eye(errors.shape[1]) + errors.T @ equations.precision[offset, offset] @ errors
        self.unresolved = np.linalg.solve(np.linalg.cholesky(seen), errors.T)
        self.taken = self.unresolved @ equations.precision[offset] @ self.spread
        self.pull = self.unresolved @ equations.gradient[offset]
        precision = self.spread.T @ equations.precision @ self.spread - self.taken.T @ self.taken
        gradient = equations.gradient @ self.spread - self.pull @ self.taken
        self.bench_pull = self.unresolved @ equations.by_bench[offset]
        self.by_bench = equations.by_bench.T @ self.spread - self.bench_pull.T @ self.taken
        # The evidence has further unknowns, the tails' amounts and the witness's. `fold` adds them to the waveform.
        octaves, amounts, drifts = (
            len(each.T) for each in (self.tails.columns, witness.columns, self.directions.columns)
        )
        further = np.pad(np.hstack([self.tails.columns, witness.columns]), ((0, drifts), (0, 0)))
        self.fold = np.insert(np.eye(len(gradient)), [self.times], further, axis=1)
        heard = witness.rows @ self.spread[: self.times] @ self.fold
        heard += np.pad(witness.apart, ((0, 0), (self.times + octaves, drifts)))
        estimates = Estimates.of(
            self.fold.T @ precision @ self.fold + heard.T @ heard, gradient[None] @ self.fold + witness.values @ heard
        )
        parts = [part.among(0, amounts + drifts) for part in self.tails.parts(USUAL_HEIGHT * level)]
        parts += [part.among(octaves, drifts) for part in witness.parts]
        self.pulse_parts = len(parts)
        parts += [part.among(octaves + amounts, 0) for part in self.directions.parts]
        family = grid.envelopes(level).with_baseline(grid.time_ps, outline.baseline)
        stepping = Evidence(estimates, family, parts, self.tails.tie)
        number = np.arange(len(parts))
        # This takes a belief's unknowns to the waveform's mean over the times that are seen.
        self.zero_level = np.average(self.spread[: self.times], 0, np.diag(equations.precision)[: self.times])
        self.steps = Steps(
            steady=stepping.only(parts=number < self.pulse_parts + len(room.wander)),
            stepping=stepping,
            drift_alone=stepping.only(waveform=False, parts=number >= self.pulse_parts),
            chance=room.step_chance,
            waveform=self.spread[: self.times] @ self.fold,
            level=self.zero_level @ self.fold,
            room=partial(_line, grid, outline),
        )

    def likeliest(self, *, tails: bool = True, unfamiliar: bool = True) -> Belief:
        """At the best envelopes: quick, and good enough to linearise about.

        The pulse's `tails` can be left out, or the `unfamiliar` ways to drift.
        """
        parts = [tails or part >= len(self.tails.shapes) for part in range(self.pulse_parts)]
        parts += [unfamiliar or not way.unfamiliar for way in self.directions.ways]
        return self._belief(*self.steps.only(np.array(parts, bool)).likeliest())

    def averaged(self, rng: np.random.Generator) -> Belief:
        """Over the envelopes and the drift's sizes, and over whether there was a step."""
        model, heights = self.steps.stepping, TAIL_STARTS if len(self.tails.shapes) else [0.0]
        starts = np.outer(heights, np.arange(model.size) == model.envelopes.size)
        return self._belief(*self.steps.averaged(starts, self.spread.shape[1], rng))

    def centre(self, belief: Belief) -> tuple[np.ndarray, Shared]:
        """The waveform's samples (C,), and the posterior's mean with the known errors put back."""
        samples, drift = np.split(self.spread @ belief.mean, [self.times])
        level = self.equations.level(drift + (self.pull - self.taken @ belief.mean) @ self.unresolved)
        return samples, Shared.without_errors(self.grid.pulse(samples), level)

    def shared(self, belief: Belief) -> tuple[np.ndarray, Shared]:
        """The same with the posterior's errors."""
        field, offset = slice(self.times), slice(self.times, None)
        root = np.vstack([self.by_bench @ belief.covariance, root_of(belief.covariance, 0).T])
        moved, benches = root @ self.spread[offset].T - root @ self.taken.T @ self.unresolved, len(self.by_bench)
        moved[:benches] += self.bench_pull.T @ self.unresolved
        still = np.zeros((len(self.unresolved), self.times))
        errors = np.block([[root @ self.spread[field].T, moved], [still, self.unresolved]])
        # Shots cannot see the bench's errors, so those are not mixed with the others.
        bench, others = (self._mixtures(each) for each in np.split(errors, [benches]))
        errors = np.vstack([bench.T @ errors[:benches], others.T @ errors[benches:]])
        samples, centre = self.centre(belief)
        return samples, Shared(
            centre.pulse,
            centre.level,
            errors[:, field] @ self.grid.refine.T,
            errors[:, offset] * self.equations.about,
            np.pad(bench, ((0, 0), (0, others.shape[1]))),
        )

    def unexplained(self, belief: Belief) -> tuple[np.ndarray, np.ndarray]:
        """The information (B, B) and the pull (B,) on a further change of the probe's log level.

        All that the `belief` and the known errors allow is integrated out.
        """
        offset = slice(self.times, None)
        precision, gradient = self.equations.precision[offset], self.equations.gradient[offset]
        known = self.unresolved @ precision[:, offset]
        across = precision @ self.spread - known.T @ self.taken
        information = precision[:, offset] - known.T @ known - across @ belief.covariance @ across.T
        return information, gradient - self.pull @ known - across @ belief.mean

    def _mixtures(self, errors: np.ndarray) -> np.ndarray:
        """Orthonormal columns that mix `errors` (K, C + B) into the few that matter."""
        felt = errors * np.r_[np.full(self.times, self.weight.max()), self.weight]
        sizes, mixtures = np.linalg.eigh(felt @ felt.T)
        return mixtures[:, sizes > NEGLIGIBLE]

    def _belief(self, whole: Averaged, step_chance: float) -> Belief:
        envelopes, heights = np.exp(whole.log_envelopes[:-1]), np.exp(whole.log_extras[: len(self.tails.shapes)])
        return Belief(
            self.fold @ whole.means[0],
            self.fold @ whole.doubt @ self.fold.T,
            under_envelopes(self.steps.stepping.envelopes.kernels[:-1], envelopes),
            np.sqrt(envelopes**2 + self.tails.under(heights, self.grid.centres_thz)),
            step_chance,
        )


def _line(grid: Grid, outline: Outline, model: Evidence, draws: np.ndarray) -> np.ndarray | float:
    """The room for a line that the pulse sets ringing."""
    if outline.arrival_ps is None:
        return 0.0
    usual = sum(map(model.prior, draws), start=np.zeros(())) / len(draws)
    return room_for_a_line(model, usual, grid, USUAL_LINE * outline.rms, outline.arrival_ps)
