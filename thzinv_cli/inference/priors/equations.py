"""The sample's likelihood, linear in what its shots share, with each shot's own unknowns integrated out.

The shared unknowns are the samples m of the waveform and the logarithm o of the probe's level. Only in logarithms is a
constant field the same as a change of energy; otherwise the two together would make any other drift look smaller.

Jitter helps to tell them apart, because m moves and o does not. But a laser that is stronger often drives a stronger
pulse, and that must not be read as a constant field which scales. So the probe's modes may follow the scale and the
delay, by unknown amounts. So may the shots' own parts: a pump that weakens a pulse also reshapes it, and m would
otherwise be pulled towards the shape of what the pump takes, with a drift to make up the rest.

The data show only the product of a scale and m. Where the scales spread widely, the prior of m would shrink it without
end. So the equations are conditioned on the convention that the sample's scales have a mean size of 1.

Their spread is only an estimate, so it may change too. A constant field c that scales with the pulse divides the spread
that the records show by 1 + c, and any error of the estimate would otherwise pass for a measurement of the zero level.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from thzinv_cli.inference.decompose import svd
from thzinv_cli.inference.instrument import DIMMEST_RATIO, Instrument, Shots
from thzinv_cli.inference.model import field_jacobian
from thzinv_cli.inference.pooled_fit import chunks
from thzinv_cli.inference.pooled_model import DELAY, PLACING, SCALE, PooledModel
from thzinv_cli.inference.priors.grid import Grid
from thzinv_cli.inference.pulse import delayed

# The curvature is summed over so many cells of shots with like delays. The gradient is summed over the shots.
CELLS = 16
# The step of finite differences, in jitters.
SMALL = 1e-3
# A laser that changes the probe by 1 % changes the pulse by no more than so many per cent.
STEEPEST_SOURCE = 10.0


@dataclass(frozen=True)
class Equations:
    """The normal equations of (m, o): `precision` (C + B, C + B), and `gradient` (C + B,) at zero.

    `by_bench` (C + B, K) is what each of the calibration's independent errors adds to the gradient. They hold for a
    probe near the level `about` (B,).
    """

    precision: np.ndarray
    gradient: np.ndarray
    by_bench: np.ndarray
    about: np.ndarray

    @classmethod
    def of_level(
        cls, precision: np.ndarray, gradient: np.ndarray, by_bench: np.ndarray, level: np.ndarray
    ) -> "Equations":
        """From those of (m, level - 1), for a probe near `level`."""
        about, times = np.maximum(level, DIMMEST_RATIO), len(gradient) - len(level)
        slope, at_zero = np.r_[np.ones(times), about], np.r_[np.zeros(times), about * (1 - np.log(about)) - 1]
        gradient = slope * (gradient - precision @ at_zero)
        return cls(precision * np.outer(slope, slope), gradient, slope[:, None] * by_bench, about)

    def level(self, offset: np.ndarray) -> np.ndarray:
        """exp(o), to the same order as the equations."""
        return self.about * (1 + offset - np.log(self.about))


def normal_equations(
    instrument: Instrument,
    model: PooledModel,
    x: np.ndarray,
    sample: Shots,
    grid: Grid,
    samples: np.ndarray,
    reshaping: np.ndarray,
) -> Equations:
    """For shots with the modes `x` (S, N) under a `model` whose pulse has these `samples` (C,).

    `reshaping` (T, R) is a root of the covariance of their own parts, with the trend.

    Each shot is linearised at its scale and delay alone. At its mode, slopes and residuals are correlated, and a sum
    over shots would favour whatever run makes their own parts smallest, such as a constant field under a dim probe.
    """
    still = replace(model, trend=np.zeros_like(model.trend[:1]))
    about = still.placed(still.placing(x))
    residual = (sample.ratio - model.state(x).ratio) * sample.weight
    force, leverage, doubt = _forces(still, about, x, residual, sample.weight)
    gradient_at = partial(_gradient, still, grid, reshaping)
    gradient = gradient_at(about, force)
    # What is left of that correlation is through the scale and the delay. This is its expected value.
    for step, lever in zip(SMALL * np.eye(PLACING, model.size), leverage, strict=True):
        gradient -= (gradient_at(about + step, lever) - gradient_at(about - step, lever)) / (2 * SMALL)

    whole, by_size = _precision(instrument, still, about, sample.weight, grid, reshaping)
    held, pull = _of_unit_size(by_size, still.placing(x)[:, SCALE], doubt)
    whole += held
    gradient += pull[: len(gradient)]

    size = len(samples) + len(model.level)
    shared, others, bench = slice(size), slice(size, len(gradient)), slice(len(gradient), None)
    sizes = np.ones(len(gradient) - size)
    sizes[: model.modes.shape[1]] = _most_following(model, sample.weight)
    taken = np.linalg.solve(whole[others, others] + np.diag(sizes**-2), whole[others, shared]).T
    precision = whole[shared, shared] - taken @ whole[others, shared]
    gradient = gradient[shared] - taken @ gradient[others] + precision @ np.r_[samples, model.level - 1]
    return Equations.of_level(precision, gradient, whole[shared, bench] - taken @ whole[others, bench], model.level)


def _of_unit_size(by_size: np.ndarray, scales: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The precision and the gradient of the condition that the fitted `scales` (S,) come to a mean size of 1.

    It is put on their sum of squares, so that shots without the pulse have no say in it.
    """
    variance, excess = scales**2 @ variances, scales @ scales * (1 - 1 / np.abs(scales).mean())
    return np.outer(by_size, by_size) / variance, by_size * excess / variance


