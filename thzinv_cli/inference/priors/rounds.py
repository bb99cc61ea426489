"""The rounds of learning, from a first look at the sample to a point near the run's waveform.

In turn: how the shots vary about that waveform, each shot's solution, and what the shots share.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from thzinv_cli.inference.pooled_model import DELAY, SCALE
from thzinv_cli.inference.priors.alignment import WIDE, align, placed_at, wide_scales
from thzinv_cli.inference.priors.common import Common
from thzinv_cli.inference.priors.detection import SIGNAL_EVIDENCE, shows_in_the_mean
from thzinv_cli.inference.priors.equations import Equations
from thzinv_cli.inference.priors.first_look import Look, Solved
from thzinv_cli.inference.priors.likeness import alike
from thzinv_cli.inference.priors.sampled_run import Point, SampledRun
from thzinv_cli.inference.priors.speeds import far_apart_in_turn
from thzinv_cli.inference.priors.variation import Varied, learn_variation
from thzinv_cli.inference.priors.ways import Way, mismatch_ways
from thzinv_cli.inference.priors.witness import Witness
from thzinv_cli.inference.probe.sidebands import light_of
from thzinv_cli.inference.probe.wander import Wander
from thzinv_cli.inference.pulse import delayed
from thzinv_cli.progress import working_on

# A signal in the shots' scatter takes so much more log evidence for each shot than one in their mean, because the flaws
# of the probe's modes gain a little from every one.
EVIDENCE_PER_SHOT = 1.0
# Shots are placed anew if their own parts are over this share of their size. That must bring them under it, which it
# does not if the shots are truly unlike.
MISPLACED = 0.15
# The rounds go on while the own parts are over the first share, and the delays' spread grows by the second factor.
SHED, SPREADING, MOST_FURTHER_ROUNDS = 0.05, 1.05, 4


@dataclass(frozen=True)
class Round:
    """How the shots of a `run` have `varied` about a `point`, and how its probe is seen to `wander`."""

    run: SampledRun
    point: Point
    wander: Wander
    varied: Varied

    @classmethod
    def first(cls, run: SampledRun, solved: Solved) -> "Round":
        """About the waveform that fits the shots as they were `solved` alone and placed."""
        point, wander = run.first_point(solved), run.timeline.wander()
        scatter = replace(run.scatter(point, wander), rough=True)
        return cls(run, point, wander, learn_variation(scatter, run.instrument.noise_level))

    @classmethod
    def about(cls, run: SampledRun, point: Point) -> "Round":
        wander = run.wander(point.solved)
        return cls(run, point, wander, learn_variation(run.scatter(point, wander), run.instrument.noise_level))

    @property
    def scatters(self) -> bool:
        """Whether the shots vary in ways that the probe does not."""
        return self.varied.evidence > SIGNAL_EVIDENCE + EVIDENCE_PER_SHOT * len(self.run.sample)

    @property
    def shows_a_signal(self) -> bool:
        return self.scatters or shows_in_the_mean(self.run, self.varied)

    @property
    def unshared(self) -> float:
        """The rms of the shots' own parts, over that of their waveforms."""
        own, whole = (each[:, self.run.instrument.trusted] for each in (self.point.own, self.point.solved.modulation))
        return float(np.linalg.norm(own) / (np.linalg.norm(whole) or np.inf))

    @property
    def has_the_scans_pulse(self) -> bool:
        instrument, scanned = self.run.instrument, self.run.scanned
        return bool(scanned and alike(self.point.shared.waveform, scanned, instrument.time_ps, instrument.trusted))

    @property
    def timing_ps(self) -> float:
        return float(self.point.solved.placing[:, DELAY].std())

    @property
    def hides_delays(self) -> bool:
        """Whether the shots' own parts hold more of their timing jitter than their delays do."""
        trusted = self.run.instrument.trusted
        slope = self.point.shared.pulse.at(np.zeros(1))[1][0, trusted]
        hidden, placed = self.point.own[:, trusted] @ slope, slope @ slope * self.point.solved.placing[:, DELAY]
        return bool(hidden.std() > placed.std())

    @property
    def is_off_in_size(self) -> bool:
        """Whether the scales' mean size is further from 1 than they scatter."""
        sizes = np.abs(self.point.solved.placing[:, SCALE])
        return bool(abs(sizes.mean() - 1) > sizes.std())

    def common(
        self, *, wary: bool, witness: Witness | None = None, further: Sequence[Way] = ()
    ) -> tuple[Common, np.ndarray]:
        """And the shots' modes (S, N), about which it is linear. The probe may also differ in some `further` ways."""
        equations, mismatch, x = self._linearised
        slow, ways = self.varied.slow, [*mismatch, *further]
        return self.run.common(self.point, equations, self.wander, slow, wary=wary, further=ways, witness=witness), x

    @cached_property
    def _linearised(self) -> tuple[Equations, list[Way], np.ndarray]:
        run, point, variation = self.run, self.point, self.varied.variation
        model, x = run.solve(variation, point.shared)
        mismatch = mismatch_ways(run.instrument.readout, model.state(x).fields)
        return run.equations(model, x, self.varied, point.samples), mismatch, x

    def evidence_for(self, way: Way, *, wary: bool, least: float, witness: Witness | None = None) -> float:
        """The log evidence that the probe also differs in this `way`, each model at its best envelopes.

        Under `least` it may be too high, as a second search could only lower it.
        """
        common = self.common(wary=wary, witness=witness, further=[way])[0]
        model, others = common.steps.stepping, [each is not way for each in common.directions.ways]
        without, best = model.only(parts=np.array([True] * common.pulse_parts + others)), model.best()
        gain = without.best(best.parameters).value - best.value
        return min(gain, without.best().value - best.value) if gain > least else gain

    def improved(self) -> "Round":
        """At the likeliest envelopes and sizes, and with the sidebands of the shots' probe, not the references'."""
        working_on("learning what the shots share")
        run, variation, (common, x) = self.run, self.varied.variation, self.common(wary=False)
        point = run.solved_at(*common.centre(common.likeliest()), variation, x)
        if not run.timeline.may_drift:
            return Round.about(run, point)
        lit = replace(run, instrument=run.instrument.lit_by(light_of(run.instrument, point.solved.probe.mean(axis=0))))
        return Round.about(lit, lit.solved_at(point.samples, point.shared, variation))

    def without_field(self) -> "Round":
        return Round.about(self.run, self.run.without_field())


