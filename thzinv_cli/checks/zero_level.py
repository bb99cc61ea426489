"""What the zero level rests on where the probe drifts: a change of its energy looks like a constant field."""

import numpy as np

from thzinv_cli.checks.tally import Tally
from thzinv_cli.findings import Caution
from thzinv_cli.inference.priors.learning import Learned

# A zero level that is in doubt by less than this share of the peak is not worth a word, unless the scan made it so.
NOTABLE_LEVEL = 0.01
# From this share on, the prior's choice of a quiet stretch is nearly all that fixes the level.
LOOSE_LEVEL = 0.1


def check_level(learned: Learned, trusted: np.ndarray, peak: float, *, tails: bool) -> Tally:
    """For references that were taken apart from the shots. The level is the mean over the `trusted` times."""
    if learned.contested_level > NOTABLE_LEVEL * peak:
        return Tally(findings=[_contested(learned.contested_level / peak)])
    if not (learned.signal_found and (learned.drift.wander.seen or learned.witnessed)):
        return Tally()
    doubt = float(np.linalg.norm(learned.pool.shared.waveform_errors[:, trusted].mean(axis=1)))
    if doubt <= NOTABLE_LEVEL * peak and not learned.witnessed:
        return Tally()
    return Tally(
        findings=[_loose(doubt / peak)] if doubt > LOOSE_LEVEL * peak else [],
        assumed=[_assumed(doubt / peak, tails=tails, witnessed=learned.witnessed)],
    )


def _loose(share: float) -> Caution:
    return Caution(
        f"The records hardly fix the waveform's zero level ({share:.0%} of the peak, 1 σ), so it rests on the prior "
        "and may lie outside the bands. Interleave references with the shots, or use a window in which the pulse "
        "dies away."
    )


def _contested(share: float) -> Caution:
    return Caution(
        "The waveform's zero level depends on whether the pulse has slow tails, which the probe's drift hides. "
        f"Without them it would move by {share:.0%} of the peak, which the bands only just reach. If the pulse has "
        "none, like a bunch's Coulomb field, set prior.tails to false. Interleaved references measure the level."
    )


def _assumed(share: float, *, tails: bool, witnessed: bool) -> str:
    shape = "tails like those of most pulses" if tails else "no slow tails"
    basis = (
        f"The shots hold the pulse that the delay scan saw, with no constant field besides, and it has {shape}. The "
        "waveform's zero level rests on where it dies away in the scan (prior.level_from_scan)."
        if witnessed
        else f"The pulse has {shape}. The probe wanders, so the waveform's zero level rests on that."
    )
    other = " For a bunch's Coulomb field, set prior.tails to false." * tails
    return (
        f"{basis} The bands allow it {share:.1%} of the peak (1 σ), an error that all shots and times share. "
        f"Interleaved references measure the level.{other}"
    )
