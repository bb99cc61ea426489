"""Learning one model of the whole run from a sample of its shots.

In turn: how the shots vary about the run's waveform, each shot's solution, and what the shots share.
"""

from dataclasses import dataclass, replace

import numpy as np

from thzinv_cli.inference.instrument import Instrument, Shots
from thzinv_cli.inference.pooled_model import DELAY
from thzinv_cli.inference.priors.alignment import wide_scales
from thzinv_cli.inference.priors.common import Belief, Common
from thzinv_cli.inference.priors.detection import mean_evidence
from thzinv_cli.inference.priors.drift import SETTLED_CHANCE
from thzinv_cli.inference.priors.first_look import Solved, first_look
from thzinv_cli.inference.priors.grid import Grid, top_band
from thzinv_cli.inference.priors.pool import Pool, Variation, probe_modes
from thzinv_cli.inference.priors.rivals import with_a_hidden_pulse, with_the_level_of_no_tails
from thzinv_cli.inference.priors.sampled_run import Point, SampledRun
from thzinv_cli.inference.priors.speeds import far_apart_in_turn, split_by_speed
from thzinv_cli.inference.priors.variation import Varied, learn_variation
from thzinv_cli.inference.priors.ways import mismatch_ways, weak_modes
from thzinv_cli.inference.probe.following import unmixing
from thzinv_cli.inference.probe.movement import shifts_ps
from thzinv_cli.inference.probe.pointing import Pointing
from thzinv_cli.inference.probe.sidebands import light_of
from thzinv_cli.inference.probe.timeline import Timeline
from thzinv_cli.inference.probe.wander import Wander
from thzinv_cli.inference.pulse import delayed
from thzinv_cli.progress import working_on

# A signal is reported from this log evidence for a waveform in the mean. Or in the shots' scatter, where it takes so
# much more for each shot, because the flaws of the probe's modes gain a little from every one.
SIGNAL_EVIDENCE, EVIDENCE_PER_SHOT = 12.0, 1.0


@dataclass(frozen=True)
class Drift:
    """How far the run's mean probe is from the references: by the `offset` (B,), or `size` times its jitter.

    `modes` (B, D) give a shot that is solved alone the room for that, and for any jitter that the references lack.
    `step_chance` is the probability of a change beyond the probe's `wander`.
    """

    offset: np.ndarray
    size: float
    modes: np.ndarray
    step_chance: float
    wander: Wander


@dataclass(frozen=True)
class Learned:
    """The `pool`, learned from the shots that `used` marks, and the probe's `pointing` and `drift`.

    They hold for this `instrument`, which is lit by the shots' own probe. Those shots have the `modulation` (S, T).

    The run's waveform is a draw from `covariance`, which is on the pulse's times. It has `envelopes` (K, T) in the
    bands at `centres_thz`. If the bands were widened for a pulse without tails, its zero level would be
    `contested_level` away.
    """

    instrument: Instrument
    pool: Pool
    used: np.ndarray
    modulation: np.ndarray
    pointing: Pointing
    drift: Drift
    covariance: np.ndarray
    centres_thz: np.ndarray
    envelopes: np.ndarray
    signal_found: bool
    contested_level: float


def learn(
    instrument: Instrument,
    sample: Shots,
    timeline: Timeline,
    band_thz: float,
    *,
    seed: int,
    tails: bool,
    pointing_ps: float | None = None,
) -> Learned:
    """The pulse is expected to have `tails`, or not. Without `pointing_ps` the pool takes what the run shows."""
    top = top_band(band_thz, instrument.step_ps)
    size = float(np.sqrt(np.mean(np.var(instrument.raw(sample.ratio)[:, instrument.trusted], axis=1))))
    working_on("a first look at the sampled shots")
    used, solved = first_look(instrument, sample, top, size)
    delays = solved.placing[:, DELAY]
    grid = Grid.over(instrument.time_ps, top, reach_ps=min(np.abs(delays).max(), np.ptp(instrument.time_ps) / 2))
    modes = np.hstack([instrument.readout.modes, weak_modes(instrument.readout, timeline.records)])
    run = SampledRun(instrument, sample[used], timeline[used], grid, size, tails, modes, seed)
    working_on("learning how the shots vary")
    wander = timeline.wander()
    run, point, varied = _first_round(run, solved, wander)
    aligned, scatters = bool(delays.any()), _scatters(run, varied)
    found = aligned or scatters or mean_evidence(run, varied) > SIGNAL_EVIDENCE

    # The first look is a rough point to linearise about, and rougher still if the shots had to be aligned.
    for _ in range(1 + aligned):
        run, point = _improved(run, point, varied, wander) if found else (run, run.without_field())
        wander, varied = _varied(run, point)
    # In two channels that roughness can itself pass for a scatter, which is gone by now.
    if scatters and not (aligned or _scatters(run, varied) or mean_evidence(run, varied) > SIGNAL_EVIDENCE):
        found, point = False, run.without_field()
        wander, varied = _varied(run, point)

    working_on("averaging over what the shots share")
    common, x = _common(run, point, varied, wander, wary=not found)
    belief, contested = common.averaged(np.random.default_rng(seed)), 0.0
    if not found:
        belief = with_a_hidden_pulse(common, belief)
    elif tails and timeline.may_drift and (wander.seen or belief.step_chance > SETTLED_CHANCE):
        belief, contested = with_the_level_of_no_tails(common, belief)
    point = run.solved_at(*common.shared(belief), varied.variation, x)
    placing, pointing = point.solved.placing, _pointing(run, point.solved)
    pointing_ps = pointing.likely_ps if pointing_ps is None else pointing_ps
    return Learned(
        run.instrument,
        Pool(point.shared, varied.variation, top, run.timeline.rows, timeline.count, placing, pointing_ps),
        used,
        point.solved.modulation,
        pointing,
        _drift(run, common, belief, varied.variation, wander, point),
        grid.refine @ belief.prior @ grid.refine.T,
        grid.centres_thz,
        np.array([np.interp(instrument.time_ps, grid.time_ps, envelope) for envelope in belief.envelopes]),
        found,
        contested,
    )


