"""The evidence test that keeps a learned prior from suppressing what only one shot has.

Each candidate is an addition to the prior: a burst of some duration at some time, or a probe far from its usual self.
A shot's residual gives every candidate's Bayes factor in a few matrix products.
"""

from copy import copy
from dataclasses import dataclass
from math import erfc, prod

import numpy as np

from thzinv_cli.inference.decompose import svd
from thzinv_cli.inference.instrument import Instrument
from thzinv_cli.inference.model import Model, State, field_jacobian, probe_whitener, single
from thzinv_cli.inference.optimise import Mode
from thzinv_cli.kernel.call import Packed, call
from thzinv_cli.kernel.matrix import Matrix

# Log Bayes factors: to call a shot unusual, and then to go on widening its prior.
UNUSUAL_EVIDENCE = 10.0
FURTHER_EVIDENCE = 3.0
# A probe far from its usual self strays in many modes at once, and one candidate holds only some of them. So the probe
# is widened first if it has this share of the best evidence. A burst that is real will still be there afterwards.
PROBE_FIRST = 0.5
RANK = 8
AMPLITUDES = np.geomspace(0.001, 0.5, 10)
BURST_WIDTH = 2.5
CYCLE_THZ, TRIALS, NOTICED_SHARE = 1.0, 100, 0.9
# The shortest burst has nothing above the first share of the grid's highest frequency, and the second is that edge.
BURST_BAND, BURST_EDGE = 0.8, 0.07
# Elements of a filter or of a map count as zero below this share of the largest one's norm.
NEGLIGIBLE = 2e-5
# A map acts in proportion to its own field, and the first has a field near 1. It is left out where that is below this.
FAINT_FIELD = 1e-3


@dataclass(frozen=True)
class Addition:
    """More columns for the field's basis (T, K) and for the probe modes (B, K')."""

    basis: np.ndarray
    modes: np.ndarray


