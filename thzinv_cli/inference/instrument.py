"""The whole set-up as the solvers see it: every channel's bins in one row, and the operator that predicts them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from thzinv_cli.kernel.matrix import Matrix
from thzinv_cli.optics.bench import Bench, Changes, Path
from thzinv_cli.optics.binning import Bins
from thzinv_cli.optics.detector import Binning
from thzinv_cli.optics.dispersion import GroupDelay
from thzinv_cli.optics.encoding import (
    bin_centres,
    encoding_maps,
    moments_needed,
    path_slopes,
    tone_analysis,
    tone_response,
)
from thzinv_cli.optics.probe import LIT_LEVEL, Probe
from thzinv_cli.optics.quantiles import quantile
from thzinv_cli.optics.tracks import Fluctuations, Track

# The forward model's own accuracy in a bin's ratio. It keeps very bright records from being trusted beyond it.
MODEL_ERROR = 5e-4
# A bin is never weighted as if it held less than this share of its reference.
DIMMEST_RATIO = 0.2


@dataclass(frozen=True)
class Shots:
    """`ratio` (S, B) of counts to the mean reference, and its `weight` 1/σ, zero in masked bins.

    `status` and the number of `masked_pixels` are (S,), and so are the shots' `rows` in the run, if they have any.
    """

    ratio: np.ndarray
    weight: np.ndarray
    status: np.ndarray
    masked_pixels: np.ndarray
    rows: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.ratio)

    def __getitem__(self, rows: np.ndarray | slice | list[int]) -> "Shots":
        numbers = None if self.rows is None else self.rows[rows]
        return Shots(self.ratio[rows], self.weight[rows], self.status[rows], self.masked_pixels[rows], numbers)

    def each(self) -> list["Shots"]:
        return [self[[row]] for row in range(len(self))]


@dataclass(frozen=True, eq=False)
class Readout:
    """From camera records to binned ratios.

    Per bin: its `channel`, its group delay `delay_ps`, the probe `modes` (B, M) as relative changes, and the variance
    `read_variance + shot_variance · ratio`. All include the error of the mean of `references` records.
    """

    tracks: tuple[Track, ...]
    bins: tuple[Bins, ...]
    channel: np.ndarray
    delay_ps: np.ndarray
    modes: np.ndarray
    read_variance: np.ndarray
    shot_variance: np.ndarray
    references: int

    @classmethod
    def build(cls, fluctuations: Fluctuations, bins: Sequence[Bins], dispersion: GroupDelay) -> "Readout":
        count = fluctuations.references
        # The mean reference and each measured mode bring along 1/N of a record's noise.
        excess = 1 + (1 + fluctuations.measured * len(fluctuations.tracks[0].modes)) / count
        columns = []
        for index, (track, each) in enumerate(zip(fluctuations.tracks, bins, strict=True)):
            counts = np.maximum(track.probe.counts, 1e-4 * track.probe.counts.max())
            total = each.sum(counts)
            scale = excess * track.noise.correlation
            columns.append(
                (
                    np.full(len(each), index),
                    each.mean(dispersion.delay(track.probe.omega), counts),
                    (each.sum(track.modes) / total).T * np.sqrt(1 + 1 / count),
                    scale * track.noise.read_variance * each.sum(np.ones_like(counts)) / total**2 + MODEL_ERROR**2,
                    scale * track.noise.gain / total,
                )
            )
        channel, delay, modes, read, shot = (np.concatenate(column) for column in zip(*columns, strict=True))
        return cls(fluctuations.tracks, tuple(bins), channel, delay, modes, read, shot, count)

    @classmethod
    def without_chirp(cls, fluctuations: Fluctuations, count: int) -> "Readout":
        """On about `count` bins for each channel, for use before the group delay is known."""
        unknown = GroupDelay(fluctuations.tracks[0].probe.centroid, np.ones(1), np.zeros((1, 1)))
        return cls.build(fluctuations, [Bins.about(count, track.probe.lit) for track in fluctuations.tracks], unknown)

    @property
    def modulated(self) -> np.ndarray:
        """For each channel, whether it carries the THz field."""
        return np.array([track.coupling != 0 for track in self.tracks])

    @property
    def reference_variance(self) -> np.ndarray:
        """(B,): of a record without THz."""
        return self.read_variance + self.shot_variance

    def observe(self, records: Sequence[np.ndarray], precision: type = float) -> Shots:
        """Screen and bin the (S, P) camera records of each channel."""
        count = len(records[0])
        ratio: np.ndarray = np.empty((count, len(self.channel)), precision)
        weight = np.empty_like(ratio)
        status, masked_pixels = np.zeros(count, np.uint8), np.zeros(count, np.int32)
        for (binning, own, total), record in zip(self._binnings, records, strict=True):
            sums, faults, masked = binning(record)
            np.divide(sums, total.astype(precision), out=ratio[:, own])
            variance = neighbours_level(ratio[:, own])
            variance *= self.shot_variance[own].astype(precision)
            variance += self.read_variance[own].astype(precision)
            variance[masked] = np.inf
            np.divide(1, np.sqrt(variance, out=variance), out=weight[:, own])
            status = np.where(status == 0, faults, status)
            masked_pixels += np.bincount(masked[0], minlength=count).astype(np.int32)
        return Shots(ratio, weight, status, masked_pixels)

    @cached_property
    def _binnings(self) -> list[tuple[Binning, slice, np.ndarray]]:
        """For each channel, with its place among all bins and the mean reference's sums."""
        found, first = [], 0
        for track, bins in zip(self.tracks, self.bins, strict=True):
            total = bins.sum(np.maximum(track.probe.counts, 1e-4 * track.probe.counts.max()))
            found.append((Binning(bins, track.dark, track.probe, track.noise), slice(first, first + len(bins)), total))
            first += len(bins)
        return found


