"""The delay scan as a witness to the slow part of a run's waveform, if it saw the same pulse.

No drift between the references and the shots enters the scan. But its level, slope and curvature rest on the same
kind of prior as the run's, so that prior is loosened in them, or it would count twice.
"""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.inference.priors.evidence import Part
from thzinv_cli.inference.priors.grid import Grid
from thzinv_cli.inference.priors.lasting import Lasting
from thzinv_cli.inference.priors.likeness import HIDDEN_POWERS, Match, unhidden
from thzinv_cli.inference.priors.pool import root_of

# The fitted scale, and the delay in steps of the slow pulse, may be off by this much.
PLACING_ERROR = 0.1
# Each point is off by this share of what the pulses differ by, or the scan would sharpen what the shots measure.
POINT_ERROR = 0.3
# The prior spread of the log size of a slow difference between them.
DIFFERENCE_SPREAD = 1.5
# The waveform's hidden powers get so many times the scan's doubt about them, beyond their own prior. With much more,
# that prior could no longer speak for a step of energy under an oscillation.
FREED = 3.0


@dataclass(frozen=True)
class Witness:
    """`values` (n,) are `rows` (n, C) times the waveform's samples, plus `apart` (n, E) times some further amounts,
    plus unit noise. The amounts add `columns` (C, E) to the waveform, and their prior is the sum of the `parts`.
    """

    values: np.ndarray
    rows: np.ndarray
    apart: np.ndarray
    columns: np.ndarray
    parts: list[Part]

    @classmethod
    def none(cls, samples: int) -> "Witness":
        return cls(np.empty(0), np.empty((0, samples)), np.empty((0, 0)), np.empty((samples, 0)), [])

    @classmethod
    def of(cls, match: Match, grid: Grid, time_ps: np.ndarray) -> "Witness":
        """The further amounts are a slow difference between the two pulses, and the waveform's hidden powers."""
        (first, last), blurring, count = match.span_ps, match.blurring, len(match.values)
        placing = PLACING_ERROR * np.array([match.values, match.slopes])
        noise = match.doubt + placing.T @ placing + (POINT_ERROR * match.misfit) ** 2 * np.eye(count)
        white = np.linalg.inv(np.linalg.cholesky(noise))
        walk = root_of(blurring @ np.exp(-np.abs(time_ps[:, None] - time_ps) / (last - first)) @ blurring.T, 1e-6)
        # A drift hides most of a random walk, so it is the rest that usually has the size which was found.
        walk *= match.difference * np.sqrt(count) / np.linalg.norm(unhidden(walk.T))
        powers = np.vander(grid.time_ps - (first + last) / 2, HIDDEN_POWERS)
        fitting = np.linalg.pinv(blurring @ grid.inside @ powers)
        freed = FREED * powers @ np.linalg.cholesky(fitting @ match.doubt @ fitting.T)
        # The amounts are in this unit, since the evidence needs them to be as small as a modulation.
        unit, steps = match.std, walk.shape[1]
        return cls(
            white @ match.values,
            white @ blurring @ grid.inside,
            np.pad(white @ walk, ((0, 0), (0, HIDDEN_POWERS))) / unit,
            np.pad(freed, ((0, 0), (steps, 0))) / unit,
            [
                Part(unit**2 * np.eye(steps), DIFFERENCE_SPREAD).among(0, HIDDEN_POWERS),
                Part(unit**2 * np.eye(HIDDEN_POWERS), 0.0).among(steps, 0),
            ],
        )

    def blind_to(self, lasting: Lasting) -> "Witness":
        """With one more amount: of a field that the shots may have, and the scan lack."""
        apart = np.column_stack([self.apart, -self.rows @ lasting.shape])
        parts = [*(part.among(0, 1) for part in self.parts), lasting.part.among(self.columns.shape[1], 0)]
        return Witness(self.values, self.rows, apart, np.column_stack([self.columns, lasting.shape]), parts)
