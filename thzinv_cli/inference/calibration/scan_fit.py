"""The group delay from a delay scan: one waveform, seen at every delay through the full forward model."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from thzinv_cli.inference.calibration.scan_start import starting_curves
from thzinv_cli.inference.instrument import Readout
from thzinv_cli.optics.dispersion import GroupDelay
from thzinv_cli.optics.encoding import tone_response
from thzinv_cli.optics.probe import Probe

MOST_TONES = 320
AMPLITUDE_SCATTER = 0.1


class UnusableScan(ValueError):
    """The scan does not show a pulse that moves with the delay. The message says why."""


@dataclass(frozen=True)
class Scan:
    """Mean `ratio` (D, B) of the first channel at each of `delays_ps`, over `shots` (D,) records."""

    delays_ps: np.ndarray
    ratio: np.ndarray
    shots: np.ndarray


@dataclass(frozen=True)
class ScanFit:
    """Per delay, the pulse's `arrival_ps` in probe time and its `residual_ps` from the curve, NaN where unseen.

    `chi2` is per degree of freedom.
    """

    dispersion: GroupDelay
    arrival_ps: np.ndarray
    residual_ps: np.ndarray
    chi2: float


class ScanModel:
    """The scan as a function of x = (delay curve, waveform's Fourier coefficients, each delay's jitter and gain)."""

    def __init__(self, readout: Readout, scan: Scan, start: GroupDelay, *, top_thz: float, resolution_nm: float):
        track, self.bins = readout.tracks[0], readout.bins[0]
        self.probe, self.coupling, self.start, self.resolution_nm = track.probe, track.coupling, start, resolution_nm
        self.delays = scan.delays_ps - scan.delays_ps.mean()
        self.omega = self.bins.mean(self.probe.omega, self.probe.density)
        self.window = float(np.ptp(start.delay(self.omega)))
        self.spacing = 2 * np.pi / (1.15 * (self.window + np.ptp(self.delays)))
        self.tones = int(np.clip(2 * np.pi * top_thz / self.spacing, 16, MOST_TONES))
        self.frequencies = self.spacing * np.arange(-self.tones, self.tones + 1)
        self.order = len(start.coefficients)
        # Each coefficient in ps of delay at the edge of the window.
        self.units = (np.ptp(self.omega) / 2) ** -np.arange(1.0, self.order + 1)
        self.sizes = np.cumsum([self.order, 2 * self.tones, len(self.delays), len(self.delays)])

    def dispersion(self, x: np.ndarray) -> GroupDelay:
        return replace(self.start, coefficients=self.start.coefficients + self.units * x[: self.order])

    def predict(self, x: np.ndarray) -> tuple[np.ndarray, "ScanSlopes"]:
        """The (D, B) ratios, and their derivatives."""
        _, waveform, jitter, gain = np.split(x, self.sizes[:-1])
        response = tone_response(
            self.probe,
            self.dispersion(x),
            self.bins,
            spacing=self.spacing,
            tones=self.tones,
            resolution_nm=self.resolution_nm,
        )[0]
        positive = waveform[: self.tones] + 1j * waveform[self.tones :]
        coefficients = np.r_[positive[::-1].conj(), 0, positive]
        shift = np.exp(1j * np.outer(self.delays + jitter, self.frequencies)) * (1 + gain[:, None])
        response = self.coupling * response
        field = 1 + (shift * coefficients) @ response.T
        return np.abs(field) ** 2, ScanSlopes(self, response, coefficients, shift, field, gain)


@dataclass(frozen=True)
class ScanSlopes:
    """The Jacobian at one point, formed a delay at a time to bound memory."""

    model: ScanModel
    response: np.ndarray
    coefficients: np.ndarray
    shift: np.ndarray
    field: np.ndarray
    gain: np.ndarray

    def curve(self) -> np.ndarray:
        """(D, B, N): a coefficient changes the phase between ω − Ω and ω, taken at the centre of each bin."""
        model, centre = self.model, (self.model.omega - self.model.start.carrier)[:, None]
        columns = []
        for power, unit in enumerate(model.units, start=2):
            phase = unit * ((centre - model.frequencies) ** power - centre**power) / power
            columns.append((self.shift * self.coefficients) @ (1j * phase * self.response).T)
        return 2 * (self.field.conj()[..., None] * np.stack(columns, axis=-1)).real

    def at_delay(self, index: int) -> np.ndarray:
        """(B, 2·tones + 2): the waveform's coefficients, then this delay's jitter and gain."""
        tones = self.model.tones
        slope = 2 * self.field[index].conj()[:, None] * self.response * self.shift[index]
        up, down = slope[:, tones + 1 :], slope[:, :tones][:, ::-1]
        jitter = slope @ (1j * self.model.frequencies * self.coefficients)
        gain = slope @ self.coefficients / (1 + self.gain[index])
        return np.column_stack([(up + down).real, (down - up).imag, jitter.real, gain.real])


def fit_scan(
    readout: Readout, scan: Scan, *, order: int, resolution_nm: float = 0, start: GroupDelay | None = None
) -> ScanFit:
    """Fit a group delay of degree `order`, from `start` or a search. `readout` holds the scanned channel alone."""
    probe = readout.tracks[0].probe
    omega = readout.bins[0].mean(probe.omega, probe.density) - probe.centroid
    reach = np.abs(omega).max()
    sigma = np.sqrt(readout.read_variance + readout.shot_variance)
    modes = np.linalg.svd(readout.modes / sigma[:, None], full_matrices=False)[0][:, :4]
    traces = (scan.ratio - 1) / sigma
    traces -= traces @ modes @ modes.T
    traces -= traces.mean(axis=0)
    traces *= np.sqrt(scan.shots)[:, None]
    # A long pulse raises the power everywhere, and a short one in a long window only here and there.
    if np.mean(traces**2) < 1.05 + 4 * np.sqrt(2 / traces.size) and np.sum(np.abs(traces) > 4) < 5 + 2e-4 * traces.size:
        raise UnusableScan("it shows no THz signal above the noise")

    fits: list[ScanFit] = []
    if start is None:
        curves = starting_curves(omega / reach, traces, scan.delays_ps, count=3) / [reach, reach**2]
    else:
        curves = start.coefficients[None]
    for curve in curves:
        start = GroupDelay(probe.centroid, np.r_[curve, np.zeros(order)][:order], np.zeros((order, order)))
        top = _top_frequency(start.delay(omega + probe.centroid), traces)
        model = ScanModel(readout, scan, start, top_thz=top, resolution_nm=resolution_nm)
        fit = _refine(model, readout, scan)
        if fit.dispersion.is_monotonic(probe.omega[probe.lit]):
            fits.append(fit)
            if fit.chi2 < 1.5 and np.nanstd(np.r_[fit.residual_ps, 0]) < 0.05:
                break
    if not fits:
        raise UnusableScan("no group delay that rises or falls steadily with wavelength fits it")
    return min(fits, key=lambda fit: fit.chi2 * (1 + np.nanstd(np.r_[fit.residual_ps, 0]) / 0.1))


def _top_frequency(delay_ps: np.ndarray, traces: np.ndarray) -> float:
    """Well above the last frequency at which unit-noise traces hold signal, and within the bins' reach."""
    frequency = np.linspace(0, 0.45 * len(delay_ps) / np.ptp(delay_ps), 100)
    power = np.mean(np.abs(traces @ np.exp(2j * np.pi * np.outer(delay_ps, frequency))) ** 2, axis=0) / len(delay_ps)
    seen = np.flatnonzero(power > 1.3 + 5 / np.sqrt(len(traces)))
    return float(min(max(1.5 * frequency[seen.max(initial=0)], 1.5), frequency[-1]))


