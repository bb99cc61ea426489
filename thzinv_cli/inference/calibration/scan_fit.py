"""The bench from a delay scan: a search for the chirp, then a fit of everything together."""

from dataclasses import dataclass, replace

import numpy as np

from thzinv_cli.inference.calibration.freedom import (
    PHASE_LIMITS,
    Freedom,
    chirp_freedom,
    colour_freedom,
    phase_freedom,
    ripple_freedom,
)
from thzinv_cli.inference.calibration.scales import towards_zero
from thzinv_cli.inference.calibration.scan_descent import Descent, descend
from thzinv_cli.inference.calibration.scan_likelihood import ScanLikelihood
from thzinv_cli.inference.calibration.scan_model import Scan, ScanModel
from thzinv_cli.inference.calibration.scan_noise import as_in_scan
from thzinv_cli.inference.calibration.scan_probe import with_additive_probe
from thzinv_cli.inference.calibration.scan_pulse import pulse_of
from thzinv_cli.inference.calibration.scan_start import starting_curves
from thzinv_cli.inference.calibration.scan_tones import cut_off_thz, first_tones, tones_needed
from thzinv_cli.inference.calibration.scan_track import Track, follow_pulse
from thzinv_cli.inference.instrument import Readout
from thzinv_cli.inference.scanned import ScanPulse
from thzinv_cli.optics.bench import Bench, Changes
from thzinv_cli.optics.detector import MEDIAN_SQUARE
from thzinv_cli.optics.dispersion import GroupDelay
from thzinv_cli.optics.encoding import bin_centres

STARTS = 3
FIRST_ITERATIONS, ROUGH_ITERATIONS, ITERATIONS, LAST_ITERATIONS = 2, 4, 14, 4
# Shares of what the scan shows above the noise. A start that explains the first needs no rival; a model that does not
# explain the second says nothing about the bench.
CONVINCING, BELIEVABLE = 0.9, 0.5
# Above this χ² a fit is poor, and must be convincing or lie within so many standard deviations of the track.
POOR_CHI2, TRACK_SIGMAS = 2.0, 3.0
# Each moment of the waveform must be seen at least this many times on average.
FEWEST_LOOKS = 2.0
NO_SIGNAL = np.ones(1)


class UnusableScan(ValueError):
    """The scan does not show a pulse that moves with the delay. The message says why."""


@dataclass(frozen=True, kw_only=True)
class ScanOptions:
    """The result's time zero is at `carrier`, and its tables are on `omega`. `order` is the group delay's degree.

    Without `whole_bench` only the group delay is fitted. `phase_std_deg` is as in the config.
    """

    carrier: float
    omega: np.ndarray
    order: int
    resolution_nm: float = 0.0
    whole_bench: bool = True
    phase_std_deg: float | None = None


@dataclass(frozen=True, kw_only=True)
class ScanFit:
    """The one-channel `bench`, and how well it explains the `scan`.

    Per step: the pulse's `arrival_ps` in probe time, and its `residual_ps` from the curve, NaN where unseen. Per step
    and bin (at `omega`): the `model`'s ratio, and the `residual` once the probe's own changes are fitted. `chi2` is
    per degree of freedom, and `explained` is the model's share of what the scan shows above the noise. The errors'
    variances are `inflation` times what the noise alone would give.

    If the scan was only `tracked`, the bench is ideal, and the arrivals and their residuals are by colour. If it shows
    signal up to the highest frequency that could be fitted, that is `cut_off_thz`. Only a good fit has a `pulse`.
    """

    bench: Bench
    scan: Scan
    arrival_ps: np.ndarray
    residual_ps: np.ndarray
    omega: np.ndarray
    model: np.ndarray
    residual: np.ndarray
    chi2: float
    explained: float
    inflation: float
    tracked: bool = False
    cut_off_thz: float | None = None
    pulse: ScanPulse | None = None

    @property
    def convincing(self) -> bool:
        return not self.tracked and self.explained > CONVINCING


