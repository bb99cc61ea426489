"""The whole set-up as the solvers see it: every channel's bins in one row, and the operator that predicts them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from thzinv_cli.inference.banded import Banded
from thzinv_cli.optics.bench import Bench, Changes
from thzinv_cli.optics.binning import Bins
from thzinv_cli.optics.detector import screen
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
from thzinv_cli.optics.tracks import Fluctuations, Track

# The forward model's own accuracy in a bin's ratio. It keeps very bright records from being trusted beyond it.
MODEL_ERROR = 5e-4
# A bin is never weighted as if it held less than this share of its reference.
DIMMEST_RATIO = 0.2
SUMMED_AT_ONCE = 16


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


@dataclass(frozen=True)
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
    def reference_variance(self) -> np.ndarray:
        """(B,): of a record without THz."""
        return self.read_variance + self.shot_variance

    def observe(self, records: Sequence[np.ndarray]) -> Shots:
        """Screen and bin the (S, P) camera records of each channel."""
        ratios, levels, masks = [], [], []
        status, masked_pixels = np.zeros(len(records[0]), np.uint8), np.zeros(len(records[0]), np.int32)
        for track, bins, (summing, total), record in zip(self.tracks, self.bins, self._summing, records, strict=True):
            screened = screen(record, track.dark, track.probe, track.noise)
            ratios.append(summing.after(screened.counts) / total)
            levels.append(neighbours_level(ratios[-1]))
            rows, pixels = np.divmod(np.flatnonzero(screened.masked), record.shape[1])
            masks.append(np.zeros(ratios[-1].shape, bool))
            masks[-1][rows, bins.of_pixel[pixels]] = True
            status = np.where(status == 0, screened.status, status)
            masked_pixels += np.bincount(rows, minlength=len(record)).astype(np.int32)
        weight = 1 / np.sqrt(self.read_variance + self.shot_variance * np.hstack(levels))
        weight[np.hstack(masks)] = 0
        return Shots(np.hstack(ratios), weight, status, masked_pixels)

    @cached_property
    def _summing(self) -> list[tuple[Banded, np.ndarray]]:
        """For each channel: its `Bins.sum` as a matrix, and the mean reference's sums."""
        found = []
        for track, bins in zip(self.tracks, self.bins, strict=True):
            members = (bins.of_pixel[:, None] == np.arange(len(bins))) & bins.used[:, None]
            total = bins.sum(np.maximum(track.probe.counts, 1e-4 * track.probe.counts.max()))
            found.append((Banded(members.astype(np.float32), SUMMED_AT_ONCE), total))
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
        """The modulation that equals the detector's noise in one time step, where the probe is brightest."""
        variance = self.readout.reference_variance[:, None]
        return float(np.max(np.sum(4 * (self.maps[0] ** 2 + self.maps[1] ** 2) / variance, axis=0)) ** -0.5)

    def bench_slopes(self, changes: Changes, waveforms: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """How `changes` of the bench change the ratios that `waveforms` (n, T) give: (n, B, K).

        `fields` (C, B) are those of the state about which the ratio is linearised.
        """
        spacing, analysis = tone_analysis(self.time_ps)
        slopes = np.zeros((len(waveforms), fields.shape[1], len(changes)))
        for channel, (track, bins) in enumerate(zip(self.readout.tracks, self.readout.bins, strict=True)):
            if track.coupling == 0 or not len(changes):
                continue
            response = tone_response(
                track.probe,
                self.dispersion,
                bins,
                spacing=spacing,
                tones=len(analysis) // 2,
                resolution_nm=self.resolution_nm,
                path=self.bench.path(channel),
            )[0]
            centres, path = bin_centres(track.probe, bins), self.bench.path_changes(changes, channel)
            change = path_slopes(track.coupling * response, waveforms @ analysis.T, centres, spacing, path)
            own = self.readout.channel == channel
            slopes[:, own] = 2 * (change.real * fields[0, own, None] + change.imag * fields[1, own, None])
        return slopes

    def raw(self, ratio: np.ndarray) -> np.ndarray:
        """The uncorrected signal, (ratio − 1) / 2·gain of the signal channel, on the time grid; zero where unlit."""
        columns = np.flatnonzero(self.readout.channel == self.signal_channel)
        columns = columns[np.argsort(self.readout.delay_ps[columns])]
        delay = self.readout.delay_ps[columns]
        coupling = self.readout.tracks[self.signal_channel].coupling
        place = np.interp(self.time_ps, delay, np.arange(len(delay)))
        left = np.minimum(place.astype(int), len(delay) - 2)
        lit = (self.time_ps >= delay[0]) & (self.time_ps <= delay[-1])
        scale = lit / (2 * abs(coupling) * (-1 if coupling.real < -1e-9 else 1))
        before, after = (np.take(ratio, columns[each], axis=-1) for each in (left, left + 1))
        return (before - 1 + (after - before) * (place - left).astype(ratio.dtype)) * scale.astype(ratio.dtype)


def neighbours_level(ratio: np.ndarray) -> np.ndarray:
    """(S, B). A bin's own noise must not set its weight, or low counts would count for more and bias the fit."""
    padded = np.pad(ratio, ((0, 0), (1, 1)), mode="reflect")
    return np.maximum((padded[:, 2:] + padded[:, :-2]) / 2, DIMMEST_RATIO)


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
    seen = np.sort(readout.delay_ps[np.array([track.coupling != 0 for track in tracks])[readout.channel]])
    trusted &= np.abs(time[:, None] - seen).min(axis=1) < 3 * max(step_ps, float(np.quantile(np.diff(seen), 0.9)))
    return Instrument(readout, bench, resolution_nm, time, np.concatenate(maps, axis=1), trusted, timing)
