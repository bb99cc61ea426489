"""Which way does time run? A pulse's ringing, echoes and absorption lines all come after it."""

import numpy as np

# The pulse lasts while its envelope is above this share of the peak, and its flanks as long again.
PULSE_LEVEL = 0.35
# Ringing counts from this share of the pulse's peak, rms. One side is the louder if it has so many times the energy.
FAINTEST, LOUDER = 0.03, 4.0


def ringing_side(waveform: np.ndarray, std: np.ndarray) -> int:
    """1 if `waveform` (T,) rings after its main pulse, −1 if before, and 0 if that cannot be said.

    Its slope is judged, because slow tails come on either side and may be the probe's. `std` (T,) is its doubt.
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
    before, after = (np.mean(slope[side] ** 2) for side in sides)
    louder = sides[int(after > before)]
    seen = np.std(waveform[louder]) > np.mean(std[louder]) and max(before, after) > (FAINTEST * envelope.max()) ** 2
    return int(np.sign(after - before)) if seen and max(before, after) > LOUDER * min(before, after) else 0