class ScanFitter:
    """`readout` holds the scanned channel alone."""

    def __init__(self, readout: Readout, scan: Scan, options: ScanOptions):
        self.readout, self.scan, self.options = as_in_scan(readout, scan), scan, options
        self.probe = readout.tracks[0].probe
        self.centres = bin_centres(self.probe, readout.bins[0])
        plain = ScanLikelihood.of(self.readout, scan)
        self.traces, self.blank_misfit = plain.residual(NO_SIGNAL), plain.misfit(NO_SIGNAL)
        self.evened = plain.adapted_to(NO_SIGNAL).adapted_to(NO_SIGNAL)

    def search(self) -> Descent | None:
        """The best rough fit from the likeliest chirps, or None if no waveform explains the scan."""
        fits = []
        for dispersion in self._starts():
            fit = self.rough(dispersion)
            if self._believable(fit):
                fits.append(fit)
                if self._explained(fit) > CONVINCING:
                    break
        return min(fits, key=_cost, default=None)

    def first_guess(self) -> GroupDelay:
        """The likeliest chirp, without any fit."""
        return self._starts()[0]

    def rough(self, dispersion: GroupDelay, *, hold_phase: bool = False) -> Descent:
        """The chirp and the coupling's phase alone."""
        start = Bench.ideal(dispersion, self.options.omega)
        freedom = Freedom.join([chirp_freedom(start, self.probe), *[self._phase(start)] * (not hold_phase)])
        first = self._first(start, freedom)
        return self._descend(start, freedom, tones_needed(first), ROUGH_ITERATIONS, first)

    def finish(self, rough: Descent | None) -> ScanFit:
        """The whole bench; or only the pulse's track, if the model cannot be believed."""
        track = follow_pulse(self.scan, self.centres, carrier=self.options.carrier, order=self.options.order)
        if rough is None:
            return self._tracked(track)
        starts, found = [rough], rough.prediction.bench
        # Ripples, which the rough fit lacks, can lead its phase into the wrong valley.
        if abs(found.coupling[0, 0].imag) > PHASE_LIMITS[1]:
            starts.append(self.rough(found.dispersion, hold_phase=True))
        fit = min(map(self._whole, starts), key=_cost)
        # Only the whole fit tells the probe's changes and the weakest tones: in a rough one the ripples hide them.
        if self.options.whole_bench and self._explained(fit) > CONVINCING:
            likelihood = with_additive_probe(fit.likelihood, fit.prediction)
            fit = self._whole(replace(fit, likelihood=likelihood), LAST_ITERATIONS)
        result = replace(self._result(fit, self._bench(fit)), cut_off_thz=cut_off_thz(fit))
        if not self._believable(fit) or (result.chi2 > POOR_CHI2 and not self._confirmed(result, track)):
            return self._tracked(track)
        if result.chi2 <= POOR_CHI2:
            return replace(result, pulse=pulse_of(fit))
        return result if track is None else _as_doubtful_as(track, result)

    def _whole(self, after: Descent, iterations: int = ITERATIONS) -> Descent:
        start = after.prediction.model.start
        return self._descend(start, self._freedom(start), tones_needed(after), iterations, after)

    def _freedom(self, start: Bench) -> Freedom:
        parts = [chirp_freedom(start, self.probe), self._phase(start)]
        if self.options.whole_bench:
            parts.append(colour_freedom(start, [0], self.probe, phase=self.options.phase_std_deg != 0))
            parts.append(ripple_freedom(start, self.probe, len(self.centres)))
        return Freedom.join(parts)

    def _starts(self) -> list[GroupDelay]:
        if not _shows_signal(self.traces, self.blank_misfit / self.evened.degrees_of_freedom):
            raise UnusableScan("it shows no THz signal above the noise")
        carrier, order = self.options.carrier, self.options.order
        middle, reach = (self.centres.max() + self.centres.min()) / 2, np.ptp(self.centres) / 2
        traces = self.evened.residual(NO_SIGNAL)
        curves = starting_curves((self.centres - middle) / reach, traces, self.scan.delays_ps, count=STARTS)
        found = []
        for slope, curvature in curves / [reach, reach**2]:
            coefficients = np.r_[slope + 2 * curvature * (carrier - middle), curvature, np.zeros(order)][:order]
            found.append(GroupDelay(carrier, coefficients, np.zeros((order, order))))
        return found

    def _phase(self, start: Bench) -> Freedom:
        """It has its widest prior during the fit: evidence taken far from its true value would shut that out."""
        given = self.options.phase_std_deg if self.options.whole_bench else 0
        return phase_freedom(start, [0], np.degrees(PHASE_LIMITS[1]) if given is None else given)

    def _first(self, start: Bench, freedom: Freedom) -> Descent:
        tones = first_tones(start.dispersion.delay(self.centres), self.scan.delays_ps, self.traces)
        return self._descend(start, freedom, tones, FIRST_ITERATIONS, None)

    def _descend(self, start: Bench, freedom: Freedom, tones: int, iterations: int, after: Descent | None) -> Descent:
        resolution_nm = self.options.resolution_nm
        model = ScanModel(self.readout, self.scan, start, freedom.changes, tones=tones, resolution_nm=resolution_nm)
        return descend(model, freedom, after.likelihood if after else self.evened, iterations=iterations, after=after)

    def _explained(self, fit: Descent) -> float:
        left, noise = _left_and_noise(fit)
        return float(np.clip((self.blank_misfit - left) / max(self.blank_misfit - noise, 1), 0, 1))

    def _believable(self, fit: Descent) -> bool:
        """Steps that do not overlap in time could each be given a waveform of their own, and would always fit."""
        dispersion, step = fit.prediction.bench.dispersion, np.median(np.diff(np.unique(self.scan.delays_ps)))
        overlap = np.ptp(dispersion.delay(self.centres)) > FEWEST_LOOKS * step
        return (
            overlap and dispersion.is_monotonic(self.probe.omega[self.probe.lit]) and self._explained(fit) > BELIEVABLE
        )

    def _confirmed(self, poor: ScanFit, track: Track | None) -> bool:
        if track is None:
            return poor.explained > CONVINCING
        apart = poor.bench.dispersion.delay(self.centres) - track.dispersion.delay(self.centres)
        return bool(np.linalg.norm(apart) < TRACK_SIGMAS * np.linalg.norm(track.dispersion.delay_std(self.centres)))

    def _tracked(self, track: Track | None) -> ScanFit:
        if track is None:
            raise UnusableScan(
                "it shows no pulse that moves steadily across the spectrum with the delay. If the probe changes from "
                "step to step, give THz-blocked spectra for each as calibration.reference"
            )
        bench = Bench.ideal(track.dispersion, self.options.omega)
        phase = self._phase(bench)
        unknown = phase.changes.mixed(np.diag(phase.widest_scales()))
        result = self._result(self._first(bench, phase), bench.with_errors(Changes.join([bench.errors, unknown])))
        return replace(result, arrival_ps=track.time_ps, residual_ps=track.residual_ps, tracked=True)

    def _bench(self, fit: Descent) -> Bench:
        model, amounts, covariance = fit.prediction.model, fit.belief.mean, fit.belief.covariance
        if self.options.whole_bench and self.options.phase_std_deg is None:
            amounts, covariance = towards_zero(fit.belief, self.options.order, PHASE_LIMITS[0])
        own = model.slots.bench
        root = np.linalg.cholesky(covariance[np.ix_(own, own)]).T * np.sqrt(fit.due_inflation / fit.inflation)
        moved = model.start.moved(model.changes, fit.x[own] + (amounts - fit.belief.mean)[own])
        return moved.with_errors(model.changes.mixed(np.vstack([root, fit.stretch_error])))

    def _result(self, fit: Descent, bench: Bench) -> ScanFit:
        prediction, window = fit.prediction, bench.dispersion.delay(self.centres)
        arrival = prediction.model.delays_ps + self._pulse_time(fit)
        seen = (arrival >= window.min()) & (arrival <= window.max())
        return ScanFit(
            bench=bench,
            scan=self.scan,
            arrival_ps=arrival,
            residual_ps=np.where(seen, fit.x[prediction.model.slots.jitter], np.nan),
            omega=self.centres,
            model=prediction.ratio,
            residual=fit.likelihood.residual(prediction.ratio) / fit.likelihood.weight,
            chi2=_left_and_noise(fit)[0] / fit.degrees_of_freedom,
            explained=self._explained(fit),
            inflation=fit.due_inflation * float(np.exp(np.mean(np.log(fit.likelihood.excess)))),
        )

    def _pulse_time(self, fit: Descent) -> float:
        """Where the fitted signal stands furthest out of the noise, at the scan's mean delay."""
        prediction = fit.prediction
        times = prediction.bench.dispersion.delay(self.centres) - prediction.model.delays_ps[:, None]
        strength = ((prediction.ratio - 1) * fit.likelihood.weight) ** 2
        strong = strength >= 0.5 * strength.max()
        return float(np.average(times[strong], weights=strength[strong]))


