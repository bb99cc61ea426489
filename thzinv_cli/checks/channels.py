"""Each row must hold the same pulse in every channel."""

from collections.abc import Sequence

import numpy as np

from thzinv_cli.checks.glance import FEWEST_RECORDS, Change, Glance, locate_changes
from thzinv_cli.checks.tally import Tally
from thzinv_cli.findings import Caution, Wrong
from thzinv_cli.inference.consistency.lags import are_related, energies_of, find_lags
from thzinv_cli.inference.consistency.robust import changes, scatter
from thzinv_cli.sources.experiment import Experiment
from thzinv_cli.sources.stack import Stack, bursts

# Channels are expected to share their jitter of energy if it is so many times its noise.
CLEAR_JITTER = 4.0
IN_STEP = "All channels hold the same pulses, row by row."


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
    # If the first channel lags, its first records have no partner, and cannot show that.
    if lag.at + min(lag.state, 0) > FEWEST_RECORDS // 2:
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