class Surprise:
    """The first candidates are the probe's: its energy and strong modes, then its weak ones, whose tails are long.

    The others, if `bursts`, are fields.
    """

    def __init__(
        self, instrument: Instrument, model: Model, typical: Mode, weight: np.ndarray, root: np.ndarray, *, bursts: bool
    ):
        self.time_ps, self.gain = instrument.time_ps, instrument.gain
        state, count = model.state(typical.x[None]), len(weight)
        shapes = svd(model.modes * weight[:, None])[2] @ model.modes.T
        shapes *= np.linalg.norm(weight) / np.maximum(np.linalg.norm(shapes * weight, axis=1, keepdims=True), 1e-9)
        starts, shapes = range(3, max(len(shapes), 4), RANK // 2), np.vstack([shapes, np.zeros((3 + RANK, count))])
        weak = [0.02 * shapes[start : start + RANK].T for start in starts]
        self.probes = np.array([np.vstack([np.ones(count), 0.2 * shapes[: RANK - 1]]).T, *weak])

        self.bursts: list[tuple[float, float]] = []
        first, last = instrument.readout.delay_ps.min(), instrument.readout.delay_ps.max()
        length = 2 * instrument.step_ps
        while bursts and length < (last - first) / 6:
            self.bursts += [(centre, length) for centre in np.arange(first, last, BURST_WIDTH * length)]
            length *= 2
        fields = np.array([self._burst(*burst, BURST_WIDTH, RANK) for burst in self.bursts])
        fields = fields.reshape(len(self.bursts), len(self.time_ps), RANK)

        maps = _smoothed(instrument.maps)
        by_field = Matrix(_side_by_side(fields), NEGLIGIBLE).after(single(field_jacobian(state, maps)))
        seen = np.hstack([state.power.T * _side_by_side(self.probes), by_field]) * weight[:, None]
        seen, explained = (
            each.reshape(len(each), -1, RANK).transpose(1, 0, 2) for each in (seen, (root @ typical.jacobian.T) @ seen)
        )
        strengths, directions = np.linalg.eigh(seen.mT @ seen - explained.mT @ explained)
        odds = np.maximum(strengths, 0)[:, None] * AMPLITUDES[:, None] ** 2
        rewards, penalties = 0.5 * AMPLITUDES[:, None] ** 2 / (1 + odds), 0.5 * np.log1p(odds).sum(axis=2)
        times = slice(None if self.bursts else 0)
        self._tried = penalties.shape
        self._maps = Matrix(maps.reshape(-1, len(self.time_ps))[:, times], NEGLIGIBLE)
        self._candidates = Packed(
            Matrix(_side_by_side(self.probes @ directions[: len(self.probes)])),
            Matrix(_side_by_side(fields @ directions[len(self.probes) :])[times], NEGLIGIBLE),
            len(AMPLITUDES),
            single(rewards).ravel(),
            single(penalties).ravel(),
        )

    def within(self, largest: np.ndarray) -> "Surprise":
        """The same test, but quicker, for states whose fields are no larger than these (C, B)."""
        other = copy(self)
        other._maps = self._maps.only(largest.ravel() > FAINT_FIELD)
        return other

    def evidence(self, state: State, force: np.ndarray) -> np.ndarray:
        """Log Bayes factors (candidates, amplitudes, S), from the state and residual / σ² (S, B) at the modes."""
        return self._weighed(state, force, prod(self._tried))[0].T.reshape(*self._tried, len(force))

    def strongest(self, state: State, force: np.ndarray) -> np.ndarray:
        """Each shot's largest, (S,)."""
        return self._weighed(state, force, 0)[1][:, 0]

    def _weighed(self, state: State, force: np.ndarray, wanted: int) -> list[np.ndarray]:
        return call("evidence", len(force), [force, state.probe, state.fields, self._maps, self._candidates], wanted, 1)

    def addition(self, evidence: np.ndarray) -> Addition:
        """The best candidate for one shot's `evidence` (candidates, amplitudes).

        It was picked for fitting these very data, so it is made wider and stronger than the test found it.
        """
        by_probe = evidence[: len(self.probes)]
        chosen = by_probe if by_probe.max() > PROBE_FIRST * evidence.max() else evidence
        candidate, amplitude = np.unravel_index(np.argmax(chosen), chosen.shape)
        size = 1.5 * AMPLITUDES[amplitude]
        if candidate < len(self.probes):
            return Addition(np.empty((len(self.time_ps), 0)), size * self.probes[candidate])
        centre, length = self.bursts[candidate - len(self.probes)]
        return Addition(size * self._burst(centre, 0.8 * length, 1.6 * BURST_WIDTH, 2 * RANK), self.probes[0, :, :0])

    def _burst(self, centre: float, length: float, width: float, rank: int) -> np.ndarray:
        """The leading (T, rank) of a squared-exponential process under a Gaussian `width` lengths wide.

        Its eigenfunctions are Hermite functions (Mehler's formula).
        """
        a, b = 1 / (2 * (width * length) ** 2), 1 / (2 * length**2)
        c = np.sqrt(a * a + 2 * a * b)
        ratio, x = b / (a + b + c), np.sqrt(2 * c) * (self.time_ps - centre)
        columns = [np.zeros_like(x), np.sqrt(2 * c / (a + b + c)) * np.exp(-np.minimum(x**2 / 2, 200))]
        for order in range(1, rank):
            columns.append(np.sqrt(2 * ratio / order) * x * columns[-1] - ratio * np.sqrt(1 - 1 / order) * columns[-2])
        return np.stack(columns[1:], axis=1) / self.gain


def _smoothed(maps: np.ndarray) -> np.ndarray:
    """The encoding of what a burst can hold. Without the grid's sharp cut-off, a time reaches only nearby bins."""
    size = 64 * (maps.shape[-1] // 64 + 2)
    passed = np.array([erfc((2 * each - BURST_BAND) / BURST_EDGE) / 2 for each in np.fft.rfftfreq(size)], np.float32)
    return np.fft.irfft(np.fft.rfft(single(maps), size) * passed, size)[..., : maps.shape[-1]]


def _side_by_side(blocks: np.ndarray) -> np.ndarray:
    return blocks.transpose(1, 0, 2).reshape(blocks.shape[1], -1)


def faintest_noticed(
    surprise: Surprise, instrument: Instrument, model: Model, typical: Mode, weight: np.ndarray
) -> float:
    """The peak modulation from which a single cycle in one shot is called unusual nine times in ten; inf if none is.

    The cycle is centred near `CYCLE_THZ`, and comes anywhere in the trusted window.
    """
    rng, time = np.random.default_rng(0), instrument.time_ps
    width = max(1 / (2 * np.pi * CYCLE_THZ), 2 * instrument.step_ps)
    place = (time - np.quantile(time[instrument.trusted], (np.arange(TRIALS) + 0.5) / TRIALS)[:, None]) / width
    state = model.state(typical.x[None])
    signal = place * np.exp(0.5 - np.minimum(place**2, 200) / 2) @ field_jacobian(state, instrument.maps).T * weight
    whiten = probe_whitener(typical.jacobian)
    signal, noise = signal @ whiten @ whiten * weight, rng.standard_normal(signal.shape) @ whiten * weight
    for size in np.geomspace(0.1 * instrument.noise_level, 1, 120):
        evidence = surprise.evidence(state, size * signal + noise)[len(surprise.probes) :]
        if np.mean(evidence.max(axis=(0, 1), initial=0) > UNUSUAL_EVIDENCE) >= NOTICED_SHARE:
            return float(size)
    return np.inf
