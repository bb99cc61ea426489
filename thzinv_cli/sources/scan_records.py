"""A channel's delay scan as mean ratios, from a bounded sample of its records."""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.errors import InputError
from thzinv_cli.inference.calibration.scan_model import Scan
from thzinv_cli.inference.instrument import DIMMEST_RATIO, Readout, Shots
from thzinv_cli.sources import delay_scan
from thzinv_cli.sources.sampled_records import count_faults, list_faults
from thzinv_cli.sources.stack import spread_rows

FEWEST_DELAYS, MOST_DELAYS, MOST_SHOTS_PER_DELAY = 5, 100, 64


@dataclass(frozen=True)
class ScanRecords:
    """The `scan`, how many of its records had each of the `faults`, and how many spikes were masked."""

    scan: Scan
    faults: dict[str, int]
    masked_pixels: int


def read_scan(source: delay_scan.Scan, blocked: delay_scan.Scan | None, readout: Readout) -> ScanRecords:
    """Each step is divided by its own `blocked` spectra if there are any, and otherwise by the mean reference."""
    chosen = np.argsort(source.delays_ps, kind="stable")[spread_rows(len(source.delays_ps), MOST_DELAYS)]
    stacks = [source] if blocked is None else [source, blocked]
    steps = [[readout.observe([stack.read(index, MOST_SHOTS_PER_DELAY)]) for stack in stacks] for index in chosen]
    every = [shots for step in steps for shots in step]
    faults = count_faults(np.concatenate([shots.status for shots in every]))
    usable = [all((shots.status == 0).any() for shots in step) for step in steps]
    delays = source.delays_ps[chosen][usable]
    if len(np.unique(delays)) < FEWEST_DELAYS:
        raise InputError(
            f"{source.label} has usable records at {len(np.unique(delays))} delays"
            f"{f' ({list_faults(faults)})' if faults else ''}. Scan at least {FEWEST_DELAYS}, and better 25."
        )
    ratio, shots = zip(*(_mean(*step) for step, good in zip(steps, usable, strict=True) if good), strict=True)
    masked = int(sum(shots.masked_pixels.sum() for shots in every))
    return ScanRecords(Scan(delays, np.array(ratio), np.array(shots)), faults, masked)


def _mean(lit: Shots, blocked: Shots | None = None) -> tuple[np.ndarray, float]:
    """A step's ratio (B,), and the number of records whose mean would be as noisy."""
    good = lit.ratio[lit.status == 0]
    if blocked is None:
        return good.mean(axis=0), len(good)
    reference = blocked.ratio[blocked.status == 0]
    # Noise may take a dim bin's reference to zero, but such a bin has next to no weight.
    return good.mean(axis=0) / np.maximum(reference.mean(axis=0), DIMMEST_RATIO), 1 / (
        1 / len(good) + 1 / len(reference)
    )
