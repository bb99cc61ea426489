"""The forward operator: how a modulation u(t) is written onto the probe's spectrum.

E_m(t) = E_c(t) [1 + g u(t)]. A component exp(−iΩt) of u moves light from ω − Ω to ω, so

    Ẽ_m(ω) / Ẽ_c(ω) = 1 + g Σ c_Ω Ẽ_c(ω − Ω) / Ẽ_c(ω),

which is linear in u and exact for any probe. A bin records the mean of this ratio's squared modulus over its line
shape. Expanding the ratio in polynomials orthonormal under that line shape turns the mean into a sum of squares:

    counts / reference = (1 + A₀u)² + (A₁u)² + (A₂u)² + ...

A₀ and A₁ are the real and imaginary parts of the mean ratio; later pairs carry its slope and curvature in the bin.
On a real bench, Ẽ_c and g are those of a `Path`. The ratio still divides by the measured reference.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from thzinv_cli.optics.bench import Path
from thzinv_cli.optics.binning import Bins
from thzinv_cli.optics.dispersion import GroupDelay
from thzinv_cli.optics.fourier import LIGHT_SPEED_NM_PER_PS
from thzinv_cli.optics.probe import Probe
from thzinv_cli.optics.quantiles import quantile

FWHM_PER_SIGMA = 2.354820045
# A line shape wider than these (rms, in ps of group delay) needs one more polynomial each.
MOMENT_WIDTHS_PS = (0.02, 0.06)


def pixel_width(probe: Probe, resolution_nm: float) -> np.ndarray:
    """The rms width in ω of each pixel's response: the pixel itself and the spectrometer's Gaussian line shape."""
    line = resolution_nm / FWHM_PER_SIGMA * probe.omega**2 / (2 * np.pi * LIGHT_SPEED_NM_PER_PS)
    return np.sqrt(np.gradient(probe.omega) ** 2 / 12 + line**2)


def moments_needed(probes: Sequence[Probe], dispersion: GroupDelay, step_ps: float, resolution_nm: float) -> int:
    """Over a broad spectrum a pixel's width in group delay varies, and the wider ones decide."""
    widths = [pixel_width(probe, resolution_nm) * np.abs(dispersion.slope(probe.omega)) for probe in probes]
    line = max(quantile(width[probe.lit], 0.8) for width, probe in zip(widths, probes, strict=True))
    return 1 + int(np.searchsorted(MOMENT_WIDTHS_PS, np.sqrt(line**2 + step_ps**2 / 12)))


def tone_response(
    probe: Probe,
    dispersion: GroupDelay,
    bins: Bins,
    *,
    spacing: float,
    tones: int,
    resolution_nm: float = 0,
    moments: int = 1,
    path: Path | None = None,
) -> np.ndarray:
    """Each bin's response to exp(−iΩt) for Ω = spacing · (−tones..tones): (moments, B, 2·tones + 1), complex."""
    width = pixel_width(probe, resolution_nm)
    fine = max(quantile(width[bins.used], 0.5), np.ptp(probe.omega[bins.used]) / (12 * len(bins)))
    stride = int(np.ceil(spacing / fine))
    step = spacing / stride
    width = np.maximum(width, 0.6 * step)
    reach = 4.5 * width[bins.used].max()
    origin = probe.omega[bins.used].min() - reach - (tones * stride + 1) * step
    count = int((np.ptp(probe.omega[bins.used]) + 2 * reach) / step) + 2 * tones * stride + 4
    omega = origin + step * np.arange(count)
    field = probe.spectral_field(omega, dispersion) * (np.exp(path.field_at(omega)) if path else 1)
    # Row q holds Ẽ_c(ω − Ω) for every Ω, at the node q + tones·stride.
    shifted = sliding_window_view(field, 2 * tones * stride + 1)[:, ::-stride]
    intensity, unwinding = np.abs(field) ** 2, np.exp(-1j * np.angle(field))

    response = np.empty((moments, len(bins), 2 * tones + 1), complex)
    used = np.flatnonzero(bins.used)
    for index, pixels in enumerate(np.split(used, np.searchsorted(used, bins.starts[1:]))):
        centres = probe.omega[pixels]
        low, high = np.searchsorted(omega, [centres.min() - reach, centres.max() + reach])
        shape = np.exp(-0.5 * ((omega[low:high, None] - centres) / width[pixels]) ** 2).sum(axis=1)
        shape /= shape @ intensity[low:high]
        polynomials = _orthonormal(shape * intensity[low:high], moments)
        projector = polynomials * (shape * np.sqrt(intensity[low:high]) * unwinding[low:high])
        response[:, index] = projector @ np.ascontiguousarray(shifted[low - tones * stride : high - tones * stride])
    return response * np.exp(path.coupling_at(bin_centres(probe, bins)))[:, None] if path else response


