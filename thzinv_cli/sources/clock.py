"""The order in which the shots and the references were recorded. Times count records."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from thzinv_cli.inference.instrument import Readout, Shots
from thzinv_cli.inference.probe.following import Follower, Neighbours, measure_weights
from thzinv_cli.inference.probe.timeline import Timeline
from thzinv_cli.inference.probe.wander import Series
from thzinv_cli.sources.copies import originals
from thzinv_cli.sources.experiment import Experiment
from thzinv_cli.sources.stack import bursts, spread_rows

# The probe's wander is measured in bursts of so many neighbouring references.
WANDER_BURST = 40
# References are interleaved if this share of the shots lies within so much of the run's length of one.
MOST_SHOTS, NEAR = 0.9, 0.05


@dataclass(frozen=True)
class Clock:
    """Frames of one stack keep their numbers. Separate stacks are spread through each other if `declared` to be
    interleaved. Otherwise the references come first, and a pause as long as they took.
    """

    experiment: Experiment
    declared: bool | None

    def shot_times(self, rows: np.ndarray) -> np.ndarray:
        shots, references = self.experiment.channels[0].shots, len(self.reference_times)
        if self._one_stack:
            return shots.frame_numbers(rows).astype(float)
        return rows + np.floor((rows + 1) * references / len(shots)) if self.declared else rows + 2.0 * references

    @cached_property
    def reference_times(self) -> np.ndarray:
        channel = self.experiment.channels[0]
        rows = np.arange(len(channel.reference))
        if self._one_stack:
            return channel.reference.frame_numbers(rows).astype(float)
        return rows + np.ceil((rows + 1) * len(channel.shots) / len(rows)) - 1 if self.declared else rows.astype(float)

    @cached_property
    def interleaved(self) -> bool:
        if self.declared is not None:
            return self.declared
        times = self.shot_times(spread_rows(self.experiment.shot_count, 500))
        gaps = np.abs(Neighbours.of(times, self.reference_times).lags).min(axis=1)
        return self._one_stack and bool(np.quantile(gaps, MOST_SHOTS) <= max(NEAR * np.ptp(times), 1))

    def timeline(self, readout: Readout, rows: np.ndarray, most_references: int, *, allow_drift: bool) -> Timeline:
        """For the sample at `rows`, where the mean reference is that of up to `most_references`."""
        count, times = self.experiment.shot_count, self.reference_times
        chosen = bursts(len(times), WANDER_BURST)
        records = [channel.reference.read(chosen) for channel in self.experiment.channels]
        references = readout.observe(records)
        good = (references.status == 0) & originals(records)
        series = Series(times[chosen[good]], measure_weights(readout, references[good]))
        span = float(np.ptp(np.r_[times[[0, -1]], self.shot_times(np.array([0, count - 1]))]))
        averaged = times[spread_rows(len(times), most_references)]
        return Timeline(
            rows,
            count,
            self.shot_times(rows),
            references[good],
            series,
            averaged,
            span,
            allow_drift and not self.interleaved,
        )

    def follower(self, timeline: Timeline) -> Follower | None:
        """Only interleaved references can follow the probe, and only one that wanders needs following."""
        if not self.interleaved or not (wander := timeline.wander()).seen:
            return None
        return Follower.of(wander, self.neighbours(timeline.rows), timeline.references)

    def neighbours(self, rows: np.ndarray) -> Neighbours:
        return Neighbours.of(self.shot_times(rows), self.reference_times)

    def references(self, readout: Readout, rows: np.ndarray, precision: type = float) -> Shots:
        return readout.observe([channel.reference.read(rows) for channel in self.experiment.channels], precision)

    def shots(
        self,
        follower: Follower | None,
        readout: Readout,
        records: list[np.ndarray],
        rows: np.ndarray,
        precision: type = float,
    ) -> Shots:
        """The shots whose `records` are at `rows`; with a `follower`, each over the probe of its own moment."""
        shots = readout.observe(records, precision)
        # Shots that were scaled up to the references' exposure are noisier than those.
        light = np.minimum([channel.light for channel in self.experiment.channels], 1)
        weight = shots.weight if light.min() == 1 else shots.weight * np.sqrt(light)[readout.channel]
        shots = replace(shots, weight=weight, rows=rows)
        if follower is None:
            return shots
        read = partial(self.references, readout, precision=precision)
        return follower.corrected(readout, shots, self.neighbours(rows), read)

    @property
    def _one_stack(self) -> bool:
        channel = self.experiment.channels[0]
        return channel.shots.label == channel.reference.label