def _as_doubtful_as(track: Track, poor: ScanFit) -> ScanFit:
    """A poor fit takes on a share of the track's errors, and of its distance from it: all, if barely believable."""
    bench, share = poor.bench, (1 - poor.explained) / poor.explained
    apart = bench.dispersion.coefficients - track.dispersion.coefficients
    doubtful = replace(track.dispersion, covariance=track.dispersion.covariance + np.outer(apart, apart))
    crude = Bench.ideal(doubtful, bench.omega).errors
    wider = bench.with_errors(Changes.join([bench.errors, crude.mixed(share * np.eye(len(crude)))]))
    return replace(
        poor, bench=wider, inflation=poor.inflation * (wider.dispersion.alpha_std / bench.dispersion.alpha_std) ** 2
    )


def _shows_signal(traces: np.ndarray, chi2: float) -> bool:
    """A long pulse raises the power everywhere, and a short one in a long window only here and there."""
    return chi2 > 1.05 + 4 * np.sqrt(2 / traces.size) or np.sum(np.abs(traces) > 4) >= 5 + 2e-4 * traces.size


def _left_and_noise(fit: Descent) -> tuple[float, float]:
    """The fit's χ² under the detector's noise alone, and how much of that is the noise which most bins show."""
    plain, predicted = fit.likelihood.with_excess(1.0), fit.prediction.ratio
    left, squares = plain.misfit(predicted), plain.residual(predicted) ** 2
    return left, min(left, float(np.median(squares)) / MEDIAN_SQUARE * squares.size)


def _cost(fit: Descent) -> float:
    """Lower for the better of two fits. Steps that had to be moved far from their delays count against one."""
    noise = fit.degrees_of_freedom * np.log(fit.chi2) + len(fit.prediction.field) * np.sum(
        np.log(fit.likelihood.excess)
    )
    return noise + 2 * len(fit.prediction.field) * np.log(fit.jitter_scale_ps)
