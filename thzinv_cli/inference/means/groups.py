"""The means of groups of shots, and the part of their doubt that is left in a difference between groups.

Pooling pulls each shot towards the run's waveform, so the mean of a group's solutions would hide a difference that is
too small for one shot to show. A group's mean is found from its mean data instead, under a prior learned from how the
groups differ.
"""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.inference.bands.spread import Spread
from thzinv_cli.inference.decompose import svd
from thzinv_cli.inference.means.sums import Sums
from thzinv_cli.inference.means.whole_run import PooledMean, separate_spread
from thzinv_cli.inference.model import probe_whitener
from thzinv_cli.inference.priors.averaging import mean_prior
from thzinv_cli.inference.priors.departures import Departures
from thzinv_cli.inference.priors.drift import MEASURED_SPREAD
from thzinv_cli.inference.priors.grid import Grid
from thzinv_cli.inference.priors.lines import USUAL_LINE, room_for_a_line
from thzinv_cli.inference.priors.pool import root_of
from thzinv_cli.inference.priors.ways import Way, ways_to_vary
from thzinv_cli.inference.probe.sidebands import Sidebands
from thzinv_cli.inference.probe.wander import Wander
from thzinv_cli.inference.solvers.separate import SeparateProblem

# The usual difference between groups: this share of the waveform's rms, and of the usual jitter.
USUAL_SHARE, USUAL_PLACING = 0.02, 0.3
# A few groups may differ far more than the rest. These are the factors on a group's variance, and their prior
# weights in groups; the weights are then fitted.
VARIANCES, PRIOR_GROUPS = 4.0 ** np.arange(-2, 5), np.array([0.1, 0.5, 10, 0.3, 0.1, 0.03, 0.01])
WEIGHT_FITS = 20


@dataclass(frozen=True)
class GroupMeans:
    """`modulation` (G, T) with its `spread`, which lacks the bench's doubt, and the part that is each group's `own`.

    `apart` (K, T) are a typical group's errors in what sets it apart.
    """

    modulation: np.ndarray
    spread: Spread
    own: Spread
    apart: np.ndarray


def separate_groups(problem: SeparateProblem, sums: Sums) -> GroupMeans:
    """What the prior fills in is shared, but only as far as the groups' waveforms are alike."""
    modulation, counts = np.nan_to_num(sums.mean("modulation")), sums.count.clip(1)
    centre, trusted = np.average(modulation, axis=0, weights=sums.count), problem.instrument.trusted
    unlike = np.minimum((modulation - centre) ** 2 @ trusted / max(centre**2 @ trusted, 1e-300), 1)
    own = problem.mean_spread(1).times(1 / counts) + problem.mean_spread(np.inf).times(unlike)
    apart = problem.mean_errors(np.inf)[:, : len(centre)] * np.sqrt(unlike.mean())
    return GroupMeans(
        modulation, separate_spread(problem, sums), own + problem.outputs.calibration(modulation - centre), apart
    )


