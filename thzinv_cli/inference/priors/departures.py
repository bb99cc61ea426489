"""The linear model of how a shot, a stretch of the run or a group departs from the run's waveform."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from thzinv_cli.inference.pooled_model import PLACING, SCALE, Linearised
from thzinv_cli.inference.priors.evidence import Estimates, Evidence, Part
from thzinv_cli.inference.priors.grid import Grid
from thzinv_cli.inference.priors.ways import Directions, Way

# The usual jitter of the scale and of the delay (ps), and of an octave's gain and phase, as a changing sample or
# source causes them. Then the prior spread of their logarithms.
USUAL_JITTER, USUAL_RESHAPING, SPREAD = np.array([0.03, 0.02]), 0.002, 2.0


@dataclass(frozen=True)
class Departures:
    """The unknowns are a waveform on the `grid`, a gain and a phase for each octave of the run's waveform, the scale,
    the delay, and the amounts of the probe's `directions`.

    They change the noise-weighted ratio by `columns` (B, N), and the modulation by `fields` (T, N).
    """

    grid: Grid
    directions: Directions
    by_field: np.ndarray
    by_probe: np.ndarray
    fields: np.ndarray
    columns: np.ndarray

    @classmethod
    def of(cls, linear: Linearised, grid: Grid, ways: Sequence[Way]) -> "Departures":
        directions = Directions.of(ways, linear.by_probe)
        fields = np.hstack([grid.inside, grid.octaves(linear.tangents[SCALE]), linear.tangents.T])
        columns = np.hstack([linear.by_field @ fields, linear.by_probe[:, None] * directions.columns])
        fields = np.pad(fields, ((0, 0), (0, directions.columns.shape[1])))
        return cls(grid, directions, linear.by_field, linear.by_probe, fields, columns)

    @property
    def shape(self) -> slice:
        """The unknowns that change the waveform's shape."""
        return slice(len(self.grid.time_ps) + 2 * len(self.grid.centres_thz))

    @property
    def placing(self) -> slice:
        return slice(self.shape.stop, self.shape.stop + PLACING)

    @property
    def probe(self) -> slice:
        return slice(self.placing.stop, None)

    @property
    def probe_parts(self) -> np.ndarray:
        """Which parts of the `evidence` are the probe's. The others are the octaves, the scale and the delay."""
        return np.repeat([False, True], [len(self.grid.centres_thz) + PLACING, len(self.directions.parts)])

    @property
    def familiar_parts(self) -> np.ndarray:
        """Those of the `probe_parts` whose shapes the references showed."""
        familiar = self.probe_parts
        familiar[self.probe_parts] = [not way.unfamiliar for way in self.directions.ways]
        return familiar

    def evidence(self, precision: np.ndarray, pulls: np.ndarray, *, level: float, shrink: float = 1.0) -> Evidence:
        """For data y (k, B) whose noise has this `precision` (B, B): `pulls` is y times it.

        The waveform's usual size is `level`, and that of the scale and the delay is the usual jitter times `shrink`.
        """
        octaves, amounts = np.eye(len(self.grid.centres_thz)), self.directions.columns.shape[1]
        sizes = block_diag(USUAL_RESHAPING * np.repeat(octaves, 2, axis=1), np.diag(shrink * USUAL_JITTER))
        parts = [Part(np.diag(np.pad(size, (0, amounts)) ** 2), SPREAD) for size in sizes]
        parts += [Part(np.pad(part.covariance, (sizes.shape[1], 0)), part.spread) for part in self.directions.parts]
        estimates = Estimates.of(self.columns.T @ precision @ self.columns, pulls @ self.columns)
        return Evidence(estimates, self.grid.envelopes(level), parts)
