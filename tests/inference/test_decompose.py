import numpy as np

from thzinv_cli.inference.decompose import svd


def test_a_decomposition_survives_the_quick_method_failing(monkeypatch):
    def failing(*_, **__):
        raise np.linalg.LinAlgError("SVD did not converge")

    matrices = np.random.default_rng(0).standard_normal((2, 5, 3))
    monkeypatch.setattr(np.linalg, "svd", failing)
    left, values, right = svd(matrices)
    np.testing.assert_allclose(left * values[:, None] @ right, matrices)
