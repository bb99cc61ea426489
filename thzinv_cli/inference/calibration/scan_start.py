"""A first group delay from a delay scan, found by trying every slope.

Following the largest peak hops between the lobes of a distorted pulse. Instead the whole trace is used: the right
slope and curvature are those under which the traces of all delays add up most coherently.
"""

import numpy as np

POINTS = 288
# At ±0.5 the group delay would turn back at an edge. Glass over an octave comes close to that.
CURVATURES = np.linspace(-0.48, 0.48, 41)


def starting_curves(position: np.ndarray, traces: np.ndarray, delays_ps: np.ndarray, *, count: int) -> np.ndarray:
    """The `count` best (a, b) in τ = a·x + b·x², for noise-whitened `traces` (D, B) at x = `position` in ±1."""
    order = np.argsort(position)
    position, traces = position[order], traces[:, order]
    energy = np.sum(traces**2, axis=1)
    # The pulse may be outside the window at most steps, so those with it are judged against the few strongest.
    active = np.flatnonzero(energy - energy.min() >= 0.1 * (np.sort(energy)[-3] - energy.min()))
    rows = (delays_ps >= delays_ps[active].min()) & (delays_ps <= delays_ps[active].max())
    if len(np.unique(delays_ps[rows])) < 4:
        rows[:] = True
    traces, delays = traces[rows], delays_ps[rows] - delays_ps[rows].mean()

    grid = np.linspace(-1.5, 1.5, POINTS)
    warped = [
        [np.interp(grid, position + curvature * position**2, trace, left=0, right=0) for trace in traces]
        for curvature in CURVATURES
    ]
    length = 3 * POINTS
    spectra = np.fft.rfft(warped, length, axis=-1)[..., : length // 3].transpose(2, 1, 0)
    wavenumbers = 2 * np.pi * np.fft.rfftfreq(length, grid[1] - grid[0])[: length // 3]
    # How far the pulse moves in x over the scan; a pattern that stands still is not a pulse.
    travel = np.arange(0.12, 5, grid[1] - grid[0])
    rates = np.r_[-travel[::-1], travel] / np.ptp(delays)
    coherence = np.zeros((len(rates), len(CURVATURES)))
    for wavenumber, spectrum in zip(wavenumbers, spectra, strict=True):
        coherence += np.abs(np.exp(1j * wavenumber * np.outer(rates, delays)) @ spectrum) ** 2
    coherence -= np.sum(np.abs(spectra) ** 2, axis=(0, 1))

    best = coherence.max(axis=1)
    peaks = np.flatnonzero((best >= np.r_[best[1:], -np.inf]) & (best >= np.r_[-np.inf, best[:-1]]))
    peaks = peaks[np.argsort(-best[peaks])[:count]]
    return np.stack([1 / rates[peaks], CURVATURES[coherence[peaks].argmax(axis=1)] / rates[peaks]], axis=1)
