"""Shots, references and the scan must have been recorded alike: one exposure, one number of pulses, one dark."""

from collections.abc import Iterator, Sequence

import numpy as np

from thzinv_cli.checks.edges import refuse_edges
from thzinv_cli.checks.tally import Tally
from thzinv_cli.errors import InputError
from thzinv_cli.findings import Caution
from thzinv_cli.inference.consistency.light import Light, compare_light
from thzinv_cli.optics.probe import running_mean
from thzinv_cli.optics.references import References, typical_record
from thzinv_cli.sources.experiment import ChannelData, Experiment
from thzinv_cli.sources.stack import Stack

SAMPLED = 64
# Beyond the first factor between two sets of records, the probe has drifted further than a laser should. Beyond the
# second no drift and no pulse can be the cause, and a fit would only waste its time.
DOUBTFUL_FACTOR, IMPOSSIBLE_FACTOR = 1.18, 1.45
# An offset counts from so many standard deviations, and from this share of the probe's peak.
OFFSET_SIGMAS, SMALLEST_OFFSET = 5.0, 0.002
# It is refused from this share of the probe's peak, or if it is a whole number of darks to within the second.
LARGEST_OFFSET, WHOLE_DARK = 0.05, 0.25


def check_exposure(experiment: Experiment, references: Sequence[References]) -> Tally:
    """Raises where no fit could make sense of the records."""
    findings: list[str] = []
    for index, (channel, measured) in enumerate(zip(experiment.channels, references, strict=True)):
        _refuse_light_below_dark(channel, measured)
        stacks = [channel.shots]
        if index in experiment.scanned and experiment.scan_reference(index) is None:
            stacks.append(experiment.scan(index).stack)
        typical = [typical_record(stack.sample(SAMPLED)) - measured.dark for stack in stacks]
        for stack, counts in zip(stacks, typical, strict=True):
            if light := _light_of(counts, min(len(stack), SAMPLED), measured):
                findings += _judge(light, stack, channel.reference, measured)
        refuse_edges(typical[0], channel, measured, experiment.keys[index])
    return Tally.of(findings, "The shots, the references and any scan have the same exposure and the same dark level.")


def _refuse_light_below_dark(channel: ChannelData, references: References) -> None:
    probe, dark = references.probe, float(np.median(references.dark))
    lowest = running_mean(probe.counts[probe.sound], 8).min()
    if lowest < -max(0.5 * dark, SMALLEST_OFFSET * probe.counts.max(), np.sqrt(references.noise.read_variance)):
        raise InputError(
            f"Where the probe is dim, {channel.reference.label} lies {-lowest:.4g} counts below its dark of "
            f"{dark:.4g}. If the dark was subtracted already, set {channel.reference.key}.dark_subtracted to true, and "
            "the same for any other spectra that were treated so. Otherwise check that `dark` is from this exposure."
        )


def _light_of(counts: np.ndarray, records: int, references: References) -> Light | None:
    """Of the typical `counts` of so many `records`. None if they hold no spectrum, which their screening will say."""
    probe = references.probe
    used = probe.sound & np.isfinite(counts)
    noise = np.sqrt(references.noise.variance(probe.counts) * (1 / records + 1 / len(references.screened.counts)))
    if used.sum() < probe.sound.sum() / 2 or not np.ptp(np.quantile(counts[used], [0.05, 0.95])) > 10 * noise.min():
        return None
    return compare_light(counts[used], probe.counts[used], noise[used], (probe.bright & probe.lit)[used])


def _judge(light: Light, stack: Stack, reference: Stack, references: References) -> Iterator[str]:
    dark, peak = float(np.median(references.dark)), references.probe.counts.max()
    apart = max(light.sure_factor, 1 / max(light.sure_factor, 1e-9))
    if apart > DOUBTFUL_FACTOR:
        more, less = (stack, reference) if light.factor > 1 else (reference, stack)
        factor = max(light.factor, 1 / light.factor)
        found = f"{more.label} holds {factor:.3g} times the light of {less.label}."
        summed = f"If each record is a sum of {factor:.0f} frames, set {more.key}.summed to that number."
        exposed = f"If its exposure was longer, set {more.key}.exposure to the ratio of the two."
        if apart > IMPOSSIBLE_FACTOR:
            darks = light.offset / (light.factor - 1) / dark if dark > 0 else 0
            raise InputError(f"{found} {summed if darks > 0.5 else exposed} Otherwise record both alike.")
        yield Caution(f"{found} That was taken for a drift of the probe. {exposed}")
    elif abs(light.offset) > max(OFFSET_SIGMAS * light.offset_std, SMALLEST_OFFSET * peak):
        lower, higher = (stack, reference) if light.offset < 0 else (reference, stack)
        found = f"{lower.label} lies {abs(light.offset):.4g} counts below {higher.label} at every colour."
        if abs(abs(light.offset) - dark) < WHOLE_DARK * dark:
            raise InputError(
                f"{found} That is the dark level, so it seems to have been subtracted from those alone. "
                f"Set {lower.key}.dark_subtracted to true."
            )
        mend = (
            "The dark level or the stray light has changed, which distorts the ends of the window. Record both alike."
        )
        if abs(light.offset) > LARGEST_OFFSET * peak:
            raise InputError(f"{found} {mend} If a dark was subtracted from those alone, see `dark_subtracted`.")
        yield Caution(f"{found} {mend}")
