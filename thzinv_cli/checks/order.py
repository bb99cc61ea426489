"""Each record must be what the config takes it for: a shot or a reference, and of the same pulse in every channel."""

from collections.abc import Sequence

import numpy as np

from thzinv_cli.checks.glance import Change, Glance, locate_changes
from thzinv_cli.checks.tally import Tally
from thzinv_cli.findings import Caution, Wrong
from thzinv_cli.inference.consistency.lags import are_related, energies_of, find_lags
from thzinv_cli.inference.consistency.robust import changes, scatter
from thzinv_cli.inference.consistency.roles import are_swapped, find_slips
from thzinv_cli.sources.experiment import Experiment
from thzinv_cli.sources.stack import BURST_RECORDS, Stack, bursts

FEWEST_RECORDS = 12
LONGEST_PATTERN = 64
# Channels are expected to share their jitter of energy if it is so many times its noise.
CLEAR_JITTER = 4.0
ROLES = "The shots hold the THz pulse, and the references do not."
IN_STEP = "All channels hold the same pulses, row by row."


def check_roles(experiment: Experiment, glance: Glance) -> Tally:
    shots, references = ([getattr(each, name) for each in experiment.channels] for name in ("shots", "reference"))
    records = [glance.in_noise(glance.at(stacks, bursts(len(stacks[0])))[1]) for stacks in (shots, references)]
    if min(map(len, records)) < FEWEST_RECORDS:
        return Tally(assumed=[f"{ROLES} There are too few records to test that."])
    slips = _check_pattern(shots, references, glance)
    if slips.findings:
        return slips
    if are_swapped(*records):
        mend = "Swap their patterns" if slips.checked else f"Swap {shots[0].key} and {references[0].key}"
        found = Wrong(
            f"The shots and the references seem to be swapped: it is {references[0].key} ({references[0].label}) that "
            f"jitters like a THz pulse, and {shots[0].key} that does not. {mend}."
        )
        return Tally([found])
    return slips + Tally(checked=["The references do not jitter like a THz pulse, as they would if swapped."])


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


def check_channels(experiment: Experiment, glance: Glance) -> Tally:
    if len(experiment.channels) == 1:
        return Tally()
    tallies = [
        _check_lag([getattr(each, name) for each in experiment.channels], other, glance)
        for name in ("shots", "reference")
        for other in range(1, len(experiment.channels))
    ]
    whole = sum(tallies, Tally())
    return (
        Tally(assumed=whole.assumed[:1]) if whole.assumed and not whole.findings else Tally.of(whole.findings, IN_STEP)
    )


def _check_lag(stacks: Sequence[Stack], other: int, glance: Glance) -> Tally:
    first, second, readout = stacks[0], stacks[other], glance.readout
    # The brighter half of the bins, which have little noise.
    own = [np.flatnonzero(readout.channel == index) for index in (0, other)]
    own = [bins[np.argsort(readout.reference_variance[bins])[: len(bins) // 2 + 1]] for bins in own]

    def energies(asked: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        rows, ratio = glance.at(stacks, asked)
        return rows, [energies_of(ratio[:, bins]) for bins in own] if len(rows) >= FEWEST_RECORDS else []

    def lags_of(asked: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        rows, found = energies(asked)
        return rows, find_lags(rows, *found) if found else None

    if (lags := locate_changes(len(first), lags_of)) is not None:
        return Tally([_lagging(lags[0], first, second)] if lags else [])
    rows, found = energies(bursts(len(first)))
    noises = [np.sqrt(np.median(readout.reference_variance[bins]) / len(bins)) for bins in own]
    if len(rows) < 3 * FEWEST_RECORDS or any(
        scatter(changes(energy)) < CLEAR_JITTER * noise for energy, noise in zip(found, noises, strict=True)
    ):
        return Tally(assumed=[f"{IN_STEP} The probe jitters too little, or there are too few records, to test that."])
    if are_related(*found):
        return Tally(assumed=[f"{IN_STEP} Their energies move together, but too loosely to test that throughout."])
    unrelated = Caution(
        f"{first.label} and {second.label} do not share the probe's jitter of energy, so they seem to hold different "
        "pulses. Check that both are from the same run, and start with the same pulse."
    )
    return Tally([unrelated])


def _lagging(lag: Change, first: Stack, second: Stack) -> Wrong:
    (late, early), size = (second, first) if lag.state > 0 else (first, second), abs(lag.state)
    found = f"{late.label} lags {early.label} by {size} record(s)"
    if lag.at > FEWEST_RECORDS // 2:
        return Wrong(
            f"From about record {lag.at} on, {found}, so one camera missed a pulse there. Analyse the parts before "
            "and after it apart, each with `frames: [first, last]` in every channel."
        )
    ends = [stack.frame_numbers(np.array(rows)).tolist() for stack, rows in _in_step(late, early, size)]
    return Wrong(
        f"{found}: the probe's jitter matches only with that shift. Set {late.key}.frames to {ends[0]} and "
        f"{early.key}.frames to {ends[1]}."
    )


def _in_step(late: Stack, early: Stack, size: int) -> list[tuple[Stack, list[int]]]:
    """The first and last rows of each that hold the same pulses."""
    return [(late, [size, len(late) - 1]), (early, [0, len(early) - 1 - size])]
