"""The evidence test that keeps a learned prior from suppressing what only one shot has.

Each candidate is an addition to the prior: a burst of some duration at some time, or a probe far from its usual self.
A shot's residual gives every candidate's Bayes factor in a few matrix products.
"""

from copy import copy
from math import erfc, prod

import numpy as np

from thzinv_cli.inference.decompose import svd
from thzinv_cli.inference.instrument import Instrument
from thzinv_cli.inference.model import Model, State, field_jacobian, probe_whitener, single
from thzinv_cli.inference.optimise import Mode
from thzinv_cli.inference.solvers.bursts import RANK, WIDTH, burst, pulse_parts
from thzinv_cli.kernel.call import Packed, call
from thzinv_cli.kernel.matrix import Matrix

# Log Bayes factors: to call a shot unusual, and then to go on widening its prior.
UNUSUAL_EVIDENCE = 10.0
FURTHER_EVIDENCE = 3.0
AMPLITUDES = np.geomspace(0.001, 0.5, 10)
CYCLE_THZ, TRIALS, NOTICED_SHARE = 1.0, 100, 0.9
# The shortest burst has nothing above the first share of the grid's highest frequency, and the second is that edge.
BURST_BAND, BURST_EDGE = 0.8, 0.07
# Elements of a filter or of a map count as zero below this share of the largest one's norm.
NEGLIGIBLE = 2e-5
# A map acts in proportion to its own field, and the first has a field near 1. It is left out where that is below this.
FAINT_FIELD = 1e-3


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
            self.bursts += [(centre, length) for centre in np.arange(first, last, WIDTH * length)]
            length *= 2
        fields = np.array([burst(self.time_ps, *each) / self.gain for each in self.bursts])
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

    def best_of_each(self, evidence: np.ndarray) -> tuple[float, float]:
        """The largest of one shot's `evidence` (candidates, amplitudes) for its probe, and for a burst."""
        by_probe, by_burst = np.split(evidence, [len(self.probes)])
        return by_probe.max(), by_burst.max(initial=-np.inf)

    def best_probe(self, evidence: np.ndarray) -> np.ndarray:
        """Further modes (B, K)."""
        candidate, size = _best(evidence[: len(self.probes)])
        return size * self.probes[candidate]

    def best_pulse(self, evidence: np.ndarray) -> list[np.ndarray]:
        """The `pulse_parts` of the best burst."""
        candidate, size = _best(evidence[len(self.probes) :])
        return [size / self.gain * part for part in pulse_parts(self.time_ps, *self.bursts[candidate])]


def _best(evidence: np.ndarray) -> tuple[int, float]:
    """The candidate and its size. It was picked for fitting these very data, so it is made stronger than was found."""
    candidate, amplitude = divmod(int(np.argmax(evidence)), len(AMPLITUDES))
    return candidate, 1.5 * AMPLITUDES[amplitude]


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
