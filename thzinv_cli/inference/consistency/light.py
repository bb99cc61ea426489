"""Do two sets of records hold the same amount of light, over the same dark?"""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.inference.consistency.robust import scatter

# Apart from a factor and an offset, the two spectra usually differ by this share: by a pulse, or by a drift.
USUAL_DIFFERENCE = 0.05
# Those differences are smooth, so all the pixels together count as so many measurements.
INDEPENDENT = 12
REWEIGHTINGS = 12
# A pedestal shows by so many standard errors in each end of the window, which is this share of it. It takes so many
# records to know a standard error.
PEDESTAL_SIGMAS, END, FEWEST_RECORDS = 3.5, 0.2, 12
# Unlike the slow wings of a pulse it is flat: the lower end has at least this share of the higher.
FLAT = 0.6


@dataclass(frozen=True)
class Light:
    """records = `factor` · probe + `offset`, where the offset is known to `offset_std`.

    `sure_factor` is what three quarters of the bright pixels reach, on the side of 1 where they lie; or else 1.
    """

    factor: float
    sure_factor: float
    offset: float
    offset_std: float


def compare_light(counts: np.ndarray, probe: np.ndarray, noise: np.ndarray, bright: np.ndarray) -> Light:
    """Of typical `counts` against the `probe`'s, whose difference has this `noise`: each (P,), above the dark."""
    factor = max(float(np.ptp(np.quantile(counts, [0.05, 0.95])) / np.ptp(np.quantile(probe, [0.05, 0.95]))), 1e-3)
    design, fit = np.column_stack([probe, np.ones_like(probe)]), np.array([factor, np.median(counts - factor * probe)])
    sigma = np.hypot(USUAL_DIFFERENCE * factor * (probe - min(probe.min(), 0)), noise * max(factor, 1))
    for _ in range(REWEIGHTINGS):
        weight = 1 / (sigma**2 + (counts - design @ fit) ** 2)
        covariance = np.linalg.inv(design.T * weight @ design)
        fit = covariance @ (design.T @ (weight * counts))
    low, high = np.quantile((counts - fit[1])[bright] / probe[bright], [0.25, 0.75])
    offset_std = np.sqrt(covariance[1, 1] * len(probe) / INDEPENDENT)
    return Light(float(fit[0]), float(np.clip(1, low, high)), float(fit[1]), float(offset_std))


def pedestal(shots: np.ndarray, references: np.ndarray) -> float:
    """The share by which the ratios `shots` (n, B) exceed the `references` (m, B) all along the window; or else 0."""
    if min(len(shots), len(references)) < FEWEST_RECORDS:
        return 0.0
    end = max(int(END * shots.shape[1]), 1)
    excess, levels, errors = shots.mean(axis=0) - references.mean(axis=0), [], []
    for part in (slice(end), slice(None), slice(-end, None)):
        levels.append(np.median(excess[part]))
        errors.append(
            np.hypot(*(scatter(each[:, part].mean(axis=1)) / len(each) ** 0.5 for each in (shots, references)))
        )
    sigmas = np.sign(levels[1]) * np.divide(levels, errors)
    lower, higher = np.sort(np.abs([levels[0], levels[-1]]))
    return float(np.median(levels)) if sigmas.min() > PEDESTAL_SIGMAS and lower > FLAT * higher else 0.0
