"""What no scan has measured, from the shots: further channels against the first, and the nulls if there was no scan."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from thzinv_cli.inference.calibration.channels import share_light
from thzinv_cli.inference.calibration.freedom import Freedom, axis_freedom, colour_freedom, gain_freedom, phase_freedom
from thzinv_cli.inference.calibration.null_search import locate, ridge_slope
from thzinv_cli.inference.calibration.scales import infer
from thzinv_cli.inference.calibration.shot_evidence import ShotEvidence
from thzinv_cli.inference.instrument import Readout, lit_window, signal_channel, time_grid
from thzinv_cli.inference.priors.bandwidth import fine_readout, raw_spectrum
from thzinv_cli.optics.bench import Bench, Changes
from thzinv_cli.optics.binning import Bins
from thzinv_cli.optics.tracks import Fluctuations
from thzinv_cli.progress import working_on

# A doubt about α under this share is not searched: the nulls cannot better it.
SEARCHED_DOUBT = 0.003
# Errors are linearised, which holds for α up to this share.
LARGEST_RIVAL = 0.05
ITERATIONS, CONVERGED = 8, 0.3
# The light is placed at most so often. Its secants' slopes are kept within these limits, where plain repetition has 1.
PLACINGS, PLACING_SLOPES = 5, (0.5, 5.0)
# A step that multiplies χ² by more than this is halved.
WORSE = 1.2
# The waveform's grid has this many points to the shortest period, and between so many in the window.
POINTS_PER_PERIOD, POINT_LIMITS = 3.5, (48, 400)
# Above this χ², channels may be too far out of line for the descent, and so many other starts are tried.
MISALIGNED_CHI2, TRIAL_SHIFTS = 2.0, 13
# Room for a large change of the probe's spectrum blunts the fit. It is withheld from this log evidence against one.
UNRESHAPED = 3.0


@dataclass(frozen=True, kw_only=True)
class ShotOptions:
    """The channels that were `scanned`, and each channel's `phase_std_deg` as in the config.

    With `alpha_exact`, the chirp rate is the user's word, given without a doubt.
    """

    scanned: frozenset[int]
    phase_std_deg: tuple[float | None, ...]
    resolution_nm: float = 0.0
    alpha_exact: bool = False


@dataclass(frozen=True)
class ShotFit:
    """`chi2` is None if the shots show no signal. `axis_shifts` are in rad/ps, each with its error."""

    bench: Bench
    chi2: float | None
    axis_shifts: dict[int, tuple[float, float]]


def fit_shots(bench: Bench, fluctuations: Fluctuations, records: Sequence[np.ndarray], options: ShotOptions) -> ShotFit:
    """Refine `bench` within its errors, and within the freedom of whatever was not scanned."""
    fitter = _Fitter(bench, fluctuations, options, _evidence(bench, fluctuations, records, options.resolution_nm))
    if options.scanned and (unscanned := [each for each in fitter.shift_rows if each not in options.scanned]):
        fitter.place_light(unscanned)
    fitter.align()
    blind = fitter.bench.no_changes(0)
    if not options.scanned:
        blind = fitter.find_nulls()
        fitter.align()
    return fitter.result(blind)


def _evidence(
    bench: Bench, fluctuations: Fluctuations, records: Sequence[np.ndarray], resolution_nm: float
) -> ShotEvidence | None:
    tracks, dispersion = fluctuations.tracks, bench.dispersion
    fine, probes = fine_readout(fluctuations, dispersion), [track.probe for track in tracks if track.coupling != 0]
    band_thz = raw_spectrum(fine, fine.observe(records), dispersion, signal_channel(tracks)).run_band_thz
    if not band_thz:
        return None
    window = np.ptp(lit_window(probes, dispersion))
    step = window / np.clip(POINTS_PER_PERIOD * band_thz * window, *POINT_LIMITS)
    bins = [Bins.along(dispersion.delay(track.probe.omega), 0.7 * step, track.probe.lit) for track in tracks]
    readout, time = Readout.build(fluctuations, bins, dispersion), time_grid(probes, dispersion, step)
    top_thz = 1 / (POINTS_PER_PERIOD * step)
    return ShotEvidence(
        readout, readout.observe(records), time, alpha=dispersion.alpha, top_thz=top_thz, resolution_nm=resolution_nm
    )


class _Fitter:
    """The unknowns are the bench's errors, then the further channels' freedom. `belief` is about their amounts."""

    def __init__(self, bench: Bench, fluctuations: Fluctuations, options: ShotOptions, evidence: ShotEvidence | None):
        self.tracks, self.options, self.evidence, self.chi2 = fluctuations.tracks, options, evidence, 1.0
        self.modulated = [index for index, track in enumerate(self.tracks) if track.coupling != 0]
        self.reshaped = evidence.reshaped() if evidence and len(self.modulated) > 1 else None
        self.given = bench.dispersion
        # Of a given chirp's errors, the first is α's. It is searched rather than linearised.
        # An exact α has no such error. What doubt it has at the carrier comes from the third order.
        doubted = self.given.alpha_std > SEARCHED_DOUBT * abs(self.given.alpha)
        self.search_alpha = doubted and not (options.scanned or options.alpha_exact)
        self.alpha_error = bench.errors.mixed(np.eye(len(bench.errors))[: self.search_alpha])
        self.bench = bench.with_errors(bench.errors.mixed(np.eye(len(bench.errors))[self.search_alpha :]))
        self.unshared = self.bench
        self.further: list[Freedom] = []
        self.shift_rows: dict[int, int] = {}
        for channel in self.modulated[1:]:
            self.shift_rows[channel] = len(self.bench.errors) + sum([len(part.changes) for part in self.further])
            self.further += self._freedom_of(channel)
        self.freedom = Freedom.join([Freedom.each(self.bench.errors, 1, 1), *self.further])
        scales = self.freedom.first_scales()
        self.likelihood = np.zeros((len(scales), len(scales))), np.zeros(len(scales))
        self.belief = infer(*self.likelihood, scales)

    def align(self) -> None:
        """Gauss–Newton on all that the channels tell about each other."""
        if self.evidence is None:
            return
        self._descend()
        if self.chi2 > MISALIGNED_CHI2 and self.shift_rows:
            for row in self.shift_rows.values():
                self._best_shift(row)
            self._descend()
        cost = partial(self._cost, self.bench, self.belief.mean)
        if self.reshaped and cost(self.reshaped) < cost() + UNRESHAPED:
            self.evidence, self.reshaped = self.reshaped, None
            self._descend()

    def place_light(self, channels: Sequence[int]) -> None:
        """Where `channels` see the first one's light depends on their axes' shifts, which are found with that light.

        With fringes or ripple, a light that is placed too early makes the shift come out too late. So the place at
        which the two agree is sought by secants.
        """
        rows, placed = [self.shift_rows[each] for each in channels], np.zeros(len(channels))
        step, last_miss = np.zeros(len(channels)), None
        for _ in range(PLACINGS):
            self._share_light(channels, placed)
            self.align()
            miss = self.belief.mean[rows] - placed
            settled = np.all(miss**2 < CONVERGED * np.diag(self.belief.covariance)[rows])
            slope = 1 if last_miss is None else np.clip((last_miss - miss) / (step + 1e-12), *PLACING_SLOPES)
            step, last_miss = miss / slope, miss
            placed = placed + step
            if settled:
                break
        self._share_light(channels, placed)

    def _share_light(self, channels: Sequence[int], shifts: np.ndarray) -> None:
        self.bench = self.unshared
        for channel, shift in zip(channels, shifts, strict=True):
            self.bench = share_light(self.bench, [track.probe for track in self.tracks], channel, shift)
        self.freedom = Freedom.join([Freedom.each(self.bench.errors, 1, 1), *self.further])

    def find_nulls(self) -> Changes:
        """Move the bench to where the nulls say, and return the errors that are left."""
        free = [channel for channel in self.modulated if self.options.phase_std_deg[channel] != 0]
        lead = self.modulated[0]
        phase = phase_freedom(self.bench, free, self.options.phase_std_deg[lead])
        both = Changes.join([self.alpha_error, phase.changes])
        if self.evidence is None or not len(both):
            return Changes.join([self.alpha_error, phase.changes.mixed(np.diag(phase.widest_scales()))])
        used = np.array([self.search_alpha, bool(phase.groups)])
        doubt = self.given.alpha_std / abs(self.given.alpha) if self.search_alpha else 1

        def moved(stretch: float, turn: float) -> Bench:
            return self.bench.moved(
                both, np.array([np.expm1(-stretch) / doubt * np.sign(self.given.alpha), turn])[used]
            )

        found = locate(
            lambda stretch, turn: self._cost(moved(stretch, turn), self.belief.mean),
            alpha=self.given.alpha,
            alpha_std=self.given.alpha_std * self.search_alpha,
            phase_rad=float(np.angle(self.tracks[lead].coupling)),
            phase=next(iter(phase.groups), None),
        )
        self.bench = moved(*found.centre)
        slopes = np.array([-np.exp(-found.centre[0]) / doubt * np.sign(self.given.alpha), 1])[used]
        errors = both.mixed(np.linalg.cholesky(found.covariance[np.ix_(used, used)]).T * slopes)
        if self.search_alpha or not self.options.alpha_exact:
            return errors
        return Changes.join(
            [errors, self._rival(phase.changes, np.hypot(found.centre[1], found.covariance[1, 1] ** 0.5))]
        )

    def _rival(self, per_radian: Changes, turn: float) -> Changes:
        """An α that was given as exact may be what is off, in place of the phase. The nulls would be the same."""
        slope = ridge_slope(self.given.alpha, float(np.angle(self.tracks[self.modulated[0]].coupling)))
        per_share = self.bench.no_changes(1)
        per_share.parts[0][0, 0] = -self.given.coefficients[0]
        return Changes.join([per_radian, per_share]).mixed(
            np.array([[1, slope]]) * min(turn, LARGEST_RIVAL / abs(slope))
        )

    def result(self, blind: Changes) -> ShotFit:
        """Small faults fall back to zero in the estimate, but the errors are those under the widest priors."""
        changes, widest = self.freedom.changes, infer(*self.likelihood, self.freedom.widest_scales())
        shrinkage = widest.mean - self.belief.mean
        belief = replace(self.belief, covariance=widest.covariance + np.outer(shrinkage, shrinkage))
        errors = Changes.join([changes.mixed(np.linalg.cholesky(belief.covariance).T), blind])
        shifts = {
            channel: (float(belief.mean[row]), float(np.sqrt(belief.covariance[row, row])))
            for channel, row in self.shift_rows.items()
        }
        bench = self.bench.moved(changes, belief.mean).with_errors(errors)
        return ShotFit(bench, None if self.evidence is None else self.chi2, shifts)

    def _freedom_of(self, channel: int) -> list[Freedom]:
        probe, std_deg = self.tracks[channel].probe, self.options.phase_std_deg[channel]
        parts = [axis_freedom(self.bench, channel, probe), gain_freedom(self.bench, channel)]
        if channel not in self.options.scanned:
            parts.append(phase_freedom(self.bench, [channel], std_deg))
            parts.append(colour_freedom(self.bench, channel, probe, phase=std_deg != 0))
        return parts

    def _descend(self) -> None:
        assert self.evidence is not None
        changes, amounts, best = self.freedom.changes, self.belief.mean, None
        for _ in range(ITERATIONS):
            found = self.evidence.explain(self.bench.moved(changes, amounts), changes, amounts, self.belief.scales)
            if best is not None and found.chi2 > WORSE * max(self.chi2, 1):
                amounts = (amounts + best) / 2
                self.belief = replace(self.belief, mean=best)
                continue
            best, self.chi2, noise = amounts, found.chi2, max(found.chi2, 1)
            if not len(changes):
                return
            self.likelihood = found.information / noise, found.pull / noise
            self.belief = infer(*self.likelihood, self.belief.scales, self.freedom.groups)
            amounts = self.belief.mean
            if (amounts - best) @ self.likelihood[0] @ (amounts - best) < CONVERGED:
                return

    def _best_shift(self, row: int) -> None:
        """Start again from whichever shift of one channel's axis explains the shots best."""
        widest = self.freedom.widest_scales()[row]
        trials = np.zeros((TRIAL_SHIFTS, len(self.belief.mean)))
        shifts = list(self.shift_rows.values())
        trials[:, shifts] = self.belief.mean[shifts]
        trials[:, row] = np.linspace(-2 * widest, 2 * widest, len(trials))
        scales = self.freedom.first_scales()
        scales[shifts] = widest
        self.belief = replace(self.belief, scales=scales)
        self.belief = replace(self.belief, mean=min(trials, key=lambda amounts: self._cost(self.bench, amounts)))

    def _cost(self, bench: Bench, amounts: np.ndarray, evidence: ShotEvidence | None = None) -> float:
        evidence = evidence or self.evidence
        assert evidence is not None
        working_on("calibrating from the shots")
        changes = self.freedom.changes
        return evidence.explain(bench.moved(changes, amounts), changes, amounts, self.belief.scales).cost
