"""The changes of a spectrum that moves on the sensor, and how far a measured change is a shift or a widening."""

from functools import lru_cache

import numpy as np

from thzinv_cli.inference.decompose import svd
from thzinv_cli.inference.instrument import DIMMEST_RATIO, Readout, signal_channel
from thzinv_cli.optics.probe import running_mean

# A spectrum usually moves by this share of its rms width, and widens by half of that.
SHIFT = 0.01


@lru_cache(1)
def reshapings(readout: Readout) -> np.ndarray:
    """(B, 2): the relative changes of the usual shift, which is to earlier delays, and of the usual widening."""
    columns = []
    for index, bins in enumerate(readout.bins):
        level = np.log(running_mean(_per_pixel(readout, index), len(bins) // 60 + 1))
        place, _ = _place(readout, index)
        slope = np.gradient(level) / np.gradient(place)
        columns.append(np.column_stack([SHIFT * slope, SHIFT / 2 * slope * place]))
    return np.vstack(columns)


def sharp_shift(readout: Readout, channel: int) -> np.ndarray:
    """(2, bins): the relative changes of a channel's usual shift to first and second order, however fine."""
    step = SHIFT / np.gradient(_place(readout, channel)[0])
    first = step * np.gradient(np.log(_per_pixel(readout, channel)))
    return np.array([first, step * np.gradient(first)])


def dark_shift(readout: Readout, channel: int) -> np.ndarray:
    """(bins, 2): the relative changes if a channel's dark level rises by a pixel's read noise, or tilts by as much."""
    rise = np.sqrt(readout.tracks[channel].noise.read_variance) / _per_pixel(readout, channel)
    return np.column_stack([rise, rise * np.linspace(-0.5, 0.5, len(rise))])


def shifts_ps(readout: Readout, changes: np.ndarray) -> np.ndarray:
    """(K,): how much later in group delay each of the relative `changes` (B, K) puts the spectrum."""
    return -SHIFT * _place(readout, signal_channel(readout.tracks))[1] * _amounts(readout, changes)[0]


def second_order(readout: Readout, changes: np.ndarray) -> np.ndarray:
    """(B, 6): the shapes that a sum of `changes` (B, K) with standard normal amounts leaves out.

    A spectrum exp(L) that moves by d changes by d·L′ + d²·(L″ + L′²)/2, and a mode is only the first term. The others
    hold the harmonics of any lobes. They are taken from the `changes`, as the spectrum also has the sensor's pattern.
    """
    moved = changes @ svd(_amounts(readout, changes))[2].T
    return np.hstack([_products(_distances(readout, moved), _slopes(readout, moved)), _products(moved, moved)]) / 2


def after_a_drift(readout: Readout, changes: np.ndarray, level: np.ndarray) -> np.ndarray:
    """(B, K): what the relative `changes` (B, K) add to a probe that has drifted to `level` (B,) times the references.

    They multiply it, and as far as they move the spectrum they move what the drift has added. The `level` is smoothed
    a little, because its noise is the references' and stays in place.
    """
    parts = [np.maximum(level[readout.channel == channel], DIMMEST_RATIO) for channel in range(len(readout.tracks))]
    smooth = np.concatenate([running_mean(part, len(part) // 100 + 1) for part in parts])[:, None]
    return smooth * changes + _distances(readout, changes) * _slopes(readout, smooth)


def _distances(readout: Readout, changes: np.ndarray) -> np.ndarray:
    """(B, K): how far each of the `changes` moves the spectrum at each bin, in its rms widths."""
    place = np.concatenate([_place(readout, channel)[0] for channel in range(len(readout.tracks))])
    return SHIFT * np.column_stack([np.ones_like(place), place / 2]) @ _amounts(readout, changes)


def _slopes(readout: Readout, curves: np.ndarray) -> np.ndarray:
    """(B, K): of `curves` (B, K), by the place in rms widths."""
    return np.vstack(
        [
            np.gradient(curves[readout.channel == channel], axis=0) / np.gradient(_place(readout, channel)[0])[:, None]
            for channel in range(len(readout.tracks))
        ]
    )


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(B, 3): the terms of (left·a)(right·a) for two standard normals a. The square of one has an rms of √3."""
    return np.column_stack([np.sqrt(3) * left * right, np.sum(left * right[:, ::-1], axis=1)])


def _amounts(readout: Readout, changes: np.ndarray) -> np.ndarray:
    """(2, K): of the `reshapings`, in the signal channel."""
    own = readout.channel == signal_channel(readout.tracks)
    weight = readout.reference_variance[own, None] ** -0.5
    shapes = np.column_stack([reshapings(readout)[own], np.ones(own.sum())])
    return np.linalg.lstsq(shapes * weight, changes[own] * weight)[0][:2]


def _light(readout: Readout, channel: int) -> np.ndarray:
    """The counts in a channel's bins, kept above zero."""
    counts = readout.tracks[channel].probe.counts
    return readout.bins[channel].sum(np.maximum(counts, 1e-3 * counts.max()))


def _per_pixel(readout: Readout, channel: int) -> np.ndarray:
    return _light(readout, channel) / readout.bins[channel].sum(np.ones_like(readout.tracks[channel].probe.counts))


def _place(readout: Readout, channel: int) -> tuple[np.ndarray, float]:
    """A channel's bins from the centre of its spectrum in rms widths, and that width in ps."""
    weights, delay = _light(readout, channel), readout.delay_ps[readout.channel == channel]
    delay = delay - np.average(delay, weights=weights)
    width = float(np.sqrt(np.average(delay**2, weights=weights)))
    return delay / width, width
