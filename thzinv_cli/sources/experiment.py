"""Everything that a config names, opened and checked against each other. Spectra are read only on request."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from thzinv_cli.config.settings import Config
from thzinv_cli.config.sources import Channel, Spectra, Values
from thzinv_cli.errors import InputError
from thzinv_cli.findings import Caution
from thzinv_cli.optics.references import FEWEST_LIT_PIXELS, typical_record
from thzinv_cli.sources.axis_order import Expected
from thzinv_cli.sources.axis_values import (
    DELAY_WORDS,
    WAVELENGTH_WORDS,
    to_nm,
    to_ps,
    wavelength_nm,
    wavelength_quantity,
)
from thzinv_cli.sources.conversion import Conversion
from thzinv_cli.sources.delay_scan import Scan, group_by_delay, read_delays_ps
from thzinv_cli.sources.dependencies import input_files
from thzinv_cli.sources.frames import Frames, member_names
from thzinv_cli.sources.groups import Groups, read_groups
from thzinv_cli.sources.open_files import Files
from thzinv_cli.sources.stack import FrameValues, Labels, Stack, keep_common_pulses
from thzinv_cli.sources.two_columns import Wanted, read_pair

__all__ = ["ChannelData", "Experiment", "Scan", "Stack", "input_files", "open_experiment"]
MOST_DARKS = 300


@dataclass(frozen=True)
class ChannelData:
    """One track. `wavelength_nm` (pixels,) is in the stored order, unless it was `turned`; all frames match it.

    `wanted` marks the pixels within `use_nm`. Without a `dark`, the references may be known to be `dark_subtracted`.
    A shot has `light` times the photons of a reference.
    """

    wavelength_nm: np.ndarray
    shots: Stack
    reference: Stack
    dark: Stack | None
    gain: float
    phase_deg: float
    wanted: np.ndarray
    turned: bool
    dark_subtracted: bool
    light: float

    def darks(self) -> np.ndarray | None:
        """A sample (n, pixels), or None if the dark level is unknown."""
        if self.dark is None:
            return np.zeros((1, self.shots.pixels)) if self.dark_subtracted else None
        return self.dark.sample(MOST_DARKS)

    def convert(self, stack: Stack, source: Spectra) -> None:
        """Have `stack` give plain counts, whatever `source` says was done to its records."""
        if self.dark is None and not self.dark_subtracted and not source.is_plain:
            raise InputError(
                f"{stack.key} can only be converted to counts if the dark is known. Give the channel a `dark`, or set "
                f"{self.reference.key}.dark_subtracted to true if the references have none in them."
            )
        if source.summed > 1 or not source.is_plain:
            stack.convert = Conversion(source, lambda: self._dark_level, lambda: self._probe_level)

    @cached_property
    def _dark_level(self) -> np.ndarray:
        darks = self.darks()
        assert darks is not None
        return typical_record(darks)

    @cached_property
    def _probe_level(self) -> np.ndarray:
        return typical_record(self.reference.sample(MOST_DARKS))


class Experiment:
    """The open input files. Use it as a context manager."""

    def __init__(self, config: Config, *, rising: bool) -> None:
        self._config, self._files, self._rising = config, Files(), rising
        try:
            self.keys = keys = [
                f"data.{index}" if len(config.data) > 1 else "data" for index in range(len(config.data))
            ]
            self.channels = tuple(map(self._open_channel, config.data, keys))
            for name in ("shots", "reference"):
                keep_common_pulses([getattr(each, name) for each in self.channels], self._files.notes)
            self.shot_count = len(self.channels[0].shots)
            _require_equal_counts([channel.shots for channel in self.channels], "shots")
            _require_equal_counts([channel.reference for channel in self.channels], "references")
            self._ids = self._labels([channel.shots.ids for channel in config.data], keys, "ids")
            self._times = self._labels([channel.shots.timestamps for channel in config.data], keys, "timestamps")
            self._groups = self._labels([channel.shots.groups for channel in config.data], keys, "groups")
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._files.close()

    @property
    def notes(self) -> list[str]:
        """Warnings for the user so far; `scan` and `table` may add to them."""
        return list(dict.fromkeys(self._files.notes))

    def shot_ids(self, rows: np.ndarray) -> np.ndarray | None:
        """The user's IDs (int64 or str), else the members' numbers or names, else the frames' places, else None."""
        if self._ids is not None:
            return self._ids.at(rows)
        shots = self.channels[0].shots
        if self._member_names is not None:
            return self._member_names[shots.frame_numbers(rows)]
        return shots.frame_numbers(rows) if self._config.data[0].shots.is_selection else None

    def timestamps(self, rows: np.ndarray) -> np.ndarray | None:
        """The user's timestamps as stored (float64 or str), or None."""
        return None if self._times is None else self._times.at(rows)

    @property
    def has_groups(self) -> bool:
        return self._groups is not None

    def groups(self, rows: np.ndarray) -> Groups | None:
        return None if self._groups is None else read_groups(self._groups, rows)

    @property
    def scanned(self) -> list[int]:
        """The channels that have a delay scan."""
        first = [0] if self._config.calibration.scan else []
        return first + [index for index, channel in enumerate(self._config.data) if channel.scan]

    def scan(self, channel: int = 0) -> Scan:
        source = self._config.data[channel].scan if channel else self._config.calibration.scan
        if source is None:
            raise InputError(f"{self._config.path} has no calibration.scan. Add it, with calibration.delays.")
        return self._by_delay(channel, source, f"{self.keys[channel]}.scan" if channel else "calibration.scan")

    def scan_reference(self, channel: int = 0) -> Scan | None:
        """The THz-blocked spectra at each step of a channel's scan, if there are any."""
        source = self._config.data[channel].scan_reference if channel else self._config.calibration.reference
        if source is None:
            return None
        key = f"{self.keys[channel]}.scan_reference" if channel else "calibration.reference"
        scan, blocked = self.scan(channel), self._by_delay(channel, source, key)
        if len(blocked.delays_ps) != len(scan.delays_ps):
            raise InputError(
                f"{key} has spectra at {len(blocked.delays_ps)} delays, but the scan at {len(scan.delays_ps)}. "
                "Give blocked spectra for every step, laid out like the scan."
            )
        if _overlap(scan.stack, blocked.stack):
            raise InputError(
                f"{key} and the scan take some of the same frames of {scan.label}. If the frames are interleaved, "
                "tell them apart with `pattern` or `flag`."
            )
        return blocked

    def table(self) -> tuple[np.ndarray, np.ndarray]:
        """`wavelength_nm` (n,), strictly rising, and the group delay `delay_ps` (n,) there."""
        table, key = self._config.calibration.table, "calibration.table"
        if table is None:
            raise InputError(f"{self._config.path} has no {key}. Add it.")
        wavelength, delay = read_pair(
            self._files,
            table.path,
            Wanted(f"{key}.wavelength", table.wavelength, WAVELENGTH_WORDS),
            Wanted(f"{key}.delay", table.delay, DELAY_WORDS),
        )
        nm = to_nm(wavelength, table.wavelength_units, f"{key}.wavelength_units", self._files.notes)
        delay_ps = to_ps(delay, table, key, self._files.notes)
        nm, where, counts = np.unique(nm, return_inverse=True, return_counts=True)
        if len(nm) < 2:
            raise InputError(f"{table.path} has a single wavelength. A table needs at least two.")
        return nm, np.bincount(where, delay_ps) / counts

    @cached_property
    def _member_names(self) -> np.ndarray | None:
        frames = self.channels[0].shots.frames
        return member_names(frames.members) if frames.is_family and frames.count == len(frames.members) else None

    def _by_delay(self, index: int, source: Spectra, key: str) -> Scan:
        channel, data = self._config.data[index], self.channels[index]
        delays = channel.scan_delays or self._config.calibration.delays
        delays_key = f"{self.keys[index]}.scan_delays" if channel.scan_delays else "calibration.delays"
        assert delays is not None
        delays_ps = read_delays_ps(self._files, delays, delays_key)
        stack = self._stack_like(source, channel, key, data.shots, len(delays_ps))
        if data.turned:
            stack.frames.turn()
        data.convert(stack, source)
        return group_by_delay(stack, delays_ps, key=key, delays_key=delays_key)

    def _stack_like(
        self, source: Spectra, channel: Channel, key: str, shots: Stack, delays: int | None = None
    ) -> Stack:
        expected = Expected(key, source.axes, shots.pixels, channel.rows, delays, shots.frames.frame_rows)
        stack = self._stack(source, channel, expected)
        _require_same_rows(shots, stack)
        return stack

    def _stack(self, source: Spectra, channel: Channel, expected: Expected) -> Stack:
        saturation = self._config.spectrometer.saturation
        frames = Frames(self._files, source.location, expected, mirrored=channel.mirrored, saturation=saturation)
        return Stack(self._files, frames, source, expected.key)

    def _open_channel(self, channel: Channel, key: str) -> ChannelData:
        notes = self._files.notes
        stored = wavelength_quantity(self._files, channel.wavelength)
        pixels = stored.values.size if stored else None
        shots = self._stack(channel.shots, channel, Expected(f"{key}.shots", channel.shots.axes, pixels, channel.rows))
        axis = wavelength_nm(stored, channel.wavelength, shots.pixels, f"{key}.wavelength", notes)
        reference = self._stack_like(channel.reference, channel, f"{key}.reference", shots)
        dark = self._stack_like(channel.dark, channel, f"{key}.dark", shots) if channel.dark else None
        for name, other in (("reference", reference), ("dark", dark)):
            if other is not None and _overlap(shots, other):
                notes.append(
                    Caution(
                        f"{key}.shots and {key}.{name} take some of the same frames of {shots.label}. If the frames "
                        "are interleaved, tell them apart with `pattern`, `flag` or `frames`."
                    )
                )
        if turned := self._rising and bool(axis[0] > axis[-1]):
            axis = axis[::-1].copy()
            for stack in (shots, reference, *([] if dark is None else [dark])):
                stack.frames.turn()
        wanted = _within(axis, channel.use_nm, f"{key}.use_nm")
        lit, blocked = channel.shots, channel.reference
        light = lit.summed * lit.exposure / (blocked.summed * blocked.exposure)
        data = ChannelData(
            axis,
            shots,
            reference,
            dark,
            channel.gain,
            channel.phase_deg,
            wanted,
            turned,
            blocked.dark_subtracted,
            light,
        )
        for each, source in ((shots, lit), (reference, blocked), (dark, channel.dark)):
            if each is not None and source is not None:
                data.convert(each, source)
        return data

    def _labels(self, sources: list[Values | None], keys: list[str], name: str) -> Labels | None:
        """The channels are simultaneous, so the first that has labels speaks for all."""
        for source, key, channel in zip(sources, keys, self.channels, strict=True):
            if source is not None:
                values = FrameValues(self._files, source, f"{key}.shots.{name}")
                return Labels(values, channel.shots, whole=name == "ids")
        return None


