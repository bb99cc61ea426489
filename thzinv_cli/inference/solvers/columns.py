"""Solver results as the datasets of reconstruction.h5."""

from collections.abc import Sequence

import numpy as np

from thzinv_cli.inference.bands.spectral import spectral_bands
from thzinv_cli.inference.bands.spread import Outputs, Spread, field_band
from thzinv_cli.inference.instrument import Instrument
from thzinv_cli.inference.solvers.sampling import Draws

Columns = dict[str, np.ndarray]
"""Datasets by their path, with a row for each shot."""


def band_columns(name: str, band: Sequence[np.ndarray]) -> Columns:
    return dict(zip((name, f"{name}_lower", f"{name}_upper"), band, strict=True))


def scale_columns(scale: np.ndarray) -> Columns:
    return dict(zip(("k", "k_std", "k_lower", "k_upper"), scale.T, strict=True))


def gaussian_columns(
    modulation: np.ndarray,
    spectrum: np.ndarray,
    spread: Spread,
    scale: np.ndarray,
    level: float,
    store: tuple[str, ...] = ("field", "spectrum"),
) -> Columns:
    """Waveforms (S, T) and their spectra (S, F), with the bands of their whole `spread`."""
    std = np.sqrt(spread.variance)
    columns = {"modulation": modulation, "modulation_std": std} | scale_columns(scale)
    if "field" in store:
        columns |= band_columns("field", field_band(modulation, std, scale, level))
    if "spectrum" in store:
        amplitude, phase = spectral_bands(spectrum, spread, level)
        columns |= band_columns("spectrum/amplitude", amplitude) | band_columns("spectrum/phase", phase)
    return columns


def bandless_columns(outputs: Outputs, modulation: np.ndarray, k: float) -> Columns:
    """For methods without a posterior: NaN wherever a band would be."""
    spectrum = outputs.spectrum(modulation)
    columns = {"modulation": modulation, "modulation_std": np.full_like(modulation, np.nan)}
    for name, values in (
        ("field", modulation / k),
        ("spectrum/amplitude", np.abs(spectrum)),
        ("spectrum/phase", np.angle(spectrum)),
    ):
        columns |= band_columns(name, (values, np.full_like(values, np.nan), np.full_like(values, np.nan)))
    return columns | scale_columns(np.tile([k, np.nan, np.nan, np.nan], (len(modulation), 1)))


def sampled_columns(outputs: Outputs, draws: Draws, level: float) -> Columns:
    """One row, with the quantiles of the draws as its bands."""
    modulation, k = draws.modulation.reshape(-1, draws.modulation.shape[-1]), draws.k.ravel()
    tails, mean = [0.5 - level / 2, 0.5 + level / 2], modulation.mean(axis=0)
    spectra, centre = outputs.spectrum(modulation), outputs.spectrum(mean)
    lower, upper = np.quantile(np.abs(spectra), tails, axis=0)
    turns = np.quantile(np.angle(spectra * centre.conj()), tails, axis=0)
    # As for the Laplace bands: the phase is unknown where draws beyond the band's tail point the opposite way.
    known = np.quantile((spectra * centre.conj()).real, tails[0], axis=0) > 0
    phase = np.angle(centre)
    columns = {"modulation": mean, "modulation_std": modulation.std(axis=0)}
    columns |= scale_columns(np.r_[k.mean(), k.std(), np.quantile(k, tails)])
    columns |= band_columns("field", (mean / k.mean(), *np.quantile(modulation / k[:, None], tails, axis=0)))
    columns |= band_columns("spectrum/amplitude", (np.abs(centre), known * np.minimum(lower, np.abs(centre)), upper))
    columns |= band_columns("spectrum/phase", (phase, *(phase + np.where(known, turns, [[-np.pi], [np.pi]]))))
    columns |= {"mala/acceptance": np.array(draws.acceptance), "mala/rhat": np.array(draws.rhat)}
    return {name: values[None] for name, values in (columns | {"mala/ess": np.array(draws.ess)}).items()}


def peak_columns(instrument: Instrument, modulation: np.ndarray, usual: np.ndarray) -> Columns:
    """The signed `peak` in the trusted window and its `arrival` time, between samples.

    A bipolar pulse would hop between its lobes, so the `usual` waveform's polarity wins unless it is much weaker.
    """
    trusted = np.flatnonzero(instrument.trusted[1:-1]) + 1
    inside, rows = modulation[:, trusted[0] : trusted[-1] + 1], np.arange(len(modulation))
    if inside.shape[1] > len(trusted):
        inside = modulation[:, trusted]
    highest, lowest = trusted[inside.argmax(axis=1)], trusted[inside.argmin(axis=1)]
    high, low = modulation[rows, highest], -modulation[rows, lowest]
    rises = high > 0.6 * low if usual[trusted].max() >= -usual[trusted].min() else ~(low > 0.6 * high)
    top, sign = np.where(rises, highest, lowest), np.where(rises, 1, -1).astype(modulation.dtype)
    before, at, after = (modulation[rows, top + offset] * sign for offset in (-1, 0, 1))
    shift = np.clip((after - before) / np.maximum(2 * (2 * at - before - after), 1e-12), -0.5, 0.5)
    return {
        "peak": sign * (at + shift * (after - before) / 4),
        "arrival": instrument.time_ps[top] + shift * instrument.step_ps,
    }
