"""Learning the prior from a sample of the run.

The result has zero mean: it says where in time and frequency the signal lives and how strong it is. No shot is
pulled towards the run's mean.
"""

from dataclasses import dataclass

import numpy as np

from thzinv_cli.inference.instrument import Instrument, Shots
from thzinv_cli.inference.model import Model, field_jacobian, probe_whitener
from thzinv_cli.inference.optimise import solve_block, solve_one
from thzinv_cli.inference.priors.drift import room_for_offset, ways_to_drift, weigh_drift
from thzinv_cli.inference.priors.envelopes import Envelopes, band_centres, band_kernels, covariance
from thzinv_cli.inference.priors.evidence import Evidence, Summary
from thzinv_cli.inference.priors.field_prior import squared_exponential, truncated_basis
from thzinv_cli.inference.priors.typical import Typical, outliers

# The safeguards overlap with the common part, so each enters a little under full size. These four were chosen on the
# development seeds of benchmarks/calibration.py.
COMMON_SHARE, MISSED_SHARE, SLOW_FLOOR, WHITE_FLOOR = 0.75, 0.8, 0.3, 0.3
ITERATIONS = 100
# In units of the probe's jitter: a drift common to all shots, and one from shot to shot.
REAL_DRIFT = np.array([[1.0], [2.5]])


@dataclass(frozen=True)
class Learned:
    """The `envelopes` (K, T) of the bands at `centres_thz`, and the prior `covariance` (T, T) with its safeguards.

    `unseen` is the variance per sample that the sample could have missed. `drift` (B, D) are further probe modes.
    `drift_size` is how far the probe has drifted in units of its jitter, if it has; `large_offset` says that the field
    has a constant part that may be a drift. `used` (S,) marks the shots learned from. `unsettled` (T,) is the
    field that a drift may yet be. The prior has it only as far as it is likely, but the bands must cover it.
    """

    centres_thz: np.ndarray
    envelopes: np.ndarray
    covariance: np.ndarray
    unseen: float
    drift: np.ndarray
    drift_size: float
    large_offset: bool
    signal_found: bool
    used: np.ndarray
    unsettled: np.ndarray


def learn(instrument: Instrument, sample: Shots, band_thz: float, *, allow_drift: bool = True) -> Learned:
    """Maximise the marginal likelihood, twice linearising the model about the shots' current solutions."""
    time = instrument.time_ps
    top = float(np.clip(1.3 * band_thz, 0.06 / instrument.step_ps, 0.26 / instrument.step_ps))
    centres = band_centres(top, np.ptp(time))
    coarse = np.linspace(time[0], time[-1], min(int(4 * top * np.ptp(time)) + 2, len(time)))
    refine = np.sinc((time[:, None] - coarse) / (coarse[1] - coarse[0]))
    kernels = band_kernels(coarse, centres)
    size = float(np.sqrt(np.mean(np.var(instrument.raw(sample.ratio)[:, instrument.trusted], axis=1))))
    family, ways = Envelopes(coarse, centres, level=0.1 * size), ways_to_drift(instrument, sample)

    # Shots with an unusual field, probe or misfit are left out, or they would widen everybody's prior.
    model, x = _solve(instrument, size**2 * band_kernels(time, centres).sum(axis=0), 5 * ways, sample)
    used = ~Typical.of(model.modulation(x), instrument.trusted).unusual(model.modulation(x))
    state = model.state(x)
    misfit = np.linalg.norm((sample.ratio - state.ratio) * sample.weight, axis=1)
    used &= ~outliers(np.column_stack([misfit, state.probe.mean(axis=1)]))
    used |= used.mean() < 0.7
    sample = sample[used]
    summary = _summarise(instrument, model, x[used], sample, refine, ways)
    evidence = Evidence(summary, kernels, family)
    test = weigh_drift(evidence, possible=allow_drift)

    envelopes, amplitudes = evidence.split(test.parameters)
    matrix = refine @ sum(covariance(kernels, part) for part in envelopes) @ refine.T
    model, x = _solve(instrument, matrix, ways[:, : amplitudes.shape[1]] * np.hypot(*amplitudes), sample)
    summary = _summarise(instrument, model, x, sample, refine, ways)
    evidence = Evidence(summary, kernels, family)
    envelopes, amplitudes = evidence.split(evidence.maximise(test.parameters, iterations=ITERATIONS)[0])

    # Small amplitudes only mend the references' estimate of the jitter. A real drift gets ample room, so that no share
    # of it is left for the field to explain.
    drifted = amplitudes > REAL_DRIFT
    drift, drift_size = (
        np.hypot(amplitudes[0] * (1 + 2 * drifted[0]), amplitudes[1]),
        np.linalg.norm(amplitudes[drifted]),
    )
    matrix = _safeguarded(evidence, envelopes, drift, float(drift_size), coarse, instrument.gain)
    room = ways[:, :0]
    if allow_drift and not drift_size:
        room = room_for_offset(instrument, model.modulation(x).mean(axis=0))
    return Learned(
        centres,
        np.array([np.interp(time, coarse, envelope) for envelope in np.hypot(*envelopes)]),
        refine @ (matrix + test.odds * np.outer(test.offset, test.offset)) @ refine.T,
        WHITE_FLOOR**2 * instrument.noise_level**2 * min(summary.mean_noise, 0.1),
        np.hstack([ways[:, : len(drift)] * drift, room]),
        float(drift_size),
        room.size > 0,
        _shows_signal(summary),
        used,
        refine @ test.offset,
    )


