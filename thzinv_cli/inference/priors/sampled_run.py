"""The sample from which a run is learned, and the steps that are taken on it in each round."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from thzinv_cli.inference.instrument import Instrument, Readout, Shots
from thzinv_cli.inference.pooled_fit import DelaySearch, solve_each
from thzinv_cli.inference.pooled_model import Linearised, PooledModel
from thzinv_cli.inference.priors.common import Common, reference_errors
from thzinv_cli.inference.priors.departures import Departures
from thzinv_cli.inference.priors.drawn_placings import drawn_placings
from thzinv_cli.inference.priors.drift import Room, SlowChanges
from thzinv_cli.inference.priors.envelopes import COMMON_LEVEL, OWN_LEVEL
from thzinv_cli.inference.priors.equations import Equations, normal_equations
from thzinv_cli.inference.priors.first_look import Solved
from thzinv_cli.inference.priors.grid import Grid
from thzinv_cli.inference.priors.pool import Shared, Variation
from thzinv_cli.inference.priors.scatter import Scatter
from thzinv_cli.inference.priors.tails import Outline
from thzinv_cli.inference.priors.variation import Varied
from thzinv_cli.inference.priors.ways import Way, bent_ways, ways_to_vary
from thzinv_cli.inference.priors.witness import Witness
from thzinv_cli.inference.probe.following import measure_weights
from thzinv_cli.inference.probe.movement import after_a_drift
from thzinv_cli.inference.probe.sidebands import Sidebands
from thzinv_cli.inference.probe.structure import mode_errors
from thzinv_cli.inference.probe.timeline import Timeline
from thzinv_cli.inference.probe.unrest import excess_jitter
from thzinv_cli.inference.probe.wander import Wander
from thzinv_cli.inference.pulse import delayed
from thzinv_cli.inference.scanned import ScanPulse
from thzinv_cli.optics.probe import span

# The probe's level can pass for the waveform's over this share of the window, or more.
SLOW_SHARE = 0.1


@dataclass(frozen=True)
class Point:
    """Where the model is linearised: the waveform's `samples` (C,), what is `shared`, and the shots as `solved`.

    `draw` gives the placings (S, 2) at which their scatter is measured.
    """

    samples: np.ndarray
    shared: Shared
    solved: Solved
    draw: Callable[[], np.ndarray]

    @property
    def own(self) -> np.ndarray:
        """(S, T): what each shot has beyond its scaled and delayed copy of the waveform."""
        return self.solved.modulation - self.shared.pulse.placed(self.solved.placing)


@dataclass(frozen=True)
class SampledRun:
    """`size` is the rms of the raw signal, and `top_thz` its highest band. It is expected to have `tails`, or not.

    `modes` (B, M) are the references', with the weak ones. `seed` and `turns` are as in a `Scatter`.
    The `scanned` pulse need not be the run's. Shots are delayed by up to `reach_ps`.
    """

    instrument: Instrument
    sample: Shots
    timeline: Timeline
    top_thz: float
    size: float
    tails: bool
    modes: np.ndarray
    seed: int
    scanned: ScanPulse | None
    turns: bool = True
    reach_ps: float = 0.0

    def __getitem__(self, rows: np.ndarray) -> "SampledRun":
        return replace(self, sample=self.sample[rows], timeline=self.timeline[rows])

    @cached_property
    def grid(self) -> Grid:
        time = self.instrument.time_ps
        return Grid.over(time, self.top_thz, reach_ps=min(self.reach_ps, np.ptp(time) / 2))

    @cached_property
    def weight(self) -> np.ndarray:
        """A typical shot's. A bin that is masked in all of them keeps a trace of weight."""
        weight = np.sqrt(np.mean(self.sample.weight**2, axis=0))
        return np.maximum(weight, 1e-6 * weight.max())

    def first_point(self, solved: Solved) -> Point:
        """At the waveform that best fits the shots, as they were `solved` alone and placed."""
        scales, delays = solved.placing.T
        aligned = delayed(solved.modulation, -delays / self.grid.step_ps)
        return self.point(self.grid.samples(scales @ aligned / (scales @ scales)), solved)

    def point(self, samples: np.ndarray, solved: Solved) -> Point:
        shared = Shared.without_errors(self.grid.pulse(samples), solved.probe.mean(axis=0))
        return Point(samples, shared, solved, lambda: solved.placing)

    def without_field(self) -> Point:
        """Each shot is all probe."""
        sample, still = self.sample, np.zeros((len(self.sample), len(self.instrument.time_ps)))
        probes = np.where(sample.weight > 0, sample.ratio, np.median(sample.ratio, axis=0))
        placing = np.tile([1.0, 0.0], (len(sample), 1))
        return self.point(np.zeros_like(self.grid.time_ps), Solved(still, probes, np.zeros_like(probes), placing))

    def sidebands(self, point: Point) -> Sidebands:
        """Those of the shots' mean stand for each shot's."""
        return Sidebands(self.instrument, point.solved.modulation.mean(axis=0))

    def wander(self, solved: Solved, measure: Callable[[Readout, Shots], np.ndarray] = measure_weights) -> Wander:
        """Unless the references are among them, the shots' own probes show it too.

        They take up some of the waveform's error, times their scale and delay. So what goes with those does not count
        as seen, or a pulse that changes slowly would make a steady probe wander.
        """
        if not self.timeline.may_drift:
            return self.timeline.wander()
        weights = measure(self.instrument.readout, self._probes(solved))
        if not (placing := solved.placing - solved.placing.mean(axis=0)).any():
            return self.timeline.wander(weights)
        beside = weights - placing @ np.linalg.lstsq(placing, weights)[0]
        return replace(self.timeline.wander(weights), chance=self.timeline.wander(beside).chance)

    def excess(self, solved: Solved) -> np.ndarray:
        """(M,): of the shots' jitter over the references'."""
        return excess_jitter(self.instrument.readout, self._probes(solved))

    def _probes(self, solved: Solved) -> Shots:
        return replace(self.sample, ratio=solved.probe + solved.residual)

    def scatter(self, point: Point, wander: Wander) -> Scatter:
        """The data as the model linearised at the run's waveform would have given them."""
        instrument, timeline, solved, sidebands = self.instrument, self.timeline, point.solved, self.sidebands(point)
        linear = Linearised.of(instrument.maps, point.shared.pulse, point.shared.level, self.weight)
        ways = ways_to_vary(instrument.readout, wander, sidebands, self.excess(solved))
        modes = after_a_drift(instrument.readout, sidebands.as_recorded(self.modes), point.shared.level)
        return Scatter(
            Departures.of(linear, self.grid, ways),
            linear.departures(solved.modulation, point.draw(), solved.probe, solved.residual * self.sample.weight),
            timeline.rows,
            timeline.count,
            modes,
            instrument.readout.references,
            partial(timeline.variance_in, wander) if wander.seen and timeline.may_drift else None,
            OWN_LEVEL * self.size,
            any(way.unfamiliar for way in ways),
            instrument.trusted,
            self.turns,
            self.seed,
            solved.mean_scale,
        )

    def solve(
        self, variation: Variation, shared: Shared, start: np.ndarray | None = None
    ) -> tuple[PooledModel, np.ndarray]:
        """The model, and the shots' modes (S, N)."""
        trend = variation.trend_at(self.timeline.rows, self.timeline.count)
        model = variation.model(self.instrument, shared.pulse, shared.level, trend)
        if start is None:
            search = DelaySearch(replace(model, trend=0 * trend[:1]), self.weight / variation.noise)
            start = model.placed(search(self.sample.ratio, strays=False))
        return model, solve_each(model, self.sample.ratio, self.sample.weight / variation.noise, start).x

    def solved_at(
        self, samples: np.ndarray, shared: Shared, variation: Variation, start: np.ndarray | None = None
    ) -> Point:
        model, x = self.solve(variation, shared, start)
        weight = self.sample.weight / variation.noise
        draw = partial(drawn_placings, model, x, weight, self.instrument.trusted, self.seed)
        return Point(samples, shared, Solved.at(model, x, self.sample, model.placing(x)), draw)

    def equations(self, model: PooledModel, x: np.ndarray, varied: Varied, samples: np.ndarray) -> Equations:
        sample = replace(self.sample, weight=self.sample.weight / varied.variation.noise)
        return normal_equations(self.instrument, model, x, sample, self.grid, samples, varied.reshaping)

    def common(
        self,
        point: Point,
        equations: Equations,
        wander: Wander,
        slow: SlowChanges | None,
        *,
        wary: bool,
        further: Sequence[Way] = (),
        witness: Witness | None = None,
    ) -> Common:
        readout = self.instrument.readout
        room = Room.of(readout, self.timeline, wander, slow, wary=wary)
        room = replace(room, wander=[*room.wander, *bent_ways(readout, self.excess(point.solved)), *further])
        errors = reference_errors(readout)
        if self.timeline.may_drift:
            errors = np.hstack([errors, mode_errors(readout, self.timeline.variance_of_drift(wander))])
        lit = span(self.instrument.trusted)
        outline = Outline.of(
            self.grid.inside[lit] @ point.samples, self.instrument.time_ps[lit], self.grid.centres_thz[-1]
        )
        return Common(
            equations,
            errors,
            room,
            self.grid,
            level=COMMON_LEVEL * self.size,
            outline=outline,
            tails=self.tails,
            magnified=point.samples[:, None] / 2 * self._slow_level,
            witness=witness or Witness.none(len(point.samples)),
        )

    @cached_property
    def _slow_level(self) -> np.ndarray:
        """(C, B): averages the modulated bins about each of the grid's times."""
        readout, time = self.instrument.readout, self.grid.time_ps
        near = np.exp(-0.5 * ((time[:, None] - readout.delay_ps) / (SLOW_SHARE * np.ptp(time))) ** 2)
        near *= readout.modulated[readout.channel] * self.weight**2
        return near / near.sum(axis=1, keepdims=True)
