"""The delays and scales that make rough waveforms alike, before the run's own is known."""

import numpy as np

from thzinv_cli.inference.decompose import svd
from thzinv_cli.inference.pulse import delayed

ALIGNMENTS, PLACES = 4, 8
# Aligning noise, or turning it over, also lowers the scatter, but not by this factor.
CLEAR_GAIN = 2.0
# A waveform may be empty if it has less of the pulse than the first share of what the second quantile has.
FAINT, BRIGHT = 0.25, 0.9
# Scales are wide from this relative spread, if the mean's energy in other shapes is under this share of their variance.
WIDE, MOST_BESIDE = 0.5, 0.25


def align(waveforms: np.ndarray) -> np.ndarray:
    """The delays (S,) in steps that make `waveforms` (S, T) most alike, about zero; all zero if that gains little.

    A change of sign can pass for half a period of delay, so the waveforms are also tried with their signs taken out.
    """
    still = np.zeros(len(waveforms))
    tried = [
        (0, still, np.ones(len(waveforms))),
        (1, *_matched(waveforms, signed=False)),
        (1, still, np.copysign(1, _scales(waveforms))),
        (2, *_matched(waveforms, signed=True)),
    ]
    left = [CLEAR_GAIN**freedoms * _scatter(signs[:, None] * delayed(waveforms, -by)) for freedoms, by, signs in tried]
    return tried[np.argmin(left)][1]


def placed_at(waveforms: np.ndarray, steps: np.ndarray, step_ps: float) -> np.ndarray:
    """(S, 2): the scales of `waveforms` (S, T) that are delayed by so many `steps`, and the delays about their mean.

    A scale that was left out would stay at its shot's delay, and pass for an own part. The scales are left at 1 without
    delays, where that does no harm; and where they spread widely, which must first be tested against the probe.
    """
    scales = _scales(delayed(waveforms, -steps))
    if not (steps.any() and scales.std() < WIDE * abs(scales.mean())):
        scales = np.ones_like(steps)
    return np.column_stack([scales / scales.mean(), step_ps * (steps - steps.mean())])


def wide_scales(waveforms: np.ndarray) -> np.ndarray | None:
    """The scales (S,) of aligned `waveforms` (S, T) with a mean size of 1, if they spread widely; or else None.

    Their mean, which may even cancel, is then a poor guess of their shape. But that shape must hold most of the mean.
    """
    scales, mean = _scales(waveforms), waveforms.mean(axis=0)
    beside = mean @ mean - scales.mean() ** 2
    if scales.var() <= max((WIDE * scales.mean()) ** 2, beside / MOST_BESIDE):
        return None
    return scales / np.copysign(np.abs(scales).mean(), scales.mean())


def _scales(waveforms: np.ndarray) -> np.ndarray:
    """(S,): the amounts of the one shape of unit norm whose copies fit best."""
    return waveforms @ svd(waveforms)[2][0]


def _matched(waveforms: np.ndarray, *, signed: bool) -> tuple[np.ndarray, np.ndarray]:
    """The delays (S,) in steps, and the signs, which are all positive unless `signed`.

    Noise matches anywhere, so the waveforms that lack the pulse stay in the middle of the others.
    """
    size = 2 * waveforms.shape[1]
    spectra, lags = np.fft.rfft(waveforms, size), np.fft.fftfreq(PLACES * size, 1 / size)
    template = waveforms[np.argsort(np.linalg.norm(waveforms, axis=1))[3 * len(waveforms) // 4]]
    for _ in range(ALIGNMENTS):
        matches = np.fft.irfft(spectra * np.fft.rfft(template, size).conj(), PLACES * size)
        signs = np.where(signed & (-matches.min(axis=1) > matches.max(axis=1)), -1, 1)
        matches *= PLACES * signs[:, None] / max(np.linalg.norm(template), 1e-300)
        steps, held = lags[np.argmax(matches, axis=1)], _hold_the_pulse(waveforms, matches.max(axis=1))
        steps = held * (steps - np.median(steps[held]))
        template = signs @ delayed(waveforms, -steps)
    return steps, signs


def _hold_the_pulse(waveforms: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """(S,): which have large `amounts` of a pulse of unit norm, or are clearly explained by them."""
    energies = np.sum(waveforms**2, axis=1)
    return (amounts >= FAINT * np.quantile(amounts, BRIGHT)) | (CLEAR_GAIN * (energies - amounts**2) < energies)


def _scatter(waveforms: np.ndarray) -> float:
    """The energy that a scaled copy of the mean usually leaves."""
    mean = waveforms.mean(axis=0)
    return float(np.median(np.sum(waveforms**2, axis=1) - (waveforms @ mean) ** 2 / max(mean @ mean, 1e-300)))
