"""How well a bench explains the shots themselves, whose waveform is unknown.

Any bench fits one channel. But a null in the wrong place takes a waveform that rings for long at just that frequency,
and a second channel must show the same waveform as the first. Both show in the marginal likelihood, under a prior that
is free to put power wherever in time and frequency it is needed.
"""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from thzinv_cli.inference.decompose import svd
from thzinv_cli.inference.instrument import MODEL_ERROR, Instrument, Readout, Shots, assemble_instrument
from thzinv_cli.inference.model import Model, field_jacobian
from thzinv_cli.inference.priors.envelopes import band_centres, band_kernels, covariance
from thzinv_cli.inference.priors.ways import camera_ways, smooth_shapes, smooth_way
from thzinv_cli.inference.probe.movement import second_order
from thzinv_cli.inference.probe.sidebands import Sidebands
from thzinv_cli.inference.probe.unrest import excess_jitter, unrest
from thzinv_cli.optics.bench import Bench, Changes
from thzinv_cli.optics.encoding import bin_centres

# The model is linearised so many times, and the prior's envelopes are updated so many times after each.
LINEARISATIONS, UPDATES = 4, 4
# An envelope follows the signal to within this share of its band's period, and moves by at most this factor an update.
ENVELOPE_WIDTH, LARGEST_UPDATE = 0.5, 3.0
# The probe may have drifted since the references, by this many times its jitter, and each channel's level by this.
DRIFT_ROOM, LEVEL_ROOM = 3.0, 0.05
# It may also have drifted by this in shapes that do not jitter, and by more if it has grown restless.
SHAPE_ROOM = 0.003
# The step of the finite difference in α, as a share.
STRETCH = 0.005


@dataclass(frozen=True)
class Explanation:
    """`cost` is −log p(shots | bench), and `chi2` is per bin.

    The likelihood of the amounts x of the bench's changes is exp(pull·x − x·information·x / 2).
    """

    cost: float
    chi2: float
    information: np.ndarray
    pull: np.ndarray


