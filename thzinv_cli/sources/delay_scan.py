"""The delay scan: which frames belong to which delay."""

from dataclasses import dataclass, field

import numpy as np

from thzinv_cli.config.sources import Delays
from thzinv_cli.errors import InputError
from thzinv_cli.sources.axis_values import Quantity, stored_quantity, to_ps
from thzinv_cli.sources.open_files import Files
from thzinv_cli.sources.stack import Stack


@dataclass(frozen=True)
class Scan:
    """Spectra at each of `delays_ps` (D,), in the order recorded. A larger delay means that the THz pulse is later."""

    delays_ps: np.ndarray
    shots_per_delay: int
    ceiling: float | None
    label: str
    stack: Stack = field(repr=False)
    _rows: np.ndarray = field(repr=False)

    def read(self, index: int, limit: int) -> np.ndarray:
        """Up to `limit` spectra at one delay, as float32 (n, pixels); +inf wherever a raw pixel is saturated."""
        return self.stack.read(self._rows[index, :limit])


def read_delays_ps(files: Files, source: Delays, key: str) -> np.ndarray:
    """The delays as listed or stored, in ps. A pattern gives the values of each member in turn."""
    if source.path is not None:
        parts = [stored_quantity(files, member, source, keep=False) for member in files.members(source.path)]
        if odd := next((part for part in parts if part.units != parts[0].units), None):
            raise InputError(f"{parts[0].label} and {odd.label} have different units. List the delays as `values`.")
        joined = Quantity(source.path, np.concatenate([part.values for part in parts]), parts[0].units)
        quantity = joined if len(parts) > 1 else parts[0]
    elif source.values is not None:
        quantity = Quantity(f"{key}.values", np.array(source.values or [0.0]))
    else:
        quantity = Quantity(f"{key}.step", np.arange(source.count or 1) * (source.step or 0.0))
    # Without the last digits, the same delays give the same result, bit for bit, in whichever units they were stored.
    return to_ps(quantity, source, key, files.notes).round(9)


def group_by_delay(stack: Stack, delays_ps: np.ndarray, *, key: str, delays_key: str) -> Scan:
    """Match frames to delays by a delay axis, one file per delay, or one delay per frame."""
    frames = stack.frames
    numbers = stack.frame_numbers(np.arange(len(stack)))
    counted = [name for name in frames.axes if name in ("shot", "delay")]
    count = len(delays_ps)
    if len(frames.members) == 1 and "delay" in counted and frames.grid[counted.index("delay")] == count:
        steps = np.unravel_index(numbers, frames.grid)[counted.index("delay")]
    elif count == frames.count:
        steps = numbers
    elif count == len(frames.members):
        steps = np.searchsorted(frames.starts, numbers, side="right") - 1
    elif count == len(stack):
        steps = np.arange(count)
    else:
        raise InputError(
            f"{delays_key} has {count} values, but {stack.label} holds {frames.count} spectra, laid out as "
            f"{frames.grid} in each of {len(frames.members)} array(s). Give one delay per step, file or spectrum; "
            f"{key}.axes can name the delay axis."
        )
    # Repeats of one delay are pooled, unless that leaves the steps very unequal, as a jittering read-back does.
    _, first, pooled, sizes = np.unique(delays_ps[steps], return_index=True, return_inverse=True, return_counts=True)
    if sizes.min() >= 0.75 * sizes.max():
        steps = steps[first][pooled]
    used, sizes = np.unique(steps, return_counts=True)
    order, starts = np.argsort(steps, kind="stable"), np.cumsum(sizes) - sizes
    rows = order[starts[:, None] + np.arange(sizes.min())]
    return Scan(delays_ps[used], rows.shape[1], stack.ceiling, stack.label, stack, rows)
