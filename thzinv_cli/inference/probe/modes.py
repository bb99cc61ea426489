"""How the probe changes from shot to shot, with the detector's noise kept out of it."""

from collections.abc import Sequence

import numpy as np
from scipy.fft import dct, idct

from thzinv_cli.inference.decompose import svd
from thzinv_cli.inference.probe.assumed import assumed_modes
from thzinv_cli.inference.probe.structure import octaves_of
from thzinv_cli.optics.binning import Bins
from thzinv_cli.optics.detector import Noise, fit_noise
from thzinv_cli.optics.dispersion import GroupDelay
from thzinv_cli.optics.probe import Probe, running_mean, span
from thzinv_cli.optics.references import References
from thzinv_cli.optics.tracks import Fluctuations, Track

MOST_MODES = 40
# Weak, smooth modes that drown in the noise of single pixels stand out in coarser bins.
BIN_COUNTS = (1024, 160, 40, 10)
# A part of a mode is kept from so many times the noise's power.
ABOVE_NOISE = 3.5


def spectral_modes(channels: Sequence[References], couplings: Sequence[complex], *, cut: float) -> Fluctuations:
    """Principal components of the measured spectra, as many as stand above the detector's noise."""
    if channels[0].assumed:
        return assumed_modes(channels, couplings)
    probes, deviations = _ensemble(channels)
    count = len(deviations[0])
    noises = [_refit_noise(*each) for each in zip(probes, deviations, [c.noise for c in channels], strict=True)]
    modes = np.hstack(_regress(_significant_scores(probes, deviations, noises), deviations, probes, noises))
    left, strength, _ = svd(modes)
    explained = _within_cut(strength**2, cut)
    return _assemble(channels, couplings, probes, noises, left.T @ modes * _caution(count), explained, count)


def temporal_modes(
    channels: Sequence[References],
    couplings: Sequence[complex],
    dispersion: GroupDelay,
    time_ps: np.ndarray,
    *,
    cut: float,
) -> Fluctuations:
    """The paper's representation: separate PCAs of the amplitude and the phase of the first channel's E_c(t).

    Each weight is carried to the detector by regression, and the correlated rest stays in the noise.
    """
    probes, deviations = _ensemble(channels)
    count, probe = len(deviations[0]), probes[0]
    noises = [_refit_noise(*each) for each in zip(probes, deviations, [c.noise for c in channels], strict=True)]
    scores = _significant_scores(probes, deviations, noises)
    modes = _regress(scores, deviations, probes, noises)

    omega, synthesis = probe.synthesis(time_ps, dispersion)
    order = np.argsort(probe.omega[probe.lit])
    relative = (np.sqrt(count - 1) * scores @ modes[0] / np.maximum(probe.counts, 1e-3 * probe.counts.max()))[
        :, probe.lit
    ]
    amplitudes = np.sqrt(
        np.maximum([1 + np.interp(omega, probe.omega[probe.lit][order], r[order]) for r in relative], 0)
    )
    fields, mean = amplitudes @ synthesis.T, synthesis.sum(axis=1)
    weights, shares = [], []
    for ensemble in (np.abs(fields), np.angle(fields / mean) * np.abs(mean)):
        left, strength = svd(ensemble - ensemble.mean(axis=0))[:2]
        shares.append(_within_cut(strength[: scores.shape[1]] ** 2, cut))
        weights.append(left[:, : len(shares[-1])])
    # Amplitude and phase come from one spectrum, so their weights overlap; rotating counts each change once.
    rotation = np.linalg.qr(scores.T @ np.hstack(weights), mode="complete")[0]
    rotated = rotation.T @ np.hstack(modes) * _caution(count)
    variances = np.sum(rotated**2, axis=1)
    explained = (variances / variances.sum())[: sum(map(len, shares))]
    return _assemble(channels, couplings, probes, noises, rotated, explained, count)


def _ensemble(channels: Sequence[References]) -> tuple[list[Probe], list[np.ndarray]]:
    """Each channel's mean probe and (N, P) deviations from it, over the records that are good in all channels."""
    good = np.all([channel.screened.status == 0 for channel in channels], axis=0)
    energy = np.sum([channel.screened.counts.sum(axis=1) for channel in channels], axis=0)
    offset = np.abs(energy - np.median(energy[good]))
    good &= offset <= max(10 * np.median(offset[good]), 0.1 * np.median(energy[good]))
    probes, deviations = [], []
    for channel in channels:
        counts = channel.screened.counts[good]
        probes.append(Probe(channel.probe.wavelength_nm, counts.mean(axis=0), channel.probe.sound))
        deviations.append(counts - probes[-1].counts)
    return probes, deviations


