"""The modes of a probe whose jitter was not recorded."""

from collections.abc import Sequence

import numpy as np

from thzinv_cli.optics.probe import Probe, running_mean
from thzinv_cli.optics.references import References
from thzinv_cli.optics.tracks import Fluctuations, Track

# As shares of the energy's jitter: of the centre, in rms widths; of the width; and of ripples.
CENTRE, WIDTH, RIPPLE = 0.5, 0.25, 0.1
# The ripples' wavenumbers, in radians per rms width.
RIPPLES = (2.0, 4.0, 8.0)


def assumed_modes(channels: Sequence[References], couplings: Sequence[complex]) -> Fluctuations:
    """Energy, centre, width and ripples, in the proportions of a usual amplifier. All channels share them."""
    assumed = [each.assumed for each in channels if each.assumed]
    first = channels[0].probe
    width = np.sqrt(np.average((first.omega - first.centroid) ** 2, weights=np.maximum(first.counts, 0) * first.lit))
    modes = [assumed[0].jitter * _shapes(each.probe, (each.probe.omega - first.centroid) / width) for each in channels]
    tracks = tuple(
        Track(each.probe, each.dark, each.noise, own, coupling)
        for each, own, coupling in zip(channels, modes, couplings, strict=True)
    )
    variances = np.sum(np.hstack(modes) ** 2, axis=1)
    records = min(each.records for each in assumed)
    return Fluctuations(tracks, len(variances), variances / variances.sum(), records, measured=False)


def _shapes(probe: Probe, place: np.ndarray) -> np.ndarray:
    """(M, P) in counts, for pixels that lie at `place` rms widths from the centre."""
    slope = np.gradient(np.log(running_mean(np.maximum(probe.density, 1e-3), len(place) // 100 + 1)), place)
    ripples = [RIPPLE * wave(number * place) for number in RIPPLES for wave in (np.cos, np.sin)]
    return np.array([np.ones_like(place), CENTRE * slope, WIDTH * slope * place, *ripples]) * probe.counts * probe.lit
