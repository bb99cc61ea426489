"""Correlated errors as rows (K, T). Each row is independent and one standard deviation in size."""

import numpy as np

# Directions with less than this share of the total variance are dropped.
NEGLIGIBLE = 1e-7


def variance_of(rows: np.ndarray) -> np.ndarray:
    return np.einsum("kt,kt->t", rows, rows)


def compacted(rows: np.ndarray, less: np.ndarray | None = None) -> np.ndarray:
    """The same covariance in the fewest rows, perhaps `less` that of a part of it."""
    rows = rows.astype(float, copy=False)
    if less is None and len(rows) < rows.shape[1]:
        values, mixtures = np.linalg.eigh(rows @ rows.T)
        return (mixtures[:, values > NEGLIGIBLE * values.sum()].T @ rows)[::-1]
    covariance = rows.T @ rows
    values, vectors = np.linalg.eigh(covariance if less is None else covariance - less.T @ less)
    kept = values > NEGLIGIBLE * np.trace(covariance)
    return (vectors[:, kept] * np.sqrt(values[kept])).T[::-1]


def with_variance(rows: np.ndarray, variance: np.ndarray, length_steps: float) -> np.ndarray:
    """Errors like `rows` that have exactly this `variance` (T,). What they lack is correlated over `length_steps`."""
    own, steps = variance_of(rows), np.arange(rows.shape[1])
    centres = np.linspace(0, steps[-1], int(steps[-1] / length_steps) + 2)
    bumps = np.exp(-np.minimum(((steps - centres[:, None]) / length_steps) ** 2, 60))
    lacking = np.maximum(variance - own, 0) / variance_of(bumps)
    return np.vstack([rows * np.sqrt(np.minimum(variance / (own + 1e-300), 1)), bumps * np.sqrt(lacking)])
