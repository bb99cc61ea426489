"""What a change of the probe's spectrum does to the signal that is written on it.

A field at the frequency Ω brings light to ω from ω ± Ω. So a probe that changes does more than multiply the record: the
signal grows wherever the light that it draws on has gained more than the light that it lands on. In a smooth spectrum
that is a few parts in a thousand. Where lobes or fringes move, it is several per cent of the signal.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from thzinv_cli.inference.instrument import DIMMEST_RATIO, Instrument
from thzinv_cli.optics.bench import COUPLING_TERMS, Path
from thzinv_cli.optics.encoding import bin_centres


@dataclass(frozen=True)
class Sidebands:
    """Of the `waveform` (T,) on an `instrument`."""

    instrument: Instrument
    waveform: np.ndarray

    @cached_property
    def fields(self) -> np.ndarray:
        """(C, B): the modulated field over the probe's."""
        fields = self.instrument.maps @ self.waveform
        fields[0] += 1
        return fields

    @property
    def power(self) -> np.ndarray:
        """(B,): the record over the probe."""
        return np.sum(self.fields**2, axis=0)

    @cached_property
    def of_modes(self) -> np.ndarray:
        """(B, M): the `effect` of the probe's own modes."""
        return self.effect(self.instrument.readout.modes)

    def effect(self, changes: np.ndarray) -> np.ndarray:
        """(B, K): the relative changes of the record that relative `changes` (B, K) of the light cause through them."""
        if not (changes.size and self.waveform.any()):
            return np.zeros_like(changes)
        slopes = self.instrument.path_slopes(_paths(self.instrument, changes), self.waveform[None], self.fields)[0]
        return slopes / np.maximum(self.power, DIMMEST_RATIO)[:, None]

    def as_recorded(self, changes: np.ndarray) -> np.ndarray:
        """(B, K): the `changes` together with their `effect`."""
        return changes + self.effect(changes)


def light_of(instrument: Instrument, level: np.ndarray) -> np.ndarray:
    """(C, Q): the `Bench.light` of a probe that is `level` (B,) times the mean reference."""
    paths = _paths(instrument, np.log(np.maximum(level, DIMMEST_RATIO))[:, None])
    return np.vstack([path.field_at(instrument.bench.omega) for path in paths])


def light_path(centres: np.ndarray, changes: np.ndarray) -> Path:
    """Of one channel, from `changes` (B, K) of the log intensity in bins at the frequencies `centres` (B,)."""
    rising = np.argsort(centres)
    return Path(centres[rising], 0.0, changes[rising].T / 2, np.zeros((changes.shape[1], COUPLING_TERMS)))


def _paths(instrument: Instrument, changes: np.ndarray) -> list[Path]:
    readout = instrument.readout
    return [
        light_path(bin_centres(track.probe, bins), changes[readout.channel == channel])
        for channel, (track, bins) in enumerate(zip(readout.tracks, readout.bins, strict=True))
    ]
