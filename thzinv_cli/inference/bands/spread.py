"""From a Gaussian belief about the modulation to credible bands of the field and its spectrum."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from thzinv_cli.inference.bands.bench_doubt import BenchDoubt
from thzinv_cli.inference.instrument import Instrument
from thzinv_cli.kernel.call import call
from thzinv_cli.optics.fourier import taper, transform_matrix

Band = tuple[np.ndarray, np.ndarray, np.ndarray]
"""An estimate, and its lower and upper limits."""


def normal_quantile(level: float) -> float:
    return NormalDist().inv_cdf(0.5 + level / 2)


@dataclass(frozen=True)
class Spread:
    """The uncertainty of u (S, T), and of its spectrum's real part, imaginary part and their covariance (S, F)."""

    variance: np.ndarray
    real: np.ndarray
    imag: np.ndarray
    cross: np.ndarray

    @property
    def parts(self) -> tuple[np.ndarray, ...]:
        return self.variance, self.real, self.imag, self.cross

    def __getitem__(self, rows: np.ndarray | list[int]) -> "Spread":
        return Spread(*(part[rows] for part in self.parts))

    def __add__(self, other: "Spread") -> "Spread":
        return Spread(*(left + right for left, right in zip(self.parts, other.parts, strict=True)))

    def times(self, factor: np.ndarray | float) -> "Spread":
        """With all variances `factor` times as large: one number, or one (S,) for each row."""
        return Spread(*(part * np.asarray(factor)[..., None] for part in self.parts))


class Outputs:
    """The linear functionals of u that are reported: its samples, then its spectrum's real and imaginary parts.

    The spectrum is that of the trusted window under a cosine taper.
    """

    def __init__(self, instrument: Instrument, doubt: BenchDoubt):
        time = instrument.time_ps
        self.frequency_thz = np.arange(0, 0.25 / instrument.step_ps, 0.5 / np.ptp(time[instrument.trusted]))
        transform = transform_matrix(time, self.frequency_thz) * taper(time, instrument.trusted)
        self.transform = np.vstack([transform.real, transform.imag])
        self.step_ps, self.timing_ps = instrument.step_ps, instrument.timing_ps
        self.splits = [len(time), len(time) + len(self.frequency_thz)]
        self.doubt = doubt
        # The bench's share of the spread is a quadratic form in a waveform's amounts of the shapes. Each of its
        # parts has `forms`: a row for each pair of shapes, and one for the offset.
        spoiled = np.concatenate([doubt.responses, doubt.responses @ self.transform.T], axis=-1)
        times, real, imag = np.split(spoiled.transpose(2, 1, 0).copy(), self.splits)
        pairs = ((times, times), (real, real), (imag, imag), (real, imag))
        self._pairs = i, j = np.triu_indices(len(doubt.shapes))
        grams = [left @ right.mT for left, right in pairs]
        forms = [(gram[:, i, j] + gram[:, j, i] * (i != j)).T for gram in grams]
        self.forms = [np.vstack(each) for each in zip(forms, self.of_errors(doubt.offset[None]).parts, strict=True)]

    def of(self, columns: np.ndarray) -> np.ndarray:
        """(T, K) to (T + 2F, K)."""
        return np.vstack([columns, self.transform @ columns])

    def spectrum(self, modulation: np.ndarray) -> np.ndarray:
        real, imag = np.split(modulation @ self.transform.T.astype(modulation.dtype), 2, axis=-1)
        return real + 1j * imag

    def spread(self, root: np.ndarray) -> Spread:
        """The spread whose covariance is rootᵀ·root, for `root` (..., K, T + 2F)."""
        time, real, imag = np.split(root, self.splits, axis=-1)
        pairs = ((time, time), (real, real), (imag, imag), (real, imag))
        return Spread(*(np.einsum("...kn,...kn->...n", left, right) for left, right in pairs))

    def of_errors(self, errors: np.ndarray) -> Spread:
        """The spread of independent `errors` (K, T)."""
        return self.spread(self.of(errors.T).T)

    def independent(self, variance: np.ndarray) -> Spread:
        """The spread of independent errors (T,) in the samples."""
        real, imag = np.split(self.transform, 2)
        return Spread(variance, real**2 @ variance, imag**2 @ variance, (real * imag) @ variance)

    def slope(self, modulation: np.ndarray) -> np.ndarray:
        return np.gradient(modulation, self.step_ps, axis=-1)

    def calibration(self, modulation: np.ndarray) -> Spread:
        """What the doubt about the bench adds to each of the waveforms (S, T)."""
        amounts, rest = self.doubt.split(modulation)
        products = np.hstack([amounts[:, self._pairs[0]] * amounts[:, self._pairs[1]], np.ones_like(rest[:, :1])])
        variance, real, imag, cross = (products @ form.astype(products.dtype) for form in self.forms)
        return self.timing(rest) + Spread(np.abs(variance), np.abs(real), np.abs(imag), cross)

    def calibration_errors(self, modulation: np.ndarray) -> np.ndarray:
        """The same for one waveform (T,), as independent errors (K, T)."""
        amounts, rest = self.doubt.split(modulation)
        return np.vstack([amounts @ self.doubt.responses, self.timing_ps * self.slope(rest), self.doubt.offset])

    def timing(self, modulation: np.ndarray) -> Spread:
        """What the doubt about the time axis alone adds to each of the waveforms (S, T)."""
        errors = self.slope(modulation) * self.timing_ps[:, None].astype(modulation.dtype)
        spectra = errors.reshape(-1, errors.shape[-1]) @ self.transform.T.astype(modulation.dtype)
        real, imag = np.split(spectra.reshape(*errors.shape[:2], -1), 2, axis=-1)
        pairs = ((errors, errors), (real, real), (imag, imag), (real, imag))
        return Spread(*(np.einsum("nsk,nsk->sk", left, right) for left, right in pairs))


def scale_summary(grid: np.ndarray, probability: np.ndarray, level: float) -> np.ndarray:
    """k's mean, standard deviation, lower limit and upper limit, (S, 4), from its probabilities (S, G)."""
    mean = probability @ grid
    std = np.sqrt(np.maximum(probability @ grid**2 - mean**2, 0))
    cumulative, rows, limits = np.cumsum(probability, axis=1), np.arange(len(probability)), []
    for tail in (0.5 - level / 2, 0.5 + level / 2):
        cell = np.argmax(cumulative >= tail, axis=1)
        limits.append(
            grid[cell] + (grid[1] - grid[0]) * (0.5 - (cumulative[rows, cell] - tail) / probability[rows, cell])
        )
    return np.column_stack([mean, std, *limits])


def field_band(modulation: np.ndarray, std: np.ndarray, scale: np.ndarray, level: float) -> Band:
    """E = u/k. The doubts about u and about k (`scale`, from `scale_summary`) add in quadrature on either side."""
    arguments = normal_quantile(level), *np.atleast_2d(modulation, std, scale)
    band = call("field_band", len(modulation), arguments, *[modulation.shape[1]] * 3)
    field, lower, upper = (each.astype(modulation.dtype, copy=False) for each in band)
    return field, lower, upper