@dataclass(frozen=True)
class Instrument:
    """The `readout`, and the encoding `maps` (C, B, T) of a modulation on `time_ps` by the `bench`.

    `trusted` marks where the probe is bright. The rows of `timing_ps` (N, T) are the calibration's independent
    errors: how far each time may be off, per standard deviation.
    """

    readout: Readout
    bench: Bench
    resolution_nm: float
    time_ps: np.ndarray
    maps: np.ndarray
    trusted: np.ndarray
    timing_ps: np.ndarray

    @property
    def dispersion(self) -> GroupDelay:
        return self.bench.dispersion

    @property
    def step_ps(self) -> float:
        return float(self.time_ps[1] - self.time_ps[0])

    @property
    def signal_channel(self) -> int:
        return signal_channel(self.readout.tracks)

    @property
    def gain(self) -> float:
        """The largest |g| of any channel."""
        return max(abs(track.coupling) for track in self.readout.tracks)

    @property
    def noise_level(self) -> float:
        """The modulation that equals the detector's noise in one time step, where the probe is brightest.

        The first and the last sample stand for more than one step, as the field is held beyond them.
        """
        variance, single_steps = self.readout.reference_variance[:, None], self.maps[:2, :, 1:-1]
        return float(np.max(np.sum(4 * single_steps**2 / variance, axis=(0, 1))) ** -0.5)

    def lit_by(self, light: np.ndarray | None) -> "Instrument":
        """With this `Bench.light`."""
        if light is self.bench.light:
            return self
        bench = replace(self.bench, light=light)
        return assemble_instrument(self.readout, bench, self.time_ps, resolution_nm=self.resolution_nm)

    def bench_slopes(self, changes: Changes, waveforms: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """How `changes` of the bench change the ratios that `waveforms` (n, T) give: (n, B, K).

        `fields` (C, B) are those of the state about which the ratio is linearised.
        """
        paths = [self.bench.path_changes(changes, channel) for channel in range(len(self.readout.tracks))]
        return self.path_slopes(paths, waveforms, fields)

    def path_slopes(self, paths: Sequence[Path], waveforms: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """The same for K changes of each channel's path."""
        slopes = np.zeros((len(waveforms), fields.shape[1], len(paths[0].field)))
        if not slopes.size:
            return slopes
        spacing, analysis, responses = self._tones
        for channel, response in responses.items():
            centres = bin_centres(self.readout.tracks[channel].probe, self.readout.bins[channel])
            change = path_slopes(response, waveforms @ analysis.T, centres, spacing, paths[channel])
            own = self.readout.channel == channel
            slopes[:, own] = 2 * (change.real * fields[0, own, None] + change.imag * fields[1, own, None])
        return slopes

    @cached_property
    def _tones(self) -> tuple[float, np.ndarray, dict[int, np.ndarray]]:
        """Their spacing and analysis, and each modulated channel's mean response to them."""
        spacing, analysis = tone_analysis(self.time_ps)
        respond = partial(tone_response, spacing=spacing, tones=len(analysis) // 2, resolution_nm=self.resolution_nm)
        responses = {
            channel: track.coupling * respond(track.probe, self.dispersion, bins, path=self.bench.path(channel))[0]
            for channel, (track, bins) in enumerate(zip(self.readout.tracks, self.readout.bins, strict=True))
            if track.coupling != 0
        }
        return spacing, analysis, responses

    def raw(self, ratio: np.ndarray) -> np.ndarray:
        """The uncorrected signal, (ratio − 1) / 2·gain of the signal channel, on the time grid; zero where unlit."""
        return self._interpolation.after(ratio - 1).astype(ratio.dtype, copy=False)

    @cached_property
    def _interpolation(self) -> Matrix:
        columns = np.flatnonzero(self.readout.channel == self.signal_channel)
        columns = columns[np.argsort(self.readout.delay_ps[columns])]
        delay = self.readout.delay_ps[columns]
        coupling = self.readout.tracks[self.signal_channel].coupling
        place = np.interp(self.time_ps, delay, np.arange(len(delay)))
        left = np.minimum(place.astype(int), len(delay) - 2)
        lit = (self.time_ps >= delay[0]) & (self.time_ps <= delay[-1])
        scale = lit / (2 * abs(coupling) * (-1 if coupling.real < -1e-9 else 1))
        shares, times = np.zeros((len(self.readout.channel), len(place))), np.arange(len(place))
        shares[columns[left], times], shares[columns[left + 1], times] = 1 - (place - left), place - left
        return Matrix(shares * scale)


def neighbours_level(ratio: np.ndarray) -> np.ndarray:
    """(S, B). A bin's own noise must not set its weight, or low counts would count for more and bias the fit."""
    level, second = np.empty_like(ratio), min(ratio.shape[1] - 1, 1)
    np.add(ratio[:, 2:], ratio[:, :-2], out=level[:, 1:-1])
    level[:, [0, -1]] = 2 * ratio[:, [second, -1 - second]]
    level *= 0.5
    return np.maximum(level, DIMMEST_RATIO, out=level)


def signal_channel(tracks: Sequence[Track]) -> int:
    """The first channel that carries the THz field."""
    return next(index for index, track in enumerate(tracks) if track.coupling != 0)


def lit_window(probes: Sequence[Probe], dispersion: GroupDelay) -> tuple[float, float]:
    delays = np.concatenate([dispersion.delay(probe.omega[probe.lit]) for probe in probes])
    return float(delays.min()), float(delays.max())


def time_grid(probes: Sequence[Probe], dispersion: GroupDelay, step_ps: float) -> np.ndarray:
    """The lit window and a margin: the field at t also reaches the colours that arrive at t ± πf/α."""
    first, last = lit_window(probes, dispersion)
    margin = np.clip(2.5 * np.pi / abs(dispersion.alpha), 8 * step_ps, 0.25 * (last - first))
    return step_ps * np.arange(np.floor((first - margin) / step_ps), np.ceil((last + margin) / step_ps) + 1)


def build_instrument(
    fluctuations: Fluctuations, bench: Bench, *, step_ps: float, resolution_nm: float = 0
) -> Instrument:
    tracks, dispersion = fluctuations.tracks, bench.dispersion
    time = time_grid([track.probe for track in tracks if track.coupling != 0], dispersion, step_ps)
    bins = [Bins.along(dispersion.delay(track.probe.omega), step_ps, track.probe.lit) for track in tracks]
    return assemble_instrument(Readout.build(fluctuations, bins, dispersion), bench, time, resolution_nm=resolution_nm)


def assemble_instrument(readout: Readout, bench: Bench, time: np.ndarray, *, resolution_nm: float) -> Instrument:
    """For given bins and times."""
    tracks, dispersion, step_ps = readout.tracks, bench.dispersion, float(time[1] - time[0])
    probes = [track.probe for track in tracks if track.coupling != 0]
    moments = moments_needed(probes, dispersion, step_ps, resolution_nm)
    maps = [
        encoding_maps(
            track.probe,
            dispersion,
            bins,
            time,
            coupling=track.coupling,
            resolution_nm=resolution_nm,
            moments=moments,
            path=bench.path(channel),
        )
        for channel, (track, bins) in enumerate(zip(tracks, readout.bins, strict=True))
    ]
    trusted = np.zeros(len(time), bool)
    for probe in probes:
        omega, density = probe.omega[probe.bright], probe.density[probe.bright]
        order = np.argsort(dispersion.delay(omega))
        trusted |= np.interp(time, dispersion.delay(omega)[order], density[order], left=0, right=0) > LIT_LEVEL
    omega = probes[0].omega[probes[0].lit]
    order = np.argsort(dispersion.delay(omega))
    variances, directions = np.linalg.eigh(dispersion.covariance)
    colours = np.interp(time, dispersion.delay(omega)[order], omega[order])
    timing = (dispersion.powers(colours) @ directions * np.sqrt(np.maximum(variances, 0))).T
    # Nor is a stretch of dead pixels to be trusted.
    seen = np.sort(readout.delay_ps[readout.modulated[readout.channel]])
    trusted &= np.abs(time[:, None] - seen).min(axis=1) < 3 * max(step_ps, quantile(np.diff(seen), 0.9))
    return Instrument(readout, bench, resolution_nm, time, np.concatenate(maps, axis=1), trusted, timing)
