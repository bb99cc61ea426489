"""Correlated errors as rows (K, T). Each row is independent and one standard deviation in size."""

import numpy as np

from thzinv_cli.inference.decompose import svd

# Directions with less than this share of the largest variance are dropped.
NEGLIGIBLE = 1e-7


def variance_of(rows: np.ndarray) -> np.ndarray:
    return np.einsum("kt,kt->t", rows, rows)


def compacted(rows: np.ndarray, less: np.ndarray | None = None) -> np.ndarray:
    """The same covariance in the fewest rows, perhaps `less` that of a part of it."""
    _, sizes, basis = svd(rows)
    part = np.zeros((0, len(sizes))) if less is None else less @ basis.T
    values, vectors = np.linalg.eigh(np.diag(sizes**2) - part.T @ part)
    kept = values > NEGLIGIBLE * sizes.max(initial=0) ** 2
    return (vectors[:, kept] * np.sqrt(values[kept])).T[::-1] @ basis


def with_variance(rows: np.ndarray, variance: np.ndarray, length_steps: float) -> np.ndarray:
    """Errors like `rows` that have exactly this `variance` (T,). What they lack is correlated over `length_steps`."""
    own, steps = variance_of(rows), np.arange(rows.shape[1])
    centres = np.linspace(0, steps[-1], int(steps[-1] / length_steps) + 2)
    bumps = np.exp(-np.minimum(((steps - centres[:, None]) / length_steps) ** 2, 60))
    lacking = np.maximum(variance - own, 0) / variance_of(bumps)
    return np.vstack([rows * np.sqrt(np.minimum(variance / (own + 1e-300), 1)), bumps * np.sqrt(lacking)])
