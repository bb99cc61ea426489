"""Each record must be what the config takes it for: a shot or a reference."""

from collections.abc import Sequence

import numpy as np

from thzinv_cli.checks.glance import FEWEST_RECORDS, Change, Glance, locate_changes
from thzinv_cli.checks.tally import Tally
from thzinv_cli.findings import Caution, Wrong
from thzinv_cli.inference.consistency.roles import are_swapped, find_slips, further_pulse_jitter
from thzinv_cli.inference.instrument import Instrument
from thzinv_cli.inference.priors.likeness import Likeness
from thzinv_cli.inference.scanned import ScanPulse
from thzinv_cli.optics.probe import span
from thzinv_cli.sources.experiment import Experiment
from thzinv_cli.sources.stack import BURST_RECORDS, Stack, bursts

LONGEST_PATTERN = 64
# One set is seen to jitter more like the pulse than the other from so many standard errors. Where neither does,
# chance reaches that in under 1 % of runs.
SIGMAS = 2.5
# A swap also distorts the pulse, so its likeness to the scan's may lack this share of its rms.
TURNED_SHARE = 0.4
ROLES = "The shots hold the THz pulse, and the references do not."
CONFIRMED = "It is the shots that jitter like a THz pulse, so they have not been swapped with the references."


def check_roles(experiment: Experiment, glance: Glance) -> Tally:
    shots, references = ([getattr(each, name) for each in experiment.channels] for name in ("shots", "reference"))
    records = [glance.in_noise(glance.at(stacks, bursts(len(stacks[0])))[1]) for stacks in (shots, references)]
    if min(map(len, records)) < FEWEST_RECORDS:
        return Tally(assumed=[f"{ROLES} There are too few records to test that."])
    slips = _check_pattern(shots, references, glance)
    if slips.findings:
        return slips
    lit, blocked = shots[0], references[0]
    if are_swapped(*records):
        mend = "Swap their patterns" if slips.checked else f"Swap {lit.key} and {blocked.key}"
        found = Wrong(
            f"The shots and the references seem to be swapped: it is {blocked.key} ({blocked.label}) that "
            f"jitters like a THz pulse, and {lit.key} that does not. {mend}."
        )
        return Tally([found])
    if further_pulse_jitter(*records) > SIGMAS or are_swapped(*records[::-1]):
        return slips + Tally(checked=[CONFIRMED])
    if further_pulse_jitter(*records[::-1]) > SIGMAS:
        doubt = Caution(
            f"The shots and the references may be swapped, which would turn the field upside down: {blocked.key} "
            f"({blocked.label}) jitters a little more like a THz pulse than {lit.key} does. Check which of them was "
            "taken with the THz pulse blocked."
        )
        return slips + Tally([doubt])
    return slips + Tally(assumed=[f"{ROLES} The pulse is too weak or too steady to show that in its jitter."])


def check_polarity(waveforms: np.ndarray, scanned: ScanPulse, instrument: Instrument, records: Tally) -> Tally:
    """A swap that the jitter of the `records` does not show still turns the `waveforms` (S, T) against the scan's.

    Shots that differ by more than their mean have no one polarity.
    """
    lit = span(instrument.trusted)
    mean = waveforms[:, lit].mean(axis=0)
    if CONFIRMED in records.checked or not mean.std() > np.std(waveforms[:, lit] - mean):
        return Tally()
    like = Likeness.of(scanned, mean, instrument.time_ps[lit])
    if not (like.scale < 0 and like.share < TURNED_SHARE):
        return Tally()
    caution = Caution(
        "The shots' pulse is the delay scan's upside down. Unless its polarity was reversed between the two, the "
        "shots and the references are swapped: check which of them was taken with the THz pulse blocked."
    )
    return Tally([caution])


def _check_pattern(shots: Sequence[Stack], references: Sequence[Stack], glance: Glance) -> Tally:
    """Where shots and references take turns in one stack, a lost frame makes each later one the other's."""
    lit, blocked = shots[0], references[0]
    if lit.label != blocked.label or not 1 < lit.period == blocked.period <= LONGEST_PATTERN:
        return Tally()
    frames = [stack.frame_numbers(np.arange(len(stack))) for stack in (lit, blocked)]
    role = np.full(lit.frames.count + lit.period, np.nan, np.float32)
    role[frames[0]], role[frames[1]] = 1, 0

    def shifts_of(asked: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        found, ratios = [], []
        for stacks, numbers in zip((shots, references), frames, strict=True):
            rows, ratio = glance.at(stacks, np.flatnonzero(np.isin(numbers, asked)))
            found.append(numbers[rows])
            ratios.append(ratio)
        order = np.argsort(np.concatenate(found))
        numbers, records = np.concatenate(found)[order], glance.in_noise(np.vstack(ratios)[order])
        if min(map(len, found)) < FEWEST_RECORDS:
            return numbers, None
        return numbers, find_slips(records, role[numbers[:, None] + np.arange(lit.period)])

    slips = locate_changes(lit.frames.count, shifts_of, max(BURST_RECORDS, 2 * lit.period))
    claim = "Shots and references keep to their pattern through the whole run."
    if slips is None:
        return Tally(assumed=[f"{claim} The pulse is too weak to show that frame by frame."])
    return Tally.of([_slipped(slips, lit, blocked)] if slips else [], claim)


def _slipped(slips: list[Change], shots: Stack, references: Stack) -> Wrong:
    lost = np.diff([0, *(slip.state for slip in slips)]) % shots.period
    dropped = sorted([*shots.dropped, *np.repeat([slip.at for slip in slips], lost).tolist()])
    again = f" It slips again at {', '.join(str(slip.at) for slip in slips[1:])}." * (len(slips) > 1)
    return Wrong(
        f"From frame {slips[0].at} of {shots.label} on, shots and references have changed places, so a frame was "
        f"dropped just before it.{again} To go on, set both {shots.key}.dropped and {references.key}.dropped to "
        f"{dropped}."
    )