class ShotEvidence:
    """The `shots` are summed into one trace, each as far as it has their commonest shape.

    `time_ps` is the waveform's grid on a bench with the chirp rate `alpha`, and holds frequencies up to `top_thz`. It
    stretches with the chirp, so that the prior favours none. If the bench is `unscanned`, so do the slopes. On a fixed
    grid they would drive a doubtful α on and on, after a waveform that suits the prior better.
    """

    def __init__(
        self,
        readout: Readout,
        shots: Shots,
        time_ps: np.ndarray,
        *,
        alpha: float,
        top_thz: float,
        resolution_nm: float,
        unscanned: bool,
    ):
        self.readout, self.time_ps, self.alpha, self.resolution_nm = readout, time_ps, alpha, resolution_nm
        self.unscanned = unscanned
        self.ratio = np.where(shots.weight > 0, shots.ratio, np.median(shots.ratio, axis=0))
        sigma = 1 / np.maximum(shots.weight.mean(axis=0), 1e-9)
        changes = np.hstack(
            [DRIFT_ROOM * readout.modes, LEVEL_ROOM * (readout.channel[:, None] == np.unique(readout.channel))]
        )
        self.shares = _commonest((self.ratio - 1) / sigma, changes / sigma[:, None])
        # The mean reference's noise and the model's error are the same in every shot, and so add up in the trace.
        coherent = self.shares.sum() ** 2
        self.weight = (sigma**2 * (1 + coherent / readout.references) + coherent * MODEL_ERROR**2) ** -0.5
        if readout.modulated.sum() > 1 or unscanned:
            changes = np.hstack([changes, _like_a_fault(readout, shots)])
        self.amplified = np.sqrt(1 + coherent)
        self.probe = changes * self.amplified
        centres = band_centres(top_thz, np.ptp(time_ps))
        self.kernels = band_kernels(time_ps, centres)
        lag = (time_ps[:, None] - time_ps) * centres[:, None, None] / ENVELOPE_WIDTH
        self.smoothers = np.exp(-np.minimum(lag**2 / 2, 60))
        gain = max(abs(track.coupling) for track in readout.tracks)
        self.level = np.std(self.shares @ (self.ratio - 1)) / (2 * gain)

    def reshaped(self) -> "ShotEvidence":
        """The same, for a probe whose spectrum has made the largest smooth change that is allowed for."""
        way, other = smooth_way(self.readout), copy(self)
        other.probe = np.hstack([self.probe, way.root * way.largest * self.amplified])
        return other

    def explain(self, bench: Bench, changes: Changes, amounts: np.ndarray, scales: np.ndarray) -> Explanation:
        """`bench` has been moved by `amounts` of `changes`, which are integrated out under priors of `scales`.

        The envelopes are fitted on `bench` as it is. Were the changes free in that fit, they would stand in for a weak
        waveform, whose prior would then be too narrow and would ask for ever more gain.
        """
        instrument = self._instrument(bench)
        envelopes = np.full(self.kernels.shape[:2], self.level)
        waveforms = np.zeros((len(self.ratio), len(self.time_ps)))
        for _ in range(LINEARISATIONS):
            about = waveforms
            operator, linear, fields = self._linearise(instrument, about)
            trace = self.shares @ linear
            probe = self._probe_in(instrument, self.shares**2 @ waveforms)
            fit = _Regression(operator * self.weight[:, None], probe * self.weight[:, None])
            for _ in range(UPDATES):
                envelopes = self._updated(envelopes, fit, trace * self.weight)
            prior = covariance(self.kernels, envelopes)
            # What the shots have of their own is needed only for the model's nonlinear part.
            own = (linear - np.outer(self.shares, trace)) * self.weight
            waveforms = np.outer(self.shares, fit.waveform(prior, trace * self.weight))
            waveforms += fit.waveform(prior / len(self.ratio), own.T).T
        solver = fit.waveform(prior, np.diag(self.weight))
        slopes, occam = self._slopes(instrument, changes, self.shares @ about, fields, operator, solver)
        unmoved = trace + slopes @ amounts
        form, log_det = fit.quadratic_form(prior, np.column_stack([slopes, unmoved]) * self.weight[:, None])
        information, pull = form[:-1, :-1], form[:-1, -1]
        freed = np.eye(len(scales)) + information * np.outer(scales, scales)
        misfit = form[-1, -1] - (scales * pull) @ np.linalg.solve(freed, scales * pull)
        cost = (misfit + log_det + np.linalg.slogdet(freed)[1]) / 2
        return Explanation(float(cost), float(misfit / len(trace)), information, pull - occam)

    def _instrument(self, bench: Bench) -> Instrument:
        time = self.time_ps * self.alpha / bench.dispersion.alpha
        return assemble_instrument(self.readout, bench, time, resolution_nm=self.resolution_nm)

    def _slopes(
        self,
        instrument: Instrument,
        changes: Changes,
        waveform: np.ndarray,
        fields: np.ndarray,
        operator: np.ndarray,
        solver: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those of the trace (B, K) and of ½ log det C (K,). The `solver` (T, B) takes a trace to the `waveform`."""
        occam, bench = self._occam(instrument, operator, solver, changes), instrument.bench
        stretches = changes.coefficients[:, 0] / bench.dispersion.coefficients[0]
        if not (self.unscanned and stretches.any()):
            return instrument.bench_slopes(changes, waveform[None], fields)[0], occam
        first, step = np.eye(changes.coefficients.shape[1])[0], bench.no_changes(1)
        step.coefficients[0] = STRETCH * bench.dispersion.coefficients * first
        maps = self._instrument(bench.moved(step, np.ones(1))).maps[:2] - instrument.maps[:2]
        by_stretch = 2 * np.einsum("cb,cbt->bt", fields[:2], maps) / STRETCH
        rest = replace(changes, coefficients=changes.coefficients * (1 - first))
        slopes = instrument.bench_slopes(rest, waveform[None], fields)[0] + np.outer(by_stretch @ waveform, stretches)
        return slopes, occam + np.einsum("bt,tb", by_stretch, solver) * stretches

    def _probe_in(self, instrument: Instrument, waveform: np.ndarray) -> np.ndarray:
        """(B, M): how the probe's changes show in a record of the `waveform` (T,), whose signal they change too."""
        sidebands = Sidebands(instrument, waveform)
        return sidebands.power[:, None] * sidebands.as_recorded(self.probe)

    def _occam(self, instrument: Instrument, operator: np.ndarray, solver: np.ndarray, changes: Changes) -> np.ndarray:
        """(K,): the slope of ½ log det C with `changes` of the coupling. The `solver` (T, B) takes a trace to u.

        A stronger coupling always lets the waveform explain more of the noise. Without this cost, the gain would run
        away at the colours that carry no signal.
        """
        by_log_coupling = np.einsum("bt,tb->b", operator + 2j * instrument.maps[1], solver)
        slopes = np.zeros(len(changes))
        for channel, (track, bins) in enumerate(zip(self.readout.tracks, self.readout.bins, strict=True)):
            path = replace(instrument.bench.path(channel), coupling=changes.coupling[:, channel])
            change = path.coupling_at(bin_centres(track.probe, bins))
            slopes += (change @ by_log_coupling[self.readout.channel == channel]).real
        return slopes

    def _linearise(self, instrument: Instrument, waveforms: np.ndarray) -> tuple[np.ndarray, ...]:
        """∂ratio/∂u (B, T), the shots as it would give them (S, B), and the fields at which it is taken."""
        model = Model(np.eye(waveforms.shape[1]), instrument.maps, self.probe[:, :0])
        state = model.state((self.shares**2 @ waveforms)[None])
        operator = field_jacobian(state, instrument.maps)
        linear = self.ratio - model.state(waveforms).ratio + waveforms @ operator.T
        return operator, linear, state.fields[0]

    def _updated(self, envelopes: np.ndarray, fit: "_Regression", trace: np.ndarray) -> np.ndarray:
        """MacKay's fixed point: power goes to where the data pull harder than the prior expects them to."""
        pull, expected = fit.pulls(covariance(self.kernels, envelopes), trace)
        updated = []
        for envelope, kernel, smoother in zip(envelopes, self.kernels, self.smoothers, strict=True):
            seen = smoother @ (envelope * pull * (kernel @ (envelope * pull)))
            due = smoother @ (envelope * ((kernel * expected) @ envelope))
            ratio = (np.maximum(seen, 0) + 1e-3) / (np.maximum(due, 0) + 1e-3)
            updated.append(envelope * np.sqrt(np.clip(ratio, LARGEST_UPDATE**-2, LARGEST_UPDATE**2)))
        return np.array(updated)


class _Regression:
    """data = operator · u + nuisance · w + noise, where w and the noise are standard normal.

    Its covariance is C when u has the covariance `prior` (T, T).
    """

    def __init__(self, operator: np.ndarray, nuisance: np.ndarray):
        root = np.linalg.cholesky(nuisance.T @ nuisance + np.eye(nuisance.shape[1]))
        self._absorbed, self._log_det = np.linalg.solve(root, nuisance.T), 2 * np.log(np.diag(root)).sum()
        self._back = self._without_nuisance(operator).T
        self._information = self._back @ operator

    def pulls(self, prior: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """operatorᵀ C⁻¹ data, and its covariance."""
        both = np.linalg.solve(self._system(prior), np.column_stack([self._back @ data, self._information]))
        return both[:, 0], both[:, 1:]

    def waveform(self, prior: np.ndarray, data: np.ndarray) -> np.ndarray:
        return prior @ np.linalg.solve(self._system(prior), self._back @ data)

    def quadratic_form(self, prior: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, float]:
        """columnsᵀ C⁻¹ columns, and log det C."""
        form = columns.T @ self._without_nuisance(columns) - (self._back @ columns).T @ self.waveform(prior, columns)
        return (form + form.T) / 2, float(np.linalg.slogdet(self._system(prior))[1] + self._log_det)

    def _system(self, prior: np.ndarray) -> np.ndarray:
        return np.eye(len(prior)) + self._information @ prior

    def _without_nuisance(self, columns: np.ndarray) -> np.ndarray:
        return columns - self._absorbed.T @ (self._absorbed @ columns)


def _like_a_fault(readout: Readout, shots: Shots) -> np.ndarray:
    """(B, K): further changes of the probe and the cameras, which would be taken for faults of the bench.

    The probe's unrest is judged by its strongest mode, since a pulse that jitters swamps the weak ones. The cameras'
    changes get the upper end of their prior's spread. They can pass for a fault too well to be tested for first.
    """
    shapes = SHAPE_ROOM * unrest(excess_jitter(readout, shots)[:1]) * smooth_shapes(readout)
    cameras = [way.root * np.exp(way.spread) for way in camera_ways(readout)]
    return np.hstack([second_order(readout, DRIFT_ROOM * readout.modes), shapes, *cameras])


def _commonest(signals: np.ndarray, probe: np.ndarray) -> np.ndarray:
    """Each shot's share (S,) of the first principal component of `signals` (S, B), the `probe`'s changes aside."""
    basis = np.linalg.qr(probe)[0]
    shares = svd(signals - signals @ basis @ basis.T)[0][:, 0]
    return shares if shares.sum() >= 0 else -shares
