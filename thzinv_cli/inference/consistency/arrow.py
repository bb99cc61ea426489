"""Which way does time run? A pulse's ringing, echoes and absorption lines all come after it."""

import numpy as np

# The pulse lasts while its envelope is above this share of the peak, and its flanks as long again.
PULSE_LEVEL = 0.35
# Ringing counts once it has turned back by this share of the pulse's height. One side is the louder by this factor.
FAINTEST, LOUDER = 0.08, 3.0


def ringing_side(waveform: np.ndarray, std: np.ndarray) -> int:
    """1 if `waveform` (T,) rings after its main pulse, −1 if before, and 0 if that cannot be said.

    Only swings count, because slow tails come on either side. `std` (T,) is its doubt.
    """
    slope, size = np.gradient(waveform), 2 * len(waveform)
    envelope = np.abs(np.fft.ifft(2 * np.fft.rfft(slope, size), size))[: len(slope)]
    strong = np.flatnonzero(envelope >= PULSE_LEVEL * envelope.max())
    peak = int(envelope.argmax())
    stretch = next(each for each in np.split(strong, np.flatnonzero(np.diff(strong) > 1) + 1) if each[-1] >= peak)
    first, last = stretch[0] - len(stretch) // 4, stretch[-1] + len(stretch) // 4
    reach = min(first, len(slope) - 1 - last, 4 * len(stretch))
    if reach < len(stretch) / 2 + 3:
        return 0
    sides = slice(first - reach, first), slice(last + 1, last + 1 + reach)
    before, after = (_turned_back(slope[side]) for side in sides)
    faintest = max(FAINTEST * np.ptp(waveform), 3 * np.mean(std[sides[int(after > before)]]))
    return int(np.sign(after - before)) if max(before, after) > max(faintest, LOUDER * min(before, after)) else 0


def _turned_back(slope: np.ndarray) -> float:
    """How far a waveform moves against its overall rise or fall. That is zero for any tail that only decays."""
    return float(np.abs(slope).sum() - abs(slope.sum())) / 2