def _refit_noise(probe: Probe, deviation: np.ndarray, first: Noise) -> Noise:
    """The noise model from what is left once the strongest modes are gone."""
    used = probe.lit & deviation.any(axis=0)
    sigma = np.sqrt(first.variance(probe.counts[used]))
    white = deviation[:, used] / sigma
    count, pixels = white.shape
    removed = min(12, (count - 1) // 3, pixels // 8)
    # Scores from coarse bins take almost none of the pixels' noise with them.
    scores = svd(Bins.about(64, np.ones(pixels, bool)).sum(white))[0][:, :removed]
    rest = white - scores @ (scores.T @ white)
    variance = np.sum(rest**2, axis=0) / (count - 1 - removed)
    lags = np.array([np.mean(rest[:, lag:] * rest[:, :-lag]) for lag in (1, 2, 3, 4)]) / np.mean(rest**2)
    correlated = np.logical_and.accumulate(lags > 0.03 + 4 / np.sqrt(rest.size))
    return fit_noise(probe.counts[used], variance * sigma**2, correlation=float(1 + 2 * lags[correlated].sum()))


def _significant_scores(probes: list[Probe], deviations: list[np.ndarray], noises: list[Noise]) -> np.ndarray:
    """Orthonormal scores (N, M) of the components above the Marchenko–Pastur edge of pure noise; at least one."""
    count = len(deviations[0])
    scores = np.zeros((count, 0))
    for bin_count in BIN_COUNTS:
        blocks = []
        for probe, deviation, noise in zip(probes, deviations, noises, strict=True):
            bins = Bins.about(bin_count, probe.lit)
            blocks.append(bins.sum(deviation) / np.sqrt(noise.correlation * bins.sum(noise.variance(probe.counts))))
        white = np.hstack(blocks)
        left, strength = svd(white - scores @ (scores.T @ white))[:2]
        edge = np.sqrt(count - 1 - scores.shape[1]) + np.sqrt(white.shape[1])
        found = max(np.sum(strength > 1.03 * edge), 1 - scores.shape[1])
        scores = np.hstack([scores, left[:, : min(found, min(MOST_MODES, count - 2) - scores.shape[1])]])
    return scores


def _regress(
    scores: np.ndarray, deviations: list[np.ndarray], probes: list[Probe], noises: list[Noise]
) -> list[np.ndarray]:
    """Each channel's (M, P) modes."""
    return [
        _denoise(scores.T @ deviation, probe, noise) / np.sqrt(len(scores) - 1)
        for deviation, probe, noise in zip(deviations, probes, noises, strict=True)
    ]


def _denoise(modes: np.ndarray, probe: Probe, noise: Noise) -> np.ndarray:
    """Wiener-filter modes that each carry one record's worth of detector noise.

    Noise left in a mode acts as a fingerprint that no shot shows. The fit would conclude that the probe had not
    changed, and confidently put the change into the field instead.
    """
    inside, lit = np.flatnonzero(span(probe.lit)), np.flatnonzero(probe.lit)
    counts = np.maximum(probe.counts, 1e-3 * probe.counts.max())
    # Relative changes are smooth even where the pixels' sensitivities are not.
    level = running_mean(np.interp(inside, lit, counts[lit]), len(inside) // 100 + 1)
    whiten = level / np.sqrt(noise.correlation * noise.variance(level))
    # Changes of energy, centre and width are fitted by their known shapes, and only the rest is filtered.
    place = np.linspace(-1, 1, len(inside))
    shift = np.gradient(np.log(running_mean(np.interp(inside, lit, counts[lit]), len(inside) // 250 + 1)))
    # The fine structure of a spectrum moves with it only if it is the light's, and not if it is the sensor's.
    smooth, *fine = octaves_of(np.array([shift, shift * place]) * whiten)
    shapes = np.linalg.qr(np.vstack([np.array([place**0, place, place**2]) * whiten, smooth, *fine]).T)[0]
    known = shapes.shape[1] - 2 * len(fine)
    clean = np.zeros_like(modes)
    for mode, result in zip(modes / counts, clean, strict=True):
        white = np.interp(inside, lit, mode[lit]) * whiten
        amounts = white @ shapes
        amounts[known:] *= np.repeat(_gain(np.mean(amounts[known:].reshape(-1, 2) ** 2, axis=1)), 2)
        terms = dct(white - shapes @ amounts, norm="ortho")
        rest = idct(terms * _gain(running_mean(terms**2, 5)), norm="ortho")
        result[inside] = (shapes @ amounts + rest) / whiten * counts[inside]
    return clean


def _gain(power: np.ndarray) -> np.ndarray:
    """Wiener's, for a `power` in units of the noise's."""
    return np.where(power > ABOVE_NOISE, 1 - 1 / np.maximum(power, 1), 0)


def _caution(count: int) -> float:
    """Student's widening: a variance estimated from few references may well be too small."""
    return float(np.sqrt((count - 1) / max(count - 3, 1)))


def _within_cut(variances: np.ndarray, cut: float) -> np.ndarray:
    shares = variances / variances.sum()
    return shares[: np.searchsorted(np.cumsum(shares), cut - 1e-9) + 1]


def _assemble(
    channels: Sequence[References],
    couplings: Sequence[complex],
    probes: list[Probe],
    noises: list[Noise],
    modes: np.ndarray,
    explained: np.ndarray,
    count: int,
) -> Fluctuations:
    modes = modes * np.where(modes.sum(axis=1, keepdims=True) < 0, -1, 1)
    parts = np.split(modes, np.cumsum([len(probe.counts) for probe in probes])[:-1], axis=1)
    tracks = map(Track, probes, [channel.dark for channel in channels], noises, parts, couplings)
    return Fluctuations(tuple(tracks), len(explained), explained, count)
