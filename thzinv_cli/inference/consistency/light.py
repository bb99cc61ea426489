"""Do two sets of records hold the same amount of light, over the same dark?"""

from dataclasses import dataclass

import numpy as np

# Apart from a factor and an offset, the two spectra usually differ by this share: by a pulse, or by a drift.
USUAL_DIFFERENCE = 0.05
# Those differences are smooth, so all the pixels together count as so many measurements.
INDEPENDENT = 12
REWEIGHTINGS = 12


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
