"""The two sides of a comparison: whether they can be compared, and their waveforms on one time axis.

Each run counts time from its own probe's centre, which moves with the probe's spectrum. What stays put is the time at
which a given wavelength arrives, so the two axes are tied there.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from thzinv_cli.errors import ContradictionError, InputError
from thzinv_cli.inference.bands.error_rows import compacted
from thzinv_cli.materials.traces import Trace
from thzinv_cli.optics.dispersion import GroupDelay
from thzinv_cli.results.calibration_file import dispersion_in
from thzinv_cli.results.group_differences import find_group, label_of
from thzinv_cli.results.output_file import open_output
from thzinv_cli.results.result_reader import Result, read_result
from thzinv_cli.results.verdict import identity, wrongs_of
from thzinv_cli.results.waveforms import Waveform, sharing
from thzinv_cli.sources.stack import spread_rows

SHOTS_AT_ONCE = 500
# The source's jitter is measured from up to so many shots, and at least so many.
JITTER_SHOTS = (4, 256)
# Two group delays are of different probes if they differ by so many standard deviations and this share of the window.
SIGMAS, SHARE_OF_WINDOW = 5.0, 0.02


class Side:
    """A result, or one group of it."""

    def __init__(self, given: Path, group: str | None):
        self.path = given / "reconstruction.h5" if given.is_dir() else given
        if given.is_dir() and not self.path.exists() and (given / "results" / self.path.name).exists():
            self.path = given / "results" / self.path.name
        self.result = read_result(self.path, np.empty(0, int))
        if wrong := wrongs_of({"verdict": self.result.verdict or {"reasons": []}}):
            raise ContradictionError(f"{self.path} cannot be compared. {wrong[0]}")
        try:
            self.waveforms = self.result.waveforms()
            self.row = None if group is None else find_group(self.result.groups, group)
        except InputError as error:
            raise InputError(f"{self.path} cannot be compared: {error}") from error
        with open_output(self.path) as file:
            self.identity, self.simulated = identity(file), bool(file.attrs["simulated"])
            self.config, self.bench = json.loads(file.attrs["config"]), file["chirp"].attrs["bench"]
            self.dispersion = dispersion_in(file["chirp"])
            self._columns = {name: file[name][:] for name in ("shot", "status", "delay", "group") if name in file}
        if not self.count:
            raise InputError(f"Group {group} of {self.path} has no good shots. Choose another.")

    @property
    def name(self) -> str:
        group = "" if self.row is None else f", group {label_of(self.result.groups['value'][self.row])}"
        return f"{self.path.parent}{group}"

    @property
    def count(self) -> int:
        return len(self._good)

    @property
    def aligned(self) -> bool:
        return self.row is None and "aligned/modulation" in self.result.mean

    def mean(self) -> Waveform:
        return self.waveforms.of_mean(aligned=self.aligned) if self.row is None else self.group(self.row)

    def group(self, row: int) -> Waveform:
        return self.waveforms.of_group(self.result.groups, row)

    def placing(self, row: int | None) -> tuple[float, float]:
        """In ps: how much earlier than its shots the mean, or that of a group, lies; and how much they blur it."""
        if "delay" not in self._columns:
            return 0.0, 0.0
        if row is None:
            return float(self._columns["delay"][self._good].mean()), 0.0
        return 0.0, float(self._blurs[row])

    def shots(self, chosen: np.ndarray) -> Iterator[Result]:
        for start in range(0, len(chosen), SHOTS_AT_ONCE):
            yield read_result(self.path, chosen[start : start + SHOTS_AT_ONCE])

    def members(self) -> np.ndarray:
        """The numbers of its shots, flagged or not."""
        return self._columns["shot"][slice(None) if self.row is None else self._columns["group"] == self.row]

    def jitter(self) -> np.ndarray | None:
        """Rows (J, T) by which one of its shots differs from the next, if there are enough to tell."""
        chosen = self._columns["shot"][self._good[spread_rows(self.count, JITTER_SHOTS[1])]]
        shots = read_result(self.path, chosen).shots
        if "modulation" not in shots or len(chosen) < JITTER_SHOTS[0]:
            return None
        modulation = shots["modulation"].astype(float)
        return compacted((modulation - modulation.mean(axis=0)) / np.sqrt(len(modulation) - 1))

    @cached_property
    def _good(self) -> np.ndarray:
        good = self._columns["status"] == 0
        return np.flatnonzero(good if self.row is None else good & (self._columns["group"] == self.row))

    @cached_property
    def _blurs(self) -> np.ndarray:
        """(G,): the rms delay within each group."""
        used = (self._columns["status"] == 0) & (self._columns["group"] >= 0)
        member, delay = self._columns["group"][used], self._columns["delay"][used].astype(float)
        count, first, second = (
            np.bincount(member, delay**power, len(self.result.groups["value"])) for power in range(3)
        )
        return np.sqrt(np.maximum(second / count.clip(1) - (first / count.clip(1)) ** 2, 0))


@dataclass(frozen=True)
class Pair:
    """The sample's times lie `offset_ps` later on the reference's axis, give or take `offset_std_ps`."""

    reference: Side
    sample: Side
    offset_ps: float
    offset_std_ps: float

    @classmethod
    def of(cls, reference: Side, sample: Side) -> "Pair":
        _refuse_unlike_detection(reference, sample)
        if reference.bench == sample.bench:
            return cls(reference, sample, 0.0, 0.0)
        both = reference.dispersion, sample.dispersion
        tie = np.array((both[0].carrier + both[1].carrier) / 2)
        offset = float(both[0].delay(tie) - both[1].delay(tie))
        _refuse_unlike_chirp(reference, sample, offset)
        return cls(reference, sample, offset, float(np.hypot(*(each.delay_std(tie) for each in both))))

    @property
    def one_run(self) -> bool:
        return self.reference.identity == self.sample.identity

    @property
    def one_calibration(self) -> bool:
        return bool(self.reference.bench == self.sample.bench)

    def reference_trace(self) -> Trace:
        return self._trace(self.reference, self._reference, 0.0)

    def sample_trace(self, waveform: Waveform) -> Trace:
        """Of any waveform of the sample's run."""
        return self._trace(
            self.sample, sharing(waveform, self._reference) if self.one_run else waveform, self.offset_ps
        )

    @cached_property
    def _reference(self) -> Waveform:
        return self.reference.mean()

    def _trace(self, side: Side, waveform: Waveform, offset_ps: float) -> Trace:
        parts, sizes = (
            [waveform.bench, waveform.run, waveform.own],
            [len(each.waveforms.errors["mean/bench"]) for each in (self.reference, self.sample)],
        )
        shared = 2 if self.one_run else int(self.one_calibration and sizes[0] == sizes[1])
        rows = (np.vstack([waveform.own[:0], *some]) for some in (parts[:shared], parts[shared:]))
        return Trace(side.result.time_ps + offset_ps, side.result.trusted, waveform.values, *rows)