def _first_round(run: SampledRun, solved: Solved, wander: Wander) -> tuple[SampledRun, Point, Varied]:
    """About the shots' mean; or about the shape that they share, if they differ widely in its scale.

    A shape that was chosen to fit them would also fit a restless probe. So they must first be seen to scatter, unless
    their scales take turns.
    """
    delays, rows, count = solved.placing[:, DELAY], run.timeline.rows, run.timeline.count
    aligned = delayed(solved.modulation * run.instrument.trusted, -delays / run.grid.step_ps)
    run = replace(run, turns=not far_apart_in_turn(aligned, rows, count))
    point, varied = _roughly(run, solved, wander)
    if (scales := wide_scales(aligned)) is None:
        return run, point, varied
    wide = replace(run, turns=not far_apart_in_turn(scales[:, None], rows, count))
    if wide.turns and not _scatters(run, varied):
        return run, point, varied
    wide_point, widely = _roughly(wide, replace(solved, placing=np.column_stack([scales, delays])), wander)
    return (wide, wide_point, widely) if _scatters(wide, widely) else (run, point, varied)


def _roughly(run: SampledRun, solved: Solved, wander: Wander) -> tuple[Point, Varied]:
    point = run.first_point(solved)
    return point, learn_variation(replace(run.scatter(point, wander), rough=True), run.instrument.noise_level)


def _scatters(run: SampledRun, varied: Varied) -> bool:
    """Whether the shots vary in ways that the probe does not."""
    return varied.evidence > SIGNAL_EVIDENCE + EVIDENCE_PER_SHOT * len(run.sample)


def _pointing(run: SampledRun, solved: Solved) -> Pointing:
    """Only fast changes count, since any two things that drift, or that a chopper switches, seem related."""
    both = np.column_stack([shifts_ps(run.instrument.readout, solved.probe.T - 1), solved.placing[:, DELAY]])
    return Pointing.of(*split_by_speed(both, run.timeline.rows, run.timeline.count).fast.T)


def _varied(run: SampledRun, point: Point) -> tuple[Wander, Varied]:
    wander = run.wander(point.solved)
    return wander, learn_variation(run.scatter(point, wander), run.instrument.noise_level)


def _common(run: SampledRun, point: Point, varied: Varied, wander: Wander, *, wary: bool) -> tuple[Common, np.ndarray]:
    """And the shots' modes (S, N), about which it is linear."""
    model, x = run.solve(varied.variation, point.shared)
    equations = run.equations(model, x, varied.variation, point.samples)
    mismatch = mismatch_ways(run.instrument.readout, model.state(x).fields)
    return run.common(point, equations, wander, varied.slow, wary=wary, mismatch=mismatch), x


def _improved(run: SampledRun, point: Point, varied: Varied, wander: Wander) -> tuple[SampledRun, Point]:
    """At the likeliest envelopes and sizes, and with the sidebands of the shots' probe in place of the references'."""
    working_on("learning what the shots share")
    common, x = _common(run, point, varied, wander, wary=False)
    point = run.solved_at(*common.centre(common.likeliest()), varied.variation, x)
    if not run.timeline.may_drift:
        return run, point
    run = replace(run, instrument=run.instrument.lit_by(light_of(run.instrument, point.solved.probe.mean(axis=0))))
    return run, run.solved_at(point.samples, point.shared, varied.variation)


def _drift(run: SampledRun, common: Common, belief: Belief, variation: Variation, wander: Wander, at: Point) -> Drift:
    amounts, columns, weight = slice(common.times, None), common.directions.columns, run.weight
    offset = np.expm1(np.minimum(columns @ belief.mean[amounts], 1))
    jitter = run.sidebands(at).as_recorded(run.instrument.readout.modes)
    room = np.outer(offset, offset) + columns @ belief.covariance[amounts, amounts] @ columns.T
    room += variation.modes @ variation.modes.T - jitter @ jitter.T
    size = float(np.linalg.norm(unmixing(jitter * weight[:, None]) @ (offset * weight)))
    return Drift(offset, size, probe_modes(room, weight), belief.step_chance, wander)
