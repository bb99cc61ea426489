"""Learning one model of the whole run from a sample of its shots."""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.inference.instrument import Instrument, Shots
from thzinv_cli.inference.pooled_model import DELAY
from thzinv_cli.inference.priors.common import Belief, Common
from thzinv_cli.inference.priors.displaced import Displaced
from thzinv_cli.inference.priors.drift import SETTLED_CHANCE
from thzinv_cli.inference.priors.first_look import Solved, first_look
from thzinv_cli.inference.priors.grid import top_band
from thzinv_cli.inference.priors.lasting import Lasting
from thzinv_cli.inference.priors.likeness import matched
from thzinv_cli.inference.priors.pool import Pool, Variation, probe_modes
from thzinv_cli.inference.priors.rivals import with_a_hidden_pulse, with_the_level_of_no_tails
from thzinv_cli.inference.priors.rounds import Round, last_round
from thzinv_cli.inference.priors.sampled_run import Point, SampledRun
from thzinv_cli.inference.priors.speeds import split_by_speed
from thzinv_cli.inference.priors.stray_light import StrayLine, stray_line
from thzinv_cli.inference.priors.ways import weak_modes
from thzinv_cli.inference.priors.witness import Witness
from thzinv_cli.inference.probe.following import unmixing
from thzinv_cli.inference.probe.movement import shifts_ps
from thzinv_cli.inference.probe.pointing import Pointing
from thzinv_cli.inference.probe.timeline import Timeline
from thzinv_cli.inference.probe.unrest import unrest
from thzinv_cli.inference.probe.wander import Wander
from thzinv_cli.inference.scanned import ScanPulse
from thzinv_cli.progress import working_on


@dataclass(frozen=True)
class Drift:
    """How far the run's mean probe is from the references: by the `offset` (B,), or `size` times its jitter.

    `modes` (B, D) give a shot that is solved alone the room for that, and for any jitter that the references lack.
    `step_chance` is the probability of a change beyond the probe's `wander`. Most of its modes jitter `unrest` times
    as much as in the references.
    """

    offset: np.ndarray
    size: float
    modes: np.ndarray
    step_chance: float
    wander: Wander
    unrest: float


@dataclass(frozen=True)
class Learned:
    """The `pool`, learned from the shots that `used` marks, and the probe's `pointing` and `drift`.

    They hold for this `instrument`, which is lit by the shots' own probe. Those shots have the `modulation` (S, T),
    of which the part `own` (S, T) is no copy of the run's waveform.

    But for its tails, the run's waveform is a draw from `covariance`, which is on the pulse's times. It has `envelopes`
    (K, T) in the bands at `centres_thz`. If the bands were widened for a pulse without tails, its zero level would be
    `contested_level` away. The scan may have `witnessed` that level. A `stray_line` was taken for a field,
    and so was any light that is `displaced` although it may not drift; None if that was not tested.
    """

    instrument: Instrument
    pool: Pool
    used: np.ndarray
    modulation: np.ndarray
    own: np.ndarray
    pointing: Pointing
    drift: Drift
    covariance: np.ndarray
    centres_thz: np.ndarray
    envelopes: np.ndarray
    signal_found: bool
    contested_level: float
    witnessed: bool
    stray_line: StrayLine | None
    displaced: Displaced | None


def learn(
    instrument: Instrument,
    sample: Shots,
    timeline: Timeline,
    band_thz: float,
    *,
    seed: int,
    tails: bool,
    pointing_ps: float | None = None,
    scanned: ScanPulse | None = None,
    level_from_scan: bool = True,
) -> Learned:
    """The pulse is expected to have `tails`, or not. Without `pointing_ps` the pool takes what the run shows.

    The `scanned` pulse need not be the run's. If it is, it helps to find a signal, and may give the zero level.
    """
    top = top_band(band_thz, instrument.step_ps)
    size = float(np.sqrt(np.mean(np.var(instrument.raw(sample.ratio)[:, instrument.trusted], axis=1))))
    working_on("a first look at the sampled shots")
    look, with_the_others = first_look(instrument, sample, top, size)
    modes = np.hstack([instrument.readout.modes, weak_modes(instrument.readout, timeline.records)])
    sampled = SampledRun(instrument, sample, timeline, top, size, tails, modes, seed, scanned)
    used, last, found = last_round(sampled, look, with_the_others)
    run, grid, wander, varied = last.run, last.run.grid, last.wander, last.varied

    working_on("averaging over what the shots share")
    level_from = scanned if level_from_scan else None
    heard = _witness(last, level_from, tails=tails, seed=seed) if found else None
    # Where the probe may not drift the shots measure their own level, and the scan only helps to test that.
    witness = heard if timeline.may_drift else None
    common, x = last.common(wary=not found, witness=witness)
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
        point.own,
        pointing,
        _drift(run, common, belief, varied.variation, wander, point),
        grid.refine @ belief.prior @ grid.refine.T,
        grid.centres_thz,
        np.array([np.interp(instrument.time_ps, grid.time_ps, envelope) for envelope in belief.envelopes]),
        found,
        contested,
        witness is not None and len(witness.values) > 0,
        stray_line(last, common, wary=not found),
        Displaced.of(last, heard) if found and not timeline.may_drift else None,
    )


def _witness(last: Round, scanned: ScanPulse | None, *, tails: bool, seed: int) -> Witness:
    """It says nothing unless the scan saw the run's pulse, but always leaves room for a lasting field."""
    grid, time_ps, trusted = last.run.grid, last.run.instrument.time_ps, last.run.instrument.trusted
    waveform, rng = grid.inside @ last.point.samples, np.random.default_rng(seed)
    lasting = Lasting.of(waveform, grid, time_ps, trusted)
    match = scanned and matched(waveform, scanned, grid, time_ps, trusted, lasting=lasting.shape, tails=tails, rng=rng)
    return (Witness.of(match, grid, time_ps) if match else Witness.none(len(grid.time_ps))).blind_to(lasting)


def _pointing(run: SampledRun, solved: Solved) -> Pointing:
    """Only fast changes count, since any two things that drift, or that a chopper switches, seem related."""
    both = np.column_stack([shifts_ps(run.instrument.readout, solved.probe.T - 1), solved.placing[:, DELAY]])
    return Pointing.of(*split_by_speed(both, run.timeline.rows, run.timeline.count).fast.T)


def _drift(run: SampledRun, common: Common, belief: Belief, variation: Variation, wander: Wander, at: Point) -> Drift:
    amounts, columns, weight = slice(common.times, None), common.directions.columns, run.weight
    offset = np.expm1(np.minimum(columns @ belief.mean[amounts], 1))
    jitter = run.sidebands(at).as_recorded(run.instrument.readout.modes)
    room = np.outer(offset, offset) + columns @ belief.covariance[amounts, amounts] @ columns.T
    room += variation.modes @ variation.modes.T - jitter @ jitter.T
    size = float(np.linalg.norm(unmixing(jitter * weight[:, None]) @ (offset * weight)))
    return Drift(offset, size, probe_modes(room, weight), belief.step_chance, wander, unrest(run.excess(at.solved)))