def _refuse_unlike_detection(reference: Side, sample: Side) -> None:
    def detection(side: Side) -> dict[str, object]:
        channel, crystal = next(each for each in side.config["data"] if each["gain"]), side.config.get("crystal") or {}
        found = {f"data.{name}": channel[name] for name in ("gain", "phase_deg")}
        return found | {
            f"crystal.{name}": crystal[name] for name in ("material", "thickness_mm", "geometry", "bias_deg") if crystal
        }

    one, other = detection(reference), detection(sample)
    if differing := [name for name in one if one[name] != other.get(name, one[name])]:
        raise InputError(
            f"{reference.name} and {sample.name} cannot be compared: {differing[0]} is {one[differing[0]]} in one and "
            f"{other[differing[0]]} in the other, so they did not see the field alike. Record both with one set-up."
        )


def _colours(side: Side) -> np.ndarray:
    """Roughly the lowest and the highest angular frequency of its trusted window."""
    dispersion, ends = side.dispersion, side.result.time_ps[side.result.trusted][[0, -1]]
    return np.sort(dispersion.carrier + 2 * dispersion.alpha * ends)


def _refuse_unlike_chirp(reference: Side, sample: Side, offset_ps: float) -> None:
    lead = f"{reference.name} and {sample.name} cannot be compared"
    lows, highs = np.transpose([_colours(reference), _colours(sample)])
    both: tuple[GroupDelay, GroupDelay] = reference.dispersion, sample.dispersion
    if not all(lows.max() < each.carrier < highs.min() for each in both):
        raise InputError(f"{lead}: their probes have too few colours in common to tie their time axes together.")
    omega = np.linspace(lows.max(), highs.min(), 32)
    miss = np.abs(both[0].delay(omega) - both[1].delay(omega) - offset_ps)
    allowed = SIGMAS * np.hypot(*(each.delay_std(omega) for each in both))
    if np.any(miss > np.maximum(allowed, SHARE_OF_WINDOW * np.ptp(both[0].delay(omega)))):
        raise InputError(
            f"{lead}: their chirp rates are {both[0].alpha:.4g} and {both[1].alpha:.4g} ps^-2, and their time axes "
            f"differ by up to {1e3 * miss.max():.0f} fs. A changed stretcher also moves time zero. If it was not "
            "changed, give the sample's config the reference's calibration.h5 as calibration.file."
        )