def _refine(model: ScanModel, readout: Readout, scan: Scan) -> ScanFit:
    """Gauss–Newton, with the probe modes integrated out and the size of the jitter estimated on the way."""
    curve, waveform, jitters, gains = np.split(np.arange(model.sizes[-1]), model.sizes[:-1])
    share = np.sqrt(1 / scan.shots + 1 / readout.references)[:, None]
    weight = 1 / (share * np.sqrt(readout.read_variance + readout.shot_variance * np.maximum(scan.ratio, 0.2)))
    peak = np.quantile(np.abs(scan.ratio - 1)[:, model.bins.mean(model.probe.density, model.probe.density) > 0.1], 0.99)
    precision = np.empty(model.sizes[-1])
    precision[curve] = (model.window * 0.3 ** np.arange(model.order) / 4) ** -2.0
    precision[waveform] = 4 * model.tones * (abs(model.coupling) / peak) ** 2 * 4
    precision[jitters], precision[gains] = 0.03**-2, AMPLITUDE_SCATTER**-2
    x = np.zeros(model.sizes[-1])

    def whitened(index: int, predicted: np.ndarray, columns: np.ndarray) -> np.ndarray:
        # The probe may have drifted since the references, so its modes get twice their measured room.
        modes = 2 * readout.modes * (predicted[index] * weight[index] * share[index])[:, None]
        basis, strength, _ = np.linalg.svd(modes, full_matrices=False)
        columns = columns * weight[index][:, None]
        return columns - basis * (1 - (1 + strength**2) ** -0.5) @ (basis.T @ columns)

    def misfit(predicted: np.ndarray) -> float:
        residual = (scan.ratio - predicted)[..., None]
        return float(sum(np.sum(whitened(index, predicted, row) ** 2) for index, row in enumerate(residual)))

    predicted, slopes = model.predict(x)
    for iteration in range(30):
        hessian, gradient, curve_slopes = np.diag(precision), -precision * x, slopes.curve()
        for index in range(len(model.delays)):
            residual = scan.ratio[index] - predicted[index]
            block = whitened(index, predicted, np.column_stack([curve_slopes[index], slopes.at_delay(index), residual]))
            products, own = block.T @ block, np.r_[curve, waveform, jitters[index], gains[index]]
            hessian[np.ix_(own, own)] += products[:-1, :-1]
            gradient[own] += products[:-1, -1]
        factor = cho_factor(hessian)
        step, before = cho_solve(factor, gradient), misfit(predicted) + precision @ x**2
        for length in 0.5 ** np.arange(6):
            predicted, slopes = model.predict(x + length * step)
            if misfit(predicted) + precision @ (x + length * step) ** 2 <= before:
                break
        x = x + length * step
        covariance = cho_solve(factor, np.eye(len(x))[:, np.r_[curve, jitters]])
        determined = 1 - precision[jitters] * np.diag(covariance[jitters, model.order :])
        previous = precision[jitters[0]]
        if iteration >= 2:
            precision[jitters] = (determined.sum() + 0.5) / (np.sum(x[jitters] ** 2) + 0.5 * 0.005**2)
        if iteration > 2 and length * step @ gradient < 1 and abs(np.log(precision[jitters[0]] / previous)) < 0.1:
            break

    chi2 = misfit(predicted) / max(scan.ratio.size - len(waveform) / 2, 1)
    scaled = covariance[np.ix_(curve, curve)] * np.outer(model.units, model.units) * max(chi2, 1)
    fitted = replace(model.dispersion(x), covariance=scaled)
    arrival = model.delays + _pulse_time(model, slopes.field, fitted)
    seen = _inside(model.probe, fitted, arrival)
    dispersion, residual = _tied_to_stage(
        fitted, model.delays, x[jitters], np.maximum(determined, 1e-3), previous**-0.5
    )
    return ScanFit(dispersion, arrival, np.where(seen, residual, np.nan), chi2)