def bin_centres(probe: Probe, bins: Bins) -> np.ndarray:
    return bins.mean(probe.omega, probe.density)


def path_slopes(
    response: np.ndarray, spectra: np.ndarray, centres: np.ndarray, spacing: float, changes: Path
) -> np.ndarray:
    """How K `changes` of the bench change the mean field of each bin, for n waveforms: (n, B, K), complex.

    `response` (B, 2·tones + 1) is the bins' mean response, and `spectra` (n, 2·tones + 1) are the waveforms' c_Ω. Each
    term of the sum gains δfield(ω − Ω) − δfield(ω) + δcoupling(ω), which is taken at the bins' `centres`.
    """
    tones = response.shape[1] // 2
    place = (centres - centres.min()) / spacing
    nodes = centres.min() + spacing * np.arange(-tones, int(place.max()) + tones + 2)
    table = np.ascontiguousarray(changes.field_at(nodes).T, np.complex64)
    at_centre = (changes.coupling_at(centres) - changes.field_at(centres)).T.astype(np.complex64)
    slopes = np.empty((len(spectra), len(centres), table.shape[1]), np.complex64)
    # Terms in the order of rising ω − Ω, with a zero at each end for the interpolation between two nodes.
    terms = np.zeros((len(spectra), 2 * tones + 3), np.complex64)
    for index, (first, fraction) in enumerate(zip(place.astype(int), (place % 1).astype(np.float32), strict=True)):
        terms[:, 1:-1] = (spectra * response[index])[:, ::-1]
        between = (1 - fraction) * terms[:, 1:] + fraction * terms[:, :-1]
        slopes[:, index] = between @ table[first : first + 2 * tones + 2]
        slopes[:, index] += terms.sum(axis=1, keepdims=True) * at_centre[index]
    return slopes


def tone_analysis(time_ps: np.ndarray) -> tuple[float, np.ndarray]:
    """The spacing of tones, and the (2·tones + 1, T) matrix that takes u, held beyond `time_ps`, to its c_Ω."""
    spacing, tones = _tones(time_ps)
    period = time_ps[0] + (time_ps[1] - time_ps[0]) * np.arange(2 * tones + 1)
    analysis = np.exp(1j * spacing * np.outer(np.arange(-tones, tones + 1), period)) / (2 * tones + 1)
    return spacing, _held(analysis, len(time_ps))


def _tones(time_ps: np.ndarray) -> tuple[float, int]:
    tones = int(0.7 * len(time_ps))
    return 2 * np.pi / ((2 * tones + 1) * (time_ps[1] - time_ps[0])), tones


def _held(columns: np.ndarray, times: int) -> np.ndarray:
    """(..., T), from the `columns` of a whole period: after so many `times`, u glides from its last value to its first.

    Were it cut to zero, the step would ring far into the window. A field that goes on could not be fitted, and the lack
    of that ringing in the records would pass for a measurement of its zero level.
    """
    inside, beyond = columns[..., :times].copy(), columns[..., times:]
    share = np.sin(np.linspace(0, np.pi / 2, beyond.shape[-1] + 2)[1:-1]) ** 2
    inside[..., 0] += beyond @ share
    inside[..., -1] += beyond @ (1 - share)
    return inside


def _orthonormal(weight: np.ndarray, count: int) -> np.ndarray:
    """The first `count` polynomials on a uniform grid that are orthonormal under `weight`, which sums to 1."""
    rows = [np.ones(len(weight))]
    for _ in range(1, count):
        row = rows[-1] * np.arange(len(weight))
        row -= sum(earlier * (weight @ (earlier * row)) for earlier in rows)
        rows.append(row / np.sqrt(weight @ row**2))
    return np.array(rows)


def encoding_maps(
    probe: Probe,
    dispersion: GroupDelay,
    bins: Bins,
    time_ps: np.ndarray,
    *,
    coupling: complex = 1,
    resolution_nm: float = 0,
    moments: int = 1,
    path: Path | None = None,
) -> np.ndarray:
    """The real matrices A, (2·moments, B, T), for a band-limited u sampled at `time_ps` and held beyond them."""
    if coupling == 0:
        return np.zeros((2 * moments, len(bins), len(time_ps)))
    spacing, tones = _tones(time_ps)
    response = tone_response(
        probe,
        dispersion,
        bins,
        spacing=spacing,
        tones=tones,
        resolution_nm=resolution_nm,
        moments=moments,
        path=path,
    )
    # The product with `tone_analysis` is an inverse Fourier transform.
    response *= coupling * np.exp(1j * spacing * np.arange(-tones, tones + 1) * time_ps[0])
    maps = _held(np.fft.ifft(np.fft.ifftshift(response, axes=-1)), len(time_ps))
    return np.stack([maps.real, maps.imag], axis=1).reshape(2 * moments, len(bins), len(time_ps))
