"""How much of the spectrum's movement on the sensor is the beam's pointing, and not the laser's colour.

Pointing takes the time axis along, so it adds to a shot's delay. One record cannot tell the two apart. A run can, as
far as its delays follow the movement: they do so by the share of the movement's variance that is pointing.
"""

from dataclasses import dataclass

import numpy as np

# The pointing over the whole movement. Its prior is log-uniform, from too small to matter.
SHARES = np.geomspace(0.003, 1, 400)
# The pointing stays under its limit with this chance.
LIMIT_CHANCE = 0.95


@dataclass(frozen=True)
class Pointing:
    """Its rms in group delay: the posterior's median, and an upper limit."""

    likely_ps: float
    most_ps: float

    @classmethod
    def of(cls, shifts_ps: np.ndarray, delays_ps: np.ndarray) -> "Pointing":
        """From independent changes (n,) of the spectrum's place and of the pulse's delay, from shot to shot."""
        if not (moved := shifts_ps @ shifts_ps):
            return cls(0.0, 0.0)
        # Delays that go against the movement, or further than it, have another cause as well.
        slope = np.clip(shifts_ps @ delays_ps / moved, 0, 1)
        left = np.sum((delays_ps - slope * shifts_ps) ** 2) + 1e-6 * moved
        log_chance = -len(shifts_ps) / 2 * np.log1p((SHARES**2 - slope) ** 2 * moved / left)
        chances = np.cumsum(np.exp(log_chance))
        likely, most = np.interp([0.5, LIMIT_CHANCE], chances / chances[-1], SHARES) * np.sqrt(moved / len(shifts_ps))
        return cls(float(likely), float(most))
