import shutil

import h5py
import numpy as np
import pytest
from support import invert, slow, summary

from thzinv_cli.inference.model import Model
from thzinv_cli.inference.priors.field_prior import FieldPrior, ScalePrior
from thzinv_cli.inference.solvers import mala
from thzinv_cli.inference.solvers.sampling import Posterior
from thzinv_cli.optics.detector import Status

SCHEDULE = mala.Schedule(chains=64, warmup=300, draws=1000, thin=2)
QUICK = ("inversion.method=mala", "inversion.mala.draws=30", "inversion.mala.thin=1", "inversion.mala.warmup=30")


def gaussian():
    """A linear inverse problem, whose posterior is known in closed form. The preconditioner is deliberately rough."""
    rng = np.random.default_rng(1)
    operator, data = rng.normal(size=(8, 5)), rng.normal(size=8)
    precision = operator.T @ operator + np.eye(5)
    covariance = np.linalg.inv(precision)
    mean = covariance @ operator.T @ data

    def target(x):
        return -0.5 * np.sum((x - mean) @ precision * (x - mean), axis=1), -(x - mean) @ precision

    return target, mean, covariance, np.diag(np.sqrt(np.diag(covariance)))


def quadratic():
    """The product's own posterior with one field and one probe parameter, k included, integrated on a grid."""
    model = Model(np.ones((1, 1)), np.array([[[0.1], [0.0]], [[0.5], [0.3]]]), np.array([[0.2], [0.05]]))
    ratio, weight, scale = np.array([1.3, 1.0]), np.array([3.0, 4.0]), ScalePrior()
    z, w, k = np.meshgrid(*[np.linspace(-6, 6, 161)] * 2, np.linspace(0.07, 0.23, 41), indexing="ij")
    first, second = ((1 + 0.1 * z) ** 2 + 0.25 * z**2) * (1 + 0.2 * w), (1 + 0.09 * z**2) * (1 + 0.05 * w)
    energy = 9 * (first - 1.3) ** 2 + 16 * (second - 1) ** 2 + w**2 + (0.15 * z / k) ** 2
    mass = (np.exp(-energy / 2 - ((k - 0.15) / 0.05) ** 8) / k).ravel()
    points = np.array([z.ravel(), w.ravel()])
    target = Posterior(model, FieldPrior(model.basis, np.zeros(1), np.zeros((2, 0)), scale, True), ratio, weight)
    return target, np.average(points, axis=1, weights=mass), np.cov(points, aweights=mass), np.eye(2)


def assert_recovered(problem):
    target, mean, covariance, root = problem()
    chains = mala.sample(target, mean + 0.3, root, SCHEDULE, np.random.default_rng(0))
    draws, std = chains.draws.reshape(-1, len(mean)), np.sqrt(np.diag(covariance))
    assert np.abs((draws.mean(axis=0) - mean) / std).max() < 0.04
    assert np.abs((np.cov(draws.T) - covariance) / np.outer(std, std)).max() < 0.04
    return chains


@pytest.mark.parametrize("problem", [gaussian, quadratic])
def test_known_posteriors_are_recovered(problem):
    assert assert_recovered(problem).acceptance == pytest.approx(0.574, abs=0.03)


@pytest.mark.parametrize("problem", [gaussian, quadratic])
def test_they_are_not_without_the_metropolis_correction(problem, monkeypatch):
    """The step adapts as usual; then every finite proposal is taken."""
    correct, calls = mala.acceptance_chance, iter(range(10**9))

    def uncorrected(*arguments):
        chance = correct(*arguments)
        return chance if next(calls) < SCHEDULE.warmup else 1.0 * (chance > 0)

    monkeypatch.setattr(mala, "acceptance_chance", uncorrected)
    with pytest.raises(AssertionError):
        assert_recovered(problem)


def test_the_step_is_fixed_after_warm_up():
    target, mean, _, root = gaussian()
    short, long = (
        mala.sample(target, mean, root, mala.Schedule(4, 50, n, 1), np.random.default_rng(0)) for n in (10, 99)
    )
    assert short.step_size == long.step_size


@pytest.mark.parametrize("kind", ["pooled", slow("learned"), slow("null-rule")])
def test_sampled_bands_match_the_laplace_ones(config, kind):
    quick = invert(config, f"prior.kind={kind}", shots="3")
    sampled = invert(config, f"prior.kind={kind}", "inversion.method=mala", shots="3")
    assert sampled.shots["status"] == Status.OK
    assert 0.5 < sampled.shots["mala/acceptance"] < 0.65
    assert sampled.shots["k"] == pytest.approx(quick.shots["k"], rel=0.02)
    assert sampled.shots["k_std"] == pytest.approx(quick.shots["k_std"], rel=0.15)
    strong = np.ptp([quick.shots[f"spectrum/phase_{end}"][0] for end in ("lower", "upper")], axis=0) < 0.8
    strong[0] = False
    for name, where in (("field", quick.trusted), ("spectrum/amplitude", strong), ("spectrum/phase", strong)):
        found, expected = (
            np.array([each.shots[f"{name}_{end}"][0, where] for end in ("lower", "upper")]) for each in (quick, sampled)
        )
        miss = np.abs(np.angle(np.exp(1j * (found - expected)))) / np.ptp(expected, axis=0)
        assert np.quantile(miss, 0.9) < 0.08, name


def test_short_chains_are_flagged_seeded_per_shot_and_can_be_kept(config, tmp_path):
    other = shutil.copytree(config.parent, tmp_path / "other") / config.name
    many = invert(config, *QUICK, "inversion.mala.keep_draws=true", shots="2:9:3", workers=2)
    one = invert(other, *QUICK, shots="5")
    assert many.shots["shot"].tolist() == [2, 5, 8]
    assert (many.shots["status"] == Status.NOT_MIXED).all()
    np.testing.assert_array_equal(many.shots["modulation"][1], one.shots["modulation"][0])
    with h5py.File(config.parent / "results" / "draws" / "shot-5.nc") as file:
        draws = file["posterior/modulation"]
        assert [dimension[0].name for dimension in draws.dims] == [f"/posterior/{n}" for n in ("chain", "draw", "time")]
        np.testing.assert_allclose(draws[:].mean(axis=(0, 1)), one.shots["modulation"][0], atol=1e-6)


@pytest.mark.slow
def test_the_check_reports_agreement(config):
    check = summary(config, "run", "inversion.check_with_mala=1")["inversion"]["mala_check"]
    assert check["max_shift"] < 0.3
    assert check["max_width_difference"] < 0.15
    assert "MAP against MALA" in (config.parent / "results" / "report.html").read_text()