def last_round(run: SampledRun, usual: Look, with_the_others: Look | None) -> tuple[np.ndarray, Round, bool]:
    """The shots (S,) that it is learned from, the round, and whether they hold a signal.

    A source that is slower than the probe leaves the usual shot empty, and all or most of its pulses are then among the
    others. Those are learned from too if they turn out to be copies of one waveform. A probe that now and then hops
    gives such copies too, so without any signal in the usual shots that waveform must be the scan's.
    """
    last, found = _placed_well(run[usual.used], usual.solved)
    if with_the_others and (last.point.solved.placing[:, SCALE].std() > WIDE if found else run.scanned):
        whole, seen = _placed_well(run[with_the_others.used], with_the_others.solved)
        if seen and whole.unshared < MISPLACED and (found or whole.has_the_scans_pulse):
            return with_the_others.used, whole, True
    return usual.used, last, found


def _placed_well(run: SampledRun, solved: Solved) -> tuple[Round, bool]:
    """The last round from the first look's `solved` shots; and whether they hold a signal.

    That look may be too noisy to place them. Their own parts then do it, and show where to begin again.
    """
    last, found = _rounds(_begun(run, solved, solved.modulation))
    if not (found and last.unshared > MISPLACED):
        return last, found
    waveforms = last.point.solved.modulation * run.instrument.trusted
    if not (steps := align(waveforms)).any() and wide_scales(waveforms) is None:
        return last, found
    placing = placed_at(waveforms, steps, run.instrument.step_ps)
    anew, found = _rounds(_begun(run, replace(solved, placing=placing), waveforms))
    return (anew if found and anew.unshared < MISPLACED else last), True


def _rounds(first: Round) -> tuple[Round, bool]:
    """The first look is a rough point to linearise about, and rougher still if the shots had to be aligned.

    Its slope can be so wrong that own parts take the timing jitter. What a delay does to second order would then pass
    for more of them, so a third round is needed. Another case is a waveform of the wrong size. All shots then lie to
    one side of the scale's prior, and what follows the scale cannot be told from the waveform.
    """
    if first.point.solved.placing[:, DELAY].any():
        return _settled(first.improved()), True
    if not first.shows_a_signal:
        return first.without_field(), False
    second = first.improved()
    # In two channels that roughness can itself pass for a scatter, which is gone by now.
    if first.scatters and not second.shows_a_signal:
        return second.without_field(), False
    began_wide = first.point.solved.placing[:, SCALE].std() > 0
    if began_wide and second.unshared > SHED:
        return _settled(second), True
    return (second.improved() if second.hides_delays or second.is_off_in_size else second), True


def _settled(earlier: Round) -> Round:
    """At least one more round. In a pulse of many cycles, each brings further shots to the cycle that is theirs."""
    for _ in range(MOST_FURTHER_ROUNDS):
        last = earlier.improved()
        if last.unshared < SHED or last.timing_ps < SPREADING * earlier.timing_ps:
            break
        earlier = last
    return last


def _begun(run: SampledRun, solved: Solved, waveforms: np.ndarray) -> Round:
    """About the shots' mean; or about the shape that their `waveforms` share, if they differ widely in its scale.

    A shape that was chosen to fit them would also fit a restless probe. So they must first be seen to scatter, unless
    their scales take turns.
    """
    working_on("learning how the shots vary")
    delays, rows, count = solved.placing[:, DELAY], run.timeline.rows, run.timeline.count
    aligned = delayed(waveforms * run.instrument.trusted, -delays / run.instrument.step_ps)
    run = replace(run, reach_ps=np.abs(delays).max())
    plain = cache(partial(Round.first, replace(run, turns=not far_apart_in_turn(aligned, rows, count)), solved))
    if (scales := wide_scales(aligned)) is None:
        return plain()
    in_turn = far_apart_in_turn(scales[:, None], rows, count)
    if not (in_turn or plain().scatters):
        return plain()
    wide = Round.first(replace(run, turns=not in_turn), replace(solved, placing=np.column_stack([scales, delays])))
    return wide if wide.scatters else plain()
