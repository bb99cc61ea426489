"""Priors for a field that only one shot has: a burst, and what a real pulse brings along with it."""

from collections.abc import Sequence

import numpy as np

# A burst is so many correlation lengths wide, and has so many shapes.
WIDTH, RANK = 2.5, 8
# The usual size, against the burst's, of faster detail and of a longer ringing. Each slower octave has this share over
# its length, as the tails of a flat spectrum do.
DETAIL, RINGING, TAILS = 0.2, 0.1, 0.5
SLOWER = (2, 4, 8, 16)
# Those sizes are multiplied by one of these factors, whose logarithms are normal with this spread.
FACTORS, SPREAD = np.geomspace(0.03, 5, 12), 1.0
# Directions under this share of an addition's strongest are left out.
WEAKEST = 0.003


def burst(time_ps: np.ndarray, centre: float, length: float, width: float = WIDTH, rank: int = RANK) -> np.ndarray:
    """The leading (T, rank) of a squared-exponential process under a Gaussian `width` lengths wide.

    Its eigenfunctions are Hermite functions (Mehler's formula).
    """
    a, b = 1 / (2 * (width * length) ** 2), 1 / (2 * length**2)
    c = np.sqrt(a * a + 2 * a * b)
    ratio, x = b / (a + b + c), np.sqrt(2 * c) * (time_ps - centre)
    columns = [np.zeros_like(x), np.sqrt(2 * c / (a + b + c)) * np.exp(-np.minimum(x**2 / 2, 200))]
    for order in range(1, rank):
        columns.append(np.sqrt(2 * ratio / order) * x * columns[-1] - ratio * np.sqrt(1 - 1 / order) * columns[-2])
    return np.stack(columns[1:], axis=1)


def pulse_parts(time_ps: np.ndarray, centre: float, length: float) -> list[np.ndarray]:
    """Roots (T, ·) for the burst that a test picked, and then for the detail, ringing and tails that may go with it.

    It was picked for fitting these very data, so it is made wider and faster than the test found it.
    """
    parts = [burst(time_ps, centre, 0.8 * length, 1.6 * WIDTH, 2 * RANK)]
    if length > 3 * (time_ps[1] - time_ps[0]):
        parts.append(DETAIL * burst(time_ps, centre, 0.4 * length, 2 * WIDTH, 2 * RANK))
    parts.append(RINGING * burst(time_ps, centre, 0.8 * length, 4 * WIDTH, 5 * RANK))
    return [*parts, np.hstack([TAILS / by * burst(time_ps, centre, by * length) for by in SLOWER])]


def sized(parts: Sequence[np.ndarray], by_field: np.ndarray, known: np.ndarray, data: np.ndarray) -> np.ndarray:
    """One root (T, K): the first of the `parts` as it is, and each other at its posterior variance given those before.

    So a part that the shot excludes adds no noise, and one that it cannot see keeps its room. The noise-weighted `data`
    (B,) follow a field through `by_field` (B, T), and other standard normal unknowns through `known` (B, N).
    """
    seen = np.column_stack([known, by_field @ np.hstack(parts), data])
    gram, sizes = _beside(seen.T @ seen, known.shape[1] + parts[0].shape[1], 1.0), [1.0]
    for part in parts[1:]:
        count = part.shape[1]
        variance = _mean_variance(gram[:count, :count], gram[:count, -1])
        gram = _beside(gram, count, variance)
        sizes.append(np.sqrt(variance))
    root = np.hstack([size * part for size, part in zip(sizes, parts, strict=True)])
    powers, directions = np.linalg.eigh(root.T @ root)
    return root @ directions[:, powers > WEAKEST**2 * powers[-1]][:, ::-1]


def _beside(gram: np.ndarray, count: int, variance: float) -> np.ndarray:
    """The products of the other columns, once the first `count` add to the noise with amounts of this `variance`."""
    first, across = gram[:count, :count], gram[:count, count:]
    return gram[count:, count:] - across.T @ np.linalg.solve(first + np.eye(count) / variance, across)


def _mean_variance(precision: np.ndarray, gradient: np.ndarray) -> float:
    """Of some amounts, over the `FACTORS`, from their normal equations."""
    strengths, directions = np.linalg.eigh(precision)
    variances = FACTORS[:, None] ** 2
    odds = variances * np.maximum(strengths, 0)
    gains = (variances / (1 + odds)) @ (gradient @ directions) ** 2 - np.log1p(odds).sum(axis=1)
    log_chances = (gains - (np.log(FACTORS) / SPREAD) ** 2) / 2
    return float(np.average(FACTORS**2, weights=np.exp(log_chances - log_chances.max())))