def open_experiment(config: Config, *, rising: bool = False) -> Experiment:
    """Open every channel's sources and check their shapes, without reading spectra in bulk.

    With `rising`, channels whose wavelengths fall are turned round. The analysis reads them so, and therefore cannot
    depend on the order in which a camera stores its pixels.
    """
    return Experiment(config, rising=rising)


def _within(wavelength_nm: np.ndarray, ranges: tuple[tuple[float, float], ...] | None, key: str) -> np.ndarray:
    inside = [(wavelength_nm >= low) & (wavelength_nm <= high) for low, high in ranges or [(0, np.inf)]]
    wanted = np.any(inside, axis=0)
    if ranges and wanted.sum() < FEWEST_LIT_PIXELS:
        raise InputError(
            f"{key} keeps {wanted.sum()} pixels of an axis that runs from {wavelength_nm.min():.5g} to "
            f"{wavelength_nm.max():.5g} nm. Give ranges in nm that hold at least {FEWEST_LIT_PIXELS}."
        )
    return wanted


def _require_equal_counts(stacks: list[Stack], what: str) -> None:
    for stack in stacks[1:]:
        if len(stack) != len(stacks[0]):
            raise InputError(
                f"{stacks[0].label} has {len(stacks[0])} {what}, but {stack.label} has {len(stack)}. Channels record "
                "the same pulses, so they need equally many; `frames: [first, last]` can trim one."
            )


def _require_same_rows(shots: Stack, other: Stack) -> None:
    """Spectra summed by the user (no row axis) are taken on trust."""
    if "row" in shots.frames.axes and "row" in other.frames.axes and shots.frames.height != other.frames.height:
        raise InputError(
            f"{shots.label} is summed over {shots.frames.height} rows, but {other.label} over {other.frames.height}, "
            "so their counts cannot be compared. Give the channel one range, `rows: [first, last]`."
        )


def _overlap(one: Stack, other: Stack) -> bool:
    if one.label != other.label:
        return False
    first, second = (stack.frame_numbers(np.arange(min(len(stack), 10_000))) for stack in (one, other))
    return bool(np.isin(first, second).any())