def _safeguarded(
    evidence: Evidence, envelopes: np.ndarray, drift: np.ndarray, drift_size: float, time_ps: np.ndarray, gain: float
) -> np.ndarray:
    """The fitted covariance, with room for what the best-fitting envelopes wrongly take to be zero.

    Slow tails look like the probe's jitter and weak ringing like noise, so a single shot's fit leaves them out: the
    same error in every shot. The sample's mean resolves them far better. What it shows and single shots miss becomes
    one more direction of the prior, and a slow floor stands for what the mean cannot resolve either. A drift might
    really be a slow field, so the floor rises with it.
    """
    summary = evidence.summary
    common, own = (covariance(evidence.kernels, part) for part in envelopes)
    offset_noise = 1 / max(float(np.linalg.norm(summary.operator.sum(axis=1))), 20 * gain)
    slow = offset_noise**2 * squared_exponential(time_ps, np.ptp(time_ps) / 4)
    # Envelopes fitted to a handful of shots are doubtful themselves.
    doubt = min(summary.mean_noise, 1)
    fitted = (COMMON_SHARE + doubt) * common + own
    missed = evidence.missed(common + own + slow, fitted, drift)
    # As far as shots take up the new direction they take up its noise too, and the direction no longer covers that.
    uptake = 1 - 1 / (1 + MISSED_SHARE**2 * missed.contrast)
    passed_on = max(uptake**2 - MISSED_SHARE**2 * (1 - uptake), 0) * missed.noise
    floor = max(SLOW_FLOOR**2 * doubt + 0.3 * doubt**2, min(drift_size**2, 0.5))
    return fitted + MISSED_SHARE**2 * np.outer(missed.waveform, missed.waveform) + passed_on + floor * slow


def _solve(instrument: Instrument, matrix: np.ndarray, drift: np.ndarray, sample: Shots) -> tuple[Model, np.ndarray]:
    basis, _ = truncated_basis(matrix, smallest=0.01 * instrument.noise_level**2)
    model = Model.build(instrument.maps, basis, np.hstack([instrument.readout.modes, drift]))
    mean = solve_one(model, sample.ratio.mean(axis=0), sample.weight.mean(axis=0))
    x, converged = solve_block(
        model, sample.ratio, sample.weight, start=mean.x, preconditioner=np.linalg.inv(mean.hessian), iterations=60
    )
    for row in np.flatnonzero(~converged):
        x[row] = solve_one(model, sample.ratio[row], sample.weight[row]).x
    return model, x


def _summarise(
    instrument: Instrument, model: Model, x: np.ndarray, sample: Shots, refine: np.ndarray, ways: np.ndarray
) -> Summary:
    """The data as the model linearised at the mean solution would have given them, with the probe integrated out."""
    state, weight = model.state(x.mean(axis=0)[None]), sample.weight.mean(axis=0)
    by_field = field_jacobian(state, instrument.maps) * weight[:, None]
    by_probe = state.power.T * weight[:, None]
    data = (sample.ratio - model.state(x).ratio) * (sample.weight > 0) * weight
    data += model.modulation(x) @ by_field.T + x[:, model.rank :] @ (by_probe * model.modes).T
    whiten = probe_whitener(by_probe * instrument.readout.modes)

    operator, drift = whiten @ by_field @ refine, whiten @ (by_probe * ways)
    reach = np.hstack([operator / np.linalg.norm(operator, 2), drift / np.linalg.norm(drift, axis=0)])
    left, strength, _ = np.linalg.svd(reach, full_matrices=False)
    seen = left[:, strength > 3e-3]
    data = data @ whiten @ seen
    deviation = data - data.mean(axis=0)
    scatter = deviation.T @ deviation / max(len(data) - 1, 1)
    bench = instrument.bench_slopes(instrument.bench.errors, model.modulation(x.mean(axis=0)[None]), state.fields[0])[0]
    return Summary(
        seen.T @ operator,
        seen.T @ drift,
        data.mean(axis=0),
        scatter,
        len(data),
        instrument.readout.references,
        seen.T @ whiten @ (bench * weight[:, None]),
    )


def _shows_signal(summary: Summary) -> bool:
    """Whether the mean or the scatter exceeds the noise in any way that a drifting probe cannot explain."""
    others = np.linalg.svd(summary.drift)[0][:, summary.drift.shape[1] :]
    count = others.shape[1]
    in_mean = np.sum((summary.mean @ others) ** 2) / summary.mean_noise > 1.1 * count + 4.5 * np.sqrt(2 * count)
    edge = (1 + np.sqrt(count / max(summary.shots - 1, 1))) ** 2
    return bool(in_mean or np.linalg.eigvalsh(others.T @ summary.scatter @ others)[-1] > 1.6 * edge)
