"""Bounded samples of an experiment's records, as the early stages need them."""

import numpy as np

from thzinv_cli.config.settings import Probe as ProbeSettings
from thzinv_cli.errors import InputError
from thzinv_cli.inference.instrument import Readout
from thzinv_cli.optics.averaged import averaged_references
from thzinv_cli.optics.detector import Status
from thzinv_cli.optics.references import FEWEST_REFERENCES, References, UnusableReferences, measure_references
from thzinv_cli.sources.copies import originals
from thzinv_cli.sources.experiment import ChannelData, Experiment

NOISE_SHOTS = 200


def coupling(channel: ChannelData) -> complex:
    return complex(channel.gain * np.exp(1j * np.radians(channel.phase_deg)))


def _measured(channel: ChannelData, settings: ProbeSettings, records: np.ndarray) -> References:
    label = channel.reference.label
    if len(channel.reference) < FEWEST_REFERENCES and not settings.averaged:
        raise InputError(
            f"{label} has {len(channel.reference)} record(s). The noise and the probe's jitter are measured from "
            f"single THz-blocked shots: give at least {FEWEST_REFERENCES}, and better 200. If only averaged spectra "
            "were saved, set probe.averaged to true."
        )
    given = channel.wavelength_nm, np.where(channel.wanted, records, np.nan), channel.darks()
    try:
        if settings.averaged:
            shots = channel.shots.sample(NOISE_SHOTS)
            return averaged_references(*given, shots, noise=settings.noise, jitter=settings.jitter)
        return measure_references(*given)
    except UnusableReferences as error:
        raise InputError(
            f"{label} cannot serve as references: {error}. Point `reference` at unsaturated single shots of the "
            "probe with the THz blocked, and `dark` at frames without the probe. "
            "`use_nm` can leave out a saturated range."
        ) from error


def read_all_references(experiment: Experiment, settings: ProbeSettings, most: int | None = None) -> list[References]:
    records = [channel.reference.sample(most or settings.max_references) for channel in experiment.channels]
    # Records that are all alike get a message of their own.
    if (kept := originals(records)).sum() > 1 and not settings.averaged:
        records = [each[kept] for each in records]
    references = [
        _measured(channel, settings, each) for channel, each in zip(experiment.channels, records, strict=True)
    ]
    usable = np.all([each.screened.status == 0 for each in references], axis=0).sum()
    if usable < FEWEST_REFERENCES and not settings.averaged:
        raise InputError(
            f"Fewer than {FEWEST_REFERENCES} references of {experiment.channels[0].reference.label} are usable in "
            "every channel. Record more."
        )
    return references


def sample_shots(
    experiment: Experiment, readout: Readout, wanted: int, seed: int, among: range | None = None
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The rising rows of good shots `among` all or some, and each channel's records of them. None is a copy.

    The draw is random so that it cannot lock on to a pattern in the run.
    """
    among = among or range(experiment.shot_count)
    order = among.start + np.random.default_rng(seed).choice(
        len(among), min(len(among), max(8 * wanted, 2048)), replace=False
    )
    kept: list[list[np.ndarray]] = []
    status = np.empty(0, np.uint8)
    for start in range(0, len(order), wanted):
        rows = np.sort(order[start : start + wanted])
        records = [channel.shots.read(rows) for channel in experiment.channels]
        found = readout.observe(records).status
        kept.append([each[found == 0] for each in (rows, *records)])
        status = np.r_[status, found]
        if np.sum(status == 0) >= (wanted + 1) // 2:
            break
    if status.all():
        raise InputError(
            f"None of {len(status)} shots sampled from {experiment.channels[0].shots.label} can be used "
            f"({list_faults(count_faults(status))}). Check that `shots` names spectra taken like the references."
        )
    rows, *records = (np.concatenate(each)[:wanted] for each in zip(*kept, strict=True))
    order = np.argsort(rows)
    order = order[originals([each[order] for each in records])]
    return rows[order], [each[order] for each in records]


def count_faults(status: np.ndarray) -> dict[str, int]:
    """How many records have each status other than OK."""
    return {each.name.lower(): count for each in Status if each and (count := int(np.sum(status == each)))}


def list_faults(faults: dict[str, int]) -> str:
    return ", ".join(f"{count} {name.replace('_', '-')}" for name, count in faults.items())
