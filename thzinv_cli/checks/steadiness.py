"""The probe may jitter and wander, but it should not jump."""

from collections.abc import Sequence

import numpy as np

from thzinv_cli.checks.glance import Glance
from thzinv_cli.checks.tally import Tally
from thzinv_cli.findings import Caution
from thzinv_cli.inference.consistency.jumps import SIDE, Jump, find_jump
from thzinv_cli.optics.probe import running_mean
from thzinv_cli.sources.experiment import Experiment
from thzinv_cli.sources.stack import Stack, spread_rows

SAMPLED = 300
CHANGES = ("its energy changes by {:+.1%}", "its spectrum moves by {:+.2g} nm", "its width changes by {:+.1%}")
ENERGY = 0
CLAIM = "The probe's energy and spectrum do not jump."


def check_steadiness(experiment: Experiment, glance: Glance, *, interleaved: bool) -> Tally:
    shots, references = ([getattr(each, name) for each in experiment.channels] for name in ("shots", "reference"))
    if len(shots[0]) < 3 * SIDE:
        return Tally()
    search = _Search(glance)
    samples = [search.read(stacks, spread_rows(len(stacks[0]), SAMPLED)) for stacks in (shots, references)]
    if jump := search.locate(shots, samples[0], samples[1][1]):
        found = f"The probe jumps at shot {jump.first}: {_described(jump)}."
        if interleaved or jump.shape == ENERGY:
            return Tally([Caution(f"{found} That is followed as a drift, and shots near the jump are doubtful.")])
        rows, records = samples[0]
        sides = range(jump.first), range(jump.first, len(shots[0]))
        apart = [
            np.abs(np.median(search.amounts(records[each])[:, jump.shape]))
            for each in (rows < jump.first, rows >= jump.first)
        ]
        steady, other = sides if apart[0] <= apart[1] else sides[::-1]
        frames = shots[0].frame_numbers(np.array([other[0], other[-1]])).tolist()
        mend = (
            f"Shots {other[0]} to {other[-1]} do not have the references' probe, and are flagged. Analyse them apart, "
            f"with {shots[0].key}.frames set to {frames} and references of their own."
        )
        return Tally([Caution(f"{found} {mend}")], steady=steady)
    if jump := search.locate(references, samples[1], samples[0][1]):
        mend = f"Keep those that were taken next to the shots, with {references[0].key}.frames."
        return Tally([Caution(f"The probe jumps at reference {jump.first}: {_described(jump)}. {mend}")])
    return Tally(checked=[CLAIM])


def _described(jump: Jump) -> str:
    return CHANGES[jump.shape].format(jump.amounts[jump.shape])


class _Search:
    """In the first channel's bright bins, along the changes of its log spectrum that `CHANGES` names."""

    def __init__(self, glance: Glance):
        probe, bins = glance.readout.tracks[0].probe, glance.readout.bins[0]
        ones = np.ones_like(probe.counts)
        nm, level = bins.mean(probe.wavelength_nm, ones), bins.mean(probe.counts, ones)
        slope = np.gradient(np.log(running_mean(np.maximum(level, 1e-3 * level.max()), 1)), nm)
        centre = np.average(nm, weights=np.maximum(level, 0))
        self.glance, self.bright = glance, np.flatnonzero(bins.mean(probe.bright, ones) > 0.5)
        self.shapes = np.column_stack([np.ones_like(nm), -slope, -slope * (nm - centre)])[self.bright]

    def read(self, stacks: Sequence[Stack], rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, ratio = self.glance.at(stacks, rows)
        return rows, np.log(ratio[:, self.bright])

    def amounts(self, records: np.ndarray) -> np.ndarray:
        """(n, 3): how far each of the `records` is from the mean reference, in each of the shapes."""
        return records @ np.linalg.pinv(self.shapes).T

    def locate(self, stacks: Sequence[Stack], sample: tuple[np.ndarray, np.ndarray], others: np.ndarray) -> Jump | None:
        """Ever more closely, until the records about it are neighbours. Its `first` is a row of the stack."""
        (rows, records), spacing = sample, len(stacks[0]) / SAMPLED
        while (jump := find_jump(records, self.shapes, others)) and spacing > 1:
            first, last = rows[np.clip([jump.first - 2 * SIDE, jump.first + 2 * SIDE], 0, len(rows) - 1)]
            rows, records = self.read(stacks, first + spread_rows(last - first + 1, SAMPLED))
            spacing = min((last - first + 1) / SAMPLED, spacing / 2)
        return jump and Jump(int(rows[jump.first]), jump.shape, jump.amounts)
