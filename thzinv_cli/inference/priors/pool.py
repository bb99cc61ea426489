"""What a run's shots share, and how they vary about it: the pooled prior, as it is stored."""

from dataclasses import dataclass, replace

import numpy as np

from thzinv_cli.inference.instrument import Instrument
from thzinv_cli.inference.pooled_model import PooledModel
from thzinv_cli.inference.pulse import Pulse

# Directions with less than this share of the noise's variance are not solved for.
NEGLIGIBLE = 0.003
# A shot's scale and delay get so many times the run's jitter as their prior. The jitter itself would pull them in by
# their share of noise, and with them whatever the user later finds them to depend on.
LEEWAY = 2.5
# So many cosines of the place in the run count as slow.
SLOW_TERMS = 4


def root_of(covariance: np.ndarray, smallest: float) -> np.ndarray:
    """The columns of a square root whose variance is over `smallest`, strongest first."""
    values, vectors = np.linalg.eigh(covariance)
    return np.ascontiguousarray((vectors * np.sqrt(np.abs(values)))[:, values > smallest][:, ::-1])


def probe_modes(covariance: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The modes (B, M) of a probe's `covariance` (B, B) that matter beside a noise of 1 / `weight`."""
    return root_of(covariance * np.outer(weight, weight), 10 * NEGLIGIBLE) / weight[:, None]


def courses(rows: np.ndarray, count: int, terms: int) -> np.ndarray:
    """(S, terms) at `rows` of a run of `count` shots: a constant, ever faster slow cosines, and last ±1 in turn."""
    cosines = np.cos(np.pi * np.outer((rows + 0.5) / count, np.arange(1 + SLOW_TERMS)))
    return np.column_stack([cosines, 1 - 2 * (rows % 2)])[:, :terms]


@dataclass(frozen=True)
class Variation:
    """How shots differ from the run's waveform.

    `jitter` (2,) is the standard deviation of the scale about its `mean_scale`, and of the delay in ps. A shot's own
    part is `basis` (T, Z) times standard normals, and `remainder` (T,) is the variance too weak to solve for. `trend`
    (terms, T) goes with `courses`. `modes` (B, M) are the probe's as the shots show them, and `noise` is their
    detector noise over that of the references.
    """

    jitter: np.ndarray
    basis: np.ndarray
    remainder: np.ndarray
    trend: np.ndarray
    modes: np.ndarray
    noise: float
    mean_scale: float = 1.0

    @property
    def changes_slowly(self) -> bool:
        return bool(self.trend[1 : 1 + SLOW_TERMS].any())

    @property
    def alternates(self) -> bool:
        return len(self.trend) > 1 + SLOW_TERMS

    def trend_at(self, rows: np.ndarray, count: int) -> np.ndarray:
        """(S, T), or a single row of zeros if there is none."""
        return courses(rows if len(self.trend) else rows[:1], count, len(self.trend)) @ self.trend

    def model(self, instrument: Instrument, pulse: Pulse, level: np.ndarray, trend: np.ndarray) -> PooledModel:
        maps, jitter = instrument.maps, self.jitter[None]
        return PooledModel(
            self.basis, maps @ self.basis, self.modes, maps, pulse, level, jitter, trend, self.mean_scale
        )


@dataclass(frozen=True)
class Shared:
    """The posterior of the run's `pulse`, and of its mean probe over the mean reference, `level` (B,).

    A row of `pulse_errors` (K, T + 2·margin) and of `level_errors` (K, B) together are one independent error.
    `by_bench` (J, K) is how much of each of them the calibration's errors cause. Earlier priors have no rows in it.
    """

    pulse: Pulse
    level: np.ndarray
    pulse_errors: np.ndarray
    level_errors: np.ndarray
    by_bench: np.ndarray

    @classmethod
    def without_errors(cls, pulse: Pulse, level: np.ndarray) -> "Shared":
        """A point to linearise about."""
        return cls(pulse, level, np.empty((0, len(pulse.values))), np.empty((0, len(level))), np.empty((0, 0)))

    @property
    def waveform(self) -> np.ndarray:
        """(T,): the `pulse` at the result's own times."""
        return self.pulse.at(np.zeros(1))[0][0]

    @property
    def waveform_errors(self) -> np.ndarray:
        """(K, T): the `pulse_errors` at the result's own times."""
        return self.pulse.moved(self.pulse_errors, 0)

    @property
    def benches(self) -> int:
        """So many errors, the first, are the bench's. Further shots would not show those, as all have them alike."""
        return int(np.count_nonzero(self.by_bench.any(axis=0)))


@dataclass(frozen=True)
class Pool:
    """Learned from the `rows` (S,) of a run of `count` shots, whose scales and delays were `placing` (S, 2).

    `top_thz` is the highest band that was allowed for. The beam's pointing adds `pointing_ps` rms to a shot's delay.
    """

    shared: Shared
    variation: Variation
    top_thz: float
    rows: np.ndarray
    count: int
    placing: np.ndarray
    pointing_ps: float

    def model(self, instrument: Instrument) -> PooledModel:
        """Without the trend."""
        still = np.zeros((1, len(instrument.time_ps)))
        model = self.variation.model(instrument, self.shared.pulse, self.shared.level, still)
        return replace(model, jitter=LEEWAY * model.jitter)

    def spread_of_placings(self, most: int = 32) -> np.ndarray:
        """Up to `most` of the sample's placings, evenly through the delays of each sign."""
        ordered = self.placing[np.lexsort((self.placing[:, 1], self.placing[:, 0] < 0))]
        return np.array([cell.mean(axis=0) for cell in np.array_split(ordered, min(most, len(ordered)))])

    def variation_root(self) -> np.ndarray:
        """(T, V): a root of the covariance of the shots' modulations."""
        placed = (self.shared.pulse.placed(self.placing) - self.mean_waveform()) / np.sqrt(len(self.placing))
        _, slow, in_turn = np.split(self.variation.trend, [1, 1 + SLOW_TERMS])
        root = np.hstack([placed.T, self.variation.basis, slow.T / np.sqrt(2), in_turn.T])
        return root_of(root @ root.T, 1e-5 * np.sum(root**2))

    def mean_waveform(self) -> np.ndarray:
        return self.shared.pulse.placed(self.placing).mean(axis=0)
