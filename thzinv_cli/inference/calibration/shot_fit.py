"""What no scan has measured, from the shots: further channels against the first, and the whole bench without one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from thzinv_cli.inference.calibration.channels import share_light
from thzinv_cli.inference.calibration.freedom import Freedom, axis_freedom, colour_freedom, gain_freedom, phase_freedom
from thzinv_cli.inference.calibration.scales import Belief
from thzinv_cli.inference.calibration.shot_descent import CONVERGED, Descent, descend
from thzinv_cli.inference.calibration.shot_evidence import ShotEvidence
from thzinv_cli.inference.calibration.without_scan import Search
from thzinv_cli.inference.instrument import Readout, lit_window, signal_channel, time_grid
from thzinv_cli.inference.priors.bandwidth import fine_readout, raw_spectrum
from thzinv_cli.optics.bench import Bench, Changes
from thzinv_cli.optics.binning import Bins
from thzinv_cli.optics.tracks import Fluctuations
from thzinv_cli.progress import working_on

# The light is placed at most so often. Its secants' slopes are kept within these limits, where plain repetition has 1.
PLACINGS, PLACING_SLOPES = 5, (0.5, 5.0)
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
    """`chi2` is None if the shots show no signal. `axis_shifts` are in rad/ps, each with its error.

    `turn` is that of `Unscanned`, and zero with a scan.
    """

    bench: Bench
    chi2: float | None
    axis_shifts: dict[int, tuple[float, float]]
    turn: tuple[float, float] = (0.0, 0.0)


def fit_shots(bench: Bench, fluctuations: Fluctuations, records: Sequence[np.ndarray], options: ShotOptions) -> ShotFit:
    """Refine `bench` within its errors, and within the freedom of whatever was not scanned."""
    fitter = _Fitter(bench, fluctuations, options, _evidence(bench, fluctuations, records, options))
    if options.scanned and (unscanned := [each for each in fitter.shift_rows if each not in options.scanned]):
        fitter.place_light(unscanned)
    fitter.align()
    return fitter.result() if options.scanned else fitter.without_scan()


def _evidence(
    bench: Bench, fluctuations: Fluctuations, records: Sequence[np.ndarray], options: ShotOptions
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
        readout,
        readout.observe(records),
        time,
        alpha=dispersion.alpha,
        top_thz=top_thz,
        resolution_nm=options.resolution_nm,
        unscanned=not options.scanned,
    )


class _Fitter:
    """The unknowns are the bench's errors, then the further channels' freedom. `belief` is about their amounts."""

    def __init__(self, bench: Bench, fluctuations: Fluctuations, options: ShotOptions, evidence: ShotEvidence | None):
        self.tracks, self.options, self.evidence = fluctuations.tracks, options, evidence
        self.modulated = [index for index, track in enumerate(self.tracks) if track.coupling != 0]
        self.reshaped = evidence.reshaped() if evidence and len(self.modulated) > 1 else None
        self.bench = self.unshared = bench
        self.further: list[Freedom] = []
        self.shift_rows: dict[int, int] = {}
        for channel in self.modulated[1:]:
            self.shift_rows[channel] = len(self.bench.errors) + sum([len(part.changes) for part in self.further])
            self.further += self._freedom_of(channel)
        self.freedom = Freedom.join([Freedom.each(self.bench.errors, 1, 1), *self.further])
        self.state = Descent.unseen(self.freedom.first_scales())

    @property
    def belief(self) -> Belief:
        return self.state.belief

    def align(self) -> None:
        """Gauss–Newton on all that the channels tell about each other."""
        if self.evidence is None or not self.shift_rows:
            return
        self._descend()
        if self.state.chi2 > MISALIGNED_CHI2:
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

    def result(self) -> ShotFit:
        """Small faults fall back to zero in the estimate, but the errors are those under the widest priors."""
        scatter = self.state.scatter_about(self.state.belief.mean, self.freedom.widest_scales())
        return self._fit(self.freedom.changes, self.belief.mean, scatter, self.state.chi2)

    def without_scan(self) -> ShotFit:
        search = Search(self.bench, self.tracks, self.options.phase_std_deg, self.freedom)
        found = search.run(self.evidence, self.belief, alpha_exact=self.options.alpha_exact)
        fit = self._fit(found.changes, found.amounts, found.covariance, found.chi2)
        return replace(fit, bench=fit.bench.with_errors(Changes.join([fit.bench.errors, found.blind])), turn=found.turn)

    def _fit(self, changes: Changes, amounts: np.ndarray, covariance: np.ndarray, chi2: float) -> ShotFit:
        stds = np.sqrt(np.diag(covariance))
        shifts = {channel: (float(amounts[row]), float(stds[row])) for channel, row in self.shift_rows.items()}
        bench = self.bench.moved(changes, amounts).with_errors(changes.mixed(np.linalg.cholesky(covariance).T))
        return ShotFit(bench, None if self.evidence is None else chi2, shifts)

    def _freedom_of(self, channel: int) -> list[Freedom]:
        probe, std_deg = self.tracks[channel].probe, self.options.phase_std_deg[channel]
        parts = [axis_freedom(self.bench, channel, probe), gain_freedom(self.bench, channel)]
        if channel not in self.options.scanned:
            parts.append(phase_freedom(self.bench, [channel], std_deg))
            parts.append(colour_freedom(self.bench, [channel], probe, phase=std_deg != 0))
        return parts

    def _descend(self) -> None:
        assert self.evidence is not None
        self.state = descend(self.evidence, self.bench, self.freedom, self.state)

    def _best_shift(self, row: int) -> None:
        """Start again from whichever shift of one channel's axis explains the shots best."""
        widest = self.freedom.widest_scales()[row]
        trials = np.zeros((TRIAL_SHIFTS, len(self.belief.mean)))
        shifts = list(self.shift_rows.values())
        trials[:, shifts] = self.belief.mean[shifts]
        trials[:, row] = np.linspace(-2 * widest, 2 * widest, len(trials))
        scales = self.freedom.first_scales()
        scales[shifts] = widest
        self.state = replace(self.state, belief=replace(self.belief, scales=scales))
        self.state = self.state.at(min(trials, key=lambda amounts: self._cost(self.bench, amounts)))

    def _cost(self, bench: Bench, amounts: np.ndarray, evidence: ShotEvidence | None = None) -> float:
        evidence = evidence or self.evidence
        assert evidence is not None
        working_on("calibrating from the shots")
        changes = self.freedom.changes
        return evidence.explain(bench.moved(changes, amounts), changes, amounts, self.belief.scales).cost
