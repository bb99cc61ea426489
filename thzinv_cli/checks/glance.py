"""A coarse look at chosen records, which needs no calibration."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from thzinv_cli.inference.instrument import DIMMEST_RATIO, Readout, Shots
from thzinv_cli.optics.tracks import Fluctuations
from thzinv_cli.sources.stack import BURST_RECORDS, Stack, bursts

BINS, FEWEST_RECORDS = 192, 12
# A change between two bursts is closed in on by halving, so many times at most, and for so many changes.
HALVINGS, MOST_CHANGES = 24, 6


@dataclass(frozen=True)
class Glance:
    readout: Readout

    @classmethod
    def of(cls, fluctuations: Fluctuations) -> "Glance":
        return cls(Readout.without_chirp(fluctuations, BINS))

    def at(self, stacks: Sequence[Stack], rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of `rows` that are sound in every channel's stack, and their ratios (n, B)."""
        shots: Shots = self.readout.observe([stack.read(rows) for stack in stacks])
        good = shots.status == 0
        return rows[good], np.maximum(shots.ratio[good], DIMMEST_RATIO).astype(float)

    def in_noise(self, ratio: np.ndarray) -> np.ndarray:
        return (ratio - 1) / np.sqrt(self.readout.reference_variance)


@dataclass(frozen=True)
class Change:
    """From the record `at` on, the state is `state`."""

    at: int
    state: int


def locate_changes(
    count: int, states_of: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray | None]], length: int = BURST_RECORDS
) -> list[Change] | None:
    """Where a run of `count` leaves state 0 or changes it again; None if that cannot be told.

    `states_of` takes rising rows, and returns those that it could use with their states.
    """
    asked = bursts(count, length)
    for _ in range(HALVINGS):
        rows, states = states_of(asked)
        if states is None:
            return None
        places = np.flatnonzero(np.diff(states, prepend=0))[:MOST_CHANGES]
        before, after = rows[np.maximum(places - 1, 0)], rows[places]
        middles = np.r_[before, (before + after) // 2, after]
        changes = [Change(int(rows[place]), int(states[place])) for place in places]
        more = np.union1d(asked, np.clip(middles[:, None] + np.arange(-length // 2, length // 2), 0, count - 1))
        if len(more) == len(asked):
            break
        asked = more
    return changes
