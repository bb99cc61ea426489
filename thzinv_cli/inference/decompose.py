"""A singular value decomposition that does not give up."""

import numpy as np


def svd(matrix: np.ndarray, *, full_matrices: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """LAPACK's quick method now and then fails on a sound matrix of low rank. Its slower one is then used."""
    try:
        return np.linalg.svd(matrix, full_matrices=full_matrices)
    except np.linalg.LinAlgError:
        from scipy import linalg

        if matrix.ndim > 2:
            left, values, right = zip(*(svd(each, full_matrices=full_matrices) for each in matrix), strict=True)
            return np.array(left), np.array(values), np.array(right)
        return linalg.svd(matrix, full_matrices=full_matrices, lapack_driver="gesvd")