def pooled_groups(run: PooledMean, sums: Sums, wander: Wander, drift: np.ndarray, seed: int) -> GroupMeans:
    """`drift` (M,) is the variance that the probe's `wander` gives to a group's mean mode weights."""
    problem, counts = run.problem, sums.count.clip(1)
    data, own, modulation, scale, delay = (
        _centred(sums, name) for name in ("departure", "own", "modulation", "scale", "delay")
    )
    readout, outputs, linear = problem.instrument.readout, problem.outputs, problem.linear
    sidebands = Sidebands(problem.instrument, problem.pool.mean_waveform())
    between = Way(sidebands.as_recorded(readout.modes * np.sqrt(drift)), 2 * MEASURED_SPREAD)
    ways = [*ways_to_vary(readout, wander, sidebands), between]
    departures = Departures.of(linear, Grid.over(problem.instrument.time_ps, problem.pool.top_thz), ways)
    typical, model = problem.typical.mode, problem.model
    whiten = probe_whitener(typical.jacobian)
    size = max(float(np.sqrt(np.mean(linear.tangents[0] ** 2))), problem.instrument.noise_level)
    root = _between_groups(departures, whiten, data[sums.count > 0], counts[sums.count > 0], size, seed)
    left, strength, turn = svd(whiten @ departures.columns @ root, full_matrices=len(whiten) < root.shape[1])
    amounts, variances = _amounts(data @ whiten @ left, strength, counts, len(turn))

    # Given what sets a group apart, the mean of its shots' own parts is found as in a single shot.
    gain = model.field_slopes(typical.x) @ np.linalg.solve(typical.hessian, typical.jacobian.T)[: model.rank]
    effects = ((departures.fields - gain @ departures.columns) @ root @ turn.T).T
    curved = modulation - own - np.column_stack([scale, delay]) @ linear.tangents
    mean, shared = run.plain
    found = mean + curved + data @ gain.T + amounts @ effects

    spread = (problem.own_spread + outputs.independent(problem.remainder)).times(1 / counts)
    spread += Spread(*(variances @ part for part in outputs.spread(outputs.of(effects.T).T[:, None]).parts))
    spread += outputs.of_errors(outputs.slope(run.pulse_errors)).times(delay**2)
    # The pulse's errors are opposite in a stronger group and a weaker one, so their difference has up to twice the sum.
    by_scale = outputs.of_errors(run.pulse_errors).times(scale**2)
    own_spread = spread + by_scale.times(2) + outputs.calibration(found - mean + outputs.doubt.centre)
    more, less = (outputs.of_errors(run.errors + sign * run.pulse_errors) for sign in (1, -1))
    whole = shared + by_scale + more.times(scale / 2) + less.times(-scale / 2)
    whole += spread.times(1 - sums.count / sums.count.sum())
    return GroupMeans(found, whole, own_spread, effects * np.sqrt(np.median(variances, axis=0))[:, None])


def _centred(sums: Sums, name: str) -> np.ndarray:
    """Each group's mean less that of all their shots; zero for an empty group."""
    means = sums.mean(name)
    return np.nan_to_num(means - np.average(np.nan_to_num(means), axis=0, weights=sums.count))


def _between_groups(
    departures: Departures, whiten: np.ndarray, data: np.ndarray, counts: np.ndarray, size: float, seed: int
) -> np.ndarray:
    """A root (N, r) of the covariance between groups with the mean `data` (G, B), averaged over its envelopes.

    `size` is the waveform's rms.
    """
    precision, data = whiten @ whiten / np.mean(1 / counts), data - data.mean(axis=0)
    draws = np.linalg.qr(data, mode="r") if len(data) > data.shape[1] else data
    evidence = departures.evidence(precision, draws @ precision, level=USUAL_SHARE * size, shrink=USUAL_PLACING)
    evidence.count = len(data) - 1
    covariance = mean_prior(evidence, seed)
    covariance += room_for_a_line(evidence, covariance, departures.grid, USUAL_LINE * size)
    unit = np.sqrt(np.diag(covariance)) + 1e-30
    return unit[:, None] * root_of(covariance / np.outer(unit, unit), 1e-6)


def _amounts(seen: np.ndarray, strength: np.ndarray, counts: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean and variance (G, size) of amounts that give the data `seen` (G, r) = `strength`·amount."""
    seen, strength = np.pad(seen, ((0, 0), (0, size - len(strength)))), np.pad(strength, (0, size - len(strength)))
    noise = 1 / counts[:, None]
    totals = (variance * strength**2 + noise for variance in VARIANCES)
    fits = np.array([-0.5 * np.sum(seen**2 / total + np.log(total), axis=1) for total in totals])
    fits, weights = np.exp(np.maximum(fits - fits.max(axis=0), -200)), PRIOR_GROUPS
    for _ in range(WEIGHT_FITS):
        shares = fits * weights[:, None] / (weights @ fits)
        weights = PRIOR_GROUPS + shares.sum(axis=1)
    mean, square = np.zeros((2, *seen.shape))
    for variance, share in zip(VARIANCES, shares[..., None], strict=True):
        doubt = 1 / (1 / variance + strength**2 / noise)
        each = doubt * strength * seen / noise
        mean += share * each
        square += share * (doubt + each**2)
    return mean, np.maximum(square - mean**2, 0)
