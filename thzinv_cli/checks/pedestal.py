"""Interleaved references leave no room for a drift, so whatever sets the shots' level apart is taken for a field."""

import numpy as np

from thzinv_cli.checks.glance import Glance
from thzinv_cli.checks.tally import Tally
from thzinv_cli.findings import Caution
from thzinv_cli.inference.consistency.light import pedestal
from thzinv_cli.sources.experiment import Experiment
from thzinv_cli.sources.stack import spread_rows

SAMPLED = 1000
CLAIM = "The shots are not brighter or dimmer than the interleaved references throughout the window."


def check_pedestal(experiment: Experiment, glance: Glance) -> Tally:
    """A pulse begins and ends. A longer exposure, or a pump's stray light, lifts the whole window."""
    records = []
    for stacks in ([getattr(each, name) for each in experiment.channels] for name in ("shots", "reference")):
        records.append(glance.at(stacks, spread_rows(len(stacks[0]), SAMPLED))[1])
    readout = glance.readout
    findings: list[str] = []
    for index, (channel, track, bins) in enumerate(zip(experiment.channels, readout.tracks, readout.bins, strict=True)):
        bright = bins.mean(track.probe.bright, np.ones_like(track.probe.counts)) > 0.5
        columns = np.flatnonzero(readout.channel == index)[bright]
        if level := pedestal(*(each[:, columns] for each in records)):
            findings.append(
                Caution(
                    f"{channel.shots.label} holds {abs(level):.1%} {'more' if level > 0 else 'less'} light than its "
                    "interleaved references from one end of the window to the other. That was taken for a steady "
                    f"field. If the exposure differs, set {channel.shots.key}.exposure to the ratio of the two; "
                    "probe.interleaved: false allows for any such step."
                )
            )
    return Tally.of(findings[:1], CLAIM)