def _tied_to_stage(
    fitted: GroupDelay, delays_ps: np.ndarray, jitter_ps: np.ndarray, determined: np.ndarray, scatter_ps: float
) -> tuple[GroupDelay, np.ndarray]:
    """Rescale time so that the jitter has no trend with the delay. Returns the curve and the jitter that is left.

    Stretching the axis, the waveform and the jitter together barely changes the spectra. What little it does change
    is fine detail, which averaging over jittering shots biases, so the stage alone is allowed to set the scale.
    """
    offset = delays_ps - np.average(delays_ps, weights=determined)
    leverage = determined @ offset**2
    trend = offset @ jitter_ps / leverage
    known = (fitted.alpha_std / fitted.alpha) ** 2
    coefficients = fitted.coefficients / (1 + trend)
    extra = max(scatter_ps**2 / leverage - known, 0) * np.outer(coefficients, coefficients)
    return GroupDelay(fitted.carrier, coefficients, fitted.covariance + extra), jitter_ps - trend * determined * offset


def _pulse_time(model: ScanModel, field: np.ndarray, dispersion: GroupDelay) -> float:
    """Where the fitted waveform is strongest, at the scan's mean delay."""
    times = (dispersion.delay(model.omega) - model.delays[:, None]).ravel()
    strength = (np.abs(field - 1) ** 2 * (model.bins.mean(model.probe.density, model.probe.density) > 0.05)).ravel()
    strong = strength >= 0.5 * strength.max()
    return float(np.average(times[strong], weights=strength[strong]))


def _inside(probe: Probe, dispersion: GroupDelay, time_ps: np.ndarray) -> np.ndarray:
    window = dispersion.delay(probe.omega[probe.lit])
    return (time_ps >= window.min()) & (time_ps <= window.max())