def _most_following(model: PooledModel, weight: np.ndarray) -> float:
    """The correlation with the scale that the probe's modes may have. A chopper's part of the scale has none."""
    squares = np.mean(weight**2, axis=0)
    jitter = np.sqrt(np.sum(squares @ model.modes**2) / squares.sum())
    return float(np.clip(STEEPEST_SOURCE * jitter / model.jitter[0, SCALE], SMALL, 1))


def _forces(
    model: PooledModel, about: np.ndarray, x: np.ndarray, residual: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The linear model's residual / σ² (S, B), and its covariance (2, S, B) with the fitted scale and delay.

    Also the fitted scale's variance (S,).
    """
    force, leverage, doubt = np.empty_like(residual), np.empty((PLACING, *residual.shape)), np.empty(len(x))
    for rows in chunks(model, len(x)):
        hessians, jacobians = model.hessians(about[rows], model.state(about[rows]), weight[rows])
        covariances = np.linalg.inv(hessians)
        data = residual[rows, None] + x[rows, None] @ jacobians
        force[rows] = (data - data @ jacobians.mT @ covariances @ jacobians)[:, 0]
        leverage[:, rows] = (covariances[:, :PLACING] @ jacobians).transpose(1, 0, 2)
        doubt[rows] = covariances[:, SCALE, SCALE] * model.jitter[0, SCALE] ** 2
    return force * weight, leverage * weight, doubt


def _gradient(
    model: PooledModel, grid: Grid, reshaping: np.ndarray, about: np.ndarray, force: np.ndarray
) -> np.ndarray:
    """By m, by o, by how the modes and the `reshaping` follow the scale and delay, and by the scales' log spread."""
    state, placing = model.state(about), model.placing(about)
    pull = model.pull_on_field(state, force)
    by_spread = about[:, SCALE] @ np.vecdot(model.tangents(about)[:, SCALE], pull)
    by_shapes = about[:, :PLACING].T @ pull @ reshaping
    pull = np.pad(pull, ((0, 0), (grid.margin, grid.margin)))
    by_pulse, by_probe = placing[:, SCALE] @ delayed(pull, -placing[:, DELAY] / grid.step_ps), force * state.power
    by_modes = about[:, :PLACING].T @ by_probe @ model.modes
    return np.r_[by_pulse @ grid.refine, by_probe.sum(axis=0), by_modes.ravel(), by_shapes.ravel(), by_spread]


def _precision(
    instrument: Instrument, model: PooledModel, about: np.ndarray, weight: np.ndarray, grid: Grid, reshaping: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of the unknowns of `_gradient`, and then of the bench's errors.

    Also `by_size`: how far each of those lowers half the sum of the squared scales that would be fitted.
    """
    cells, points = _cells(about)
    fields = model.state(points).fields.mean(axis=0)
    benches = instrument.bench_slopes(instrument.bench.errors, model.modulation(points), fields) * model.level[:, None]
    dense, by_level, taken, by_size = [], [], [], []
    spread = grid.refine.shape[1] + PLACING * (model.modes.shape[1] + reshaping.shape[1])
    for cell, x, by_bench in zip(cells, points, benches, strict=True):
        state, (scale, delay) = model.state(x[None]), model.placing(x[None])[0]
        by_field = field_jacobian(state, model.encoding)
        by_pulse = scale * by_field @ model.pulse.moved(grid.refine.T, delay).T
        followers = state.power.T * model.modes, by_field @ reshaping
        following = [amount * each for each in followers for amount in x[:PLACING]]
        together, jacobian = np.linalg.norm(weight[cell], axis=0)[:, None], model.jacobian(x, state)
        dense.append(np.hstack([by_pulse, *following, x[SCALE] * jacobian[:, [SCALE]], by_bench]) * together)
        by_level.append(state.power.T * together)
        left, strength, turn = svd(jacobian * together)
        whole = np.sqrt(len(cell) + strength**2)
        own = left * strength / whole
        taken.append(np.vstack([dense[-1].T @ own, by_level[-1] * own]))
        by_size.append(len(cell) * scale * model.jitter[0, SCALE] * taken[-1] @ (turn[:, SCALE] / whole))
        # A wider spread also raises the scale directly.
        by_size[-1][spread] -= len(cell) * scale * (scale - model.mean_scale)
    # The level's columns are a diagonal, so their products are written out. They come last until the end.
    stacked, mixed = np.vstack(dense), np.einsum("bc,cbk->bk", np.hstack(by_level), dense)
    total = np.block([[stacked.T @ stacked, mixed.T], [mixed, np.diag(np.sum(np.hstack(by_level) ** 2, axis=1))]])
    total -= (owns := np.hstack(taken)) @ owns.T
    pulse, others, level = np.split(np.arange(len(total)), [grid.refine.shape[1], stacked.shape[1]])
    return total[np.ix_(order := np.r_[pulse, level, others], order)], np.sum(by_size, axis=0)[order]


def _cells(about: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Rows of `about` (S, N) with like delays, and a point for each, with the mean and the scatter of them all.

    The cells shrink to one shot at either end. Only those shots see the pulse's ends, and a gradient there that had no
    curvature would send the waveform off to infinity.
    """
    count = len(about)
    ends = np.array([end for end in (1, 3, 7, 15) if end < count / CELLS], int)
    edges = np.unique(np.r_[np.linspace(0, count, CELLS + 1).astype(int), ends, count - ends])
    cells = np.split(np.argsort(about[:, DELAY]), edges[1:-1])
    points, shares = about[[cell[len(cell) // 2] for cell in cells]], np.diff(edges) / count
    points = points - shares @ points
    return cells, about.mean(axis=0) + points * about.std(axis=0) / (np.sqrt(shares @ points**2) + 1e-12)
