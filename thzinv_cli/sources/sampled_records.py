"""Bounded samples of an experiment's records, as the early stages need them."""

from dataclasses import replace

import numpy as np

from thzinv_cli.errors import InputError
from thzinv_cli.optics.detector import Status
from thzinv_cli.optics.probe import Probe
from thzinv_cli.optics.references import FEWEST_REFERENCES, References, UnusableReferences, measure_references
from thzinv_cli.sources.experiment import ChannelData, Stack

MOST_DARKS = 300


def spread_rows(count: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def _read(stack: Stack, most: int) -> np.ndarray:
    return stack.read(spread_rows(len(stack), most))


def coupling(channel: ChannelData) -> complex:
    return complex(channel.gain * np.exp(1j * np.radians(channel.phase_deg)))


def read_references(channel: ChannelData, most: int) -> References:
    label = channel.reference.label
    if len(channel.reference) < FEWEST_REFERENCES:
        raise InputError(
            f"{label} has {len(channel.reference)} record(s). The noise and the probe's jitter are measured from "
            f"single THz-blocked shots: give at least {FEWEST_REFERENCES}, and better 200."
        )
    darks = None if channel.dark is None else _read(channel.dark, MOST_DARKS)
    try:
        return measure_references(channel.wavelength_nm, _read(channel.reference, most), darks)
    except UnusableReferences as error:
        raise InputError(
            f"{label} cannot serve as references: {error}. Point `reference` at unsaturated single shots of the "
            "probe with the THz blocked, and `dark` at frames without the probe."
        ) from error


def mean_probe(references: References) -> Probe:
    return replace(references.probe, counts=references.screened.counts[references.screened.status == 0].mean(axis=0))


def count_faults(status: np.ndarray) -> dict[str, int]:
    """How many records have each status other than OK."""
    return {each.name.lower(): count for each in Status if each and (count := int(np.sum(status == each)))}


def list_faults(faults: dict[str, int]) -> str:
    return ", ".join(f"{count} {name.replace('_', '-')}" for name, count in faults.items())
