"""Two waveforms on one time axis, and the window that they have in common.

A sample delays the pulse, so a fixed window would cut the two at different places of their ringing. The sample's window
is therefore moved with its pulse, and both are cut alike.
"""

from dataclasses import dataclass, replace

import numpy as np

# The window falls to zero over this share of its reach on either side of the pulse.
TAPERED = 0.3
# A pulse must stand so many standard deviations high for its delay to be measured, and so many steps from the edge.
SEEN_SIGMAS, EDGE_STEPS = 4.0, 5


class NoCommonWindow(ValueError):
    """The two pulses do not both lie within their trusted windows."""


@dataclass(frozen=True)
class Trace:
    """`values` (T,) on the even grid `time_ps`, of which the part `trusted` is.

    Each row of `shared` (K, T) and of `own` (J, T) is an independent error of one standard deviation. Row k of `shared`
    has the same cause in both traces of a pair.
    """

    time_ps: np.ndarray
    trusted: np.ndarray
    values: np.ndarray
    shared: np.ndarray
    own: np.ndarray

    @property
    def span_ps(self) -> np.ndarray:
        return self.time_ps[self.trusted][[0, -1]]

    @property
    def step_ps(self) -> float:
        return float(self.time_ps[1] - self.time_ps[0])

    @property
    def std(self) -> np.ndarray:
        return np.sqrt(np.sum(self.shared**2, axis=0) + np.sum(self.own**2, axis=0))


@dataclass(frozen=True)
class Window:
    """It reaches from `before_ps` ahead of a pulse at `pulse_ps` to `after_ps` behind it."""

    pulse_ps: float
    before_ps: float
    after_ps: float

    def at(self, time_ps: np.ndarray) -> np.ndarray:
        lag = time_ps - self.pulse_ps
        depth = np.minimum(1 + lag / self.before_ps, 1 - lag / self.after_ps) / TAPERED
        return np.sin(np.pi / 2 * np.clip(depth, 0, 1)) ** 2

    def later(self, delay_ps: float) -> "Window":
        return replace(self, pulse_ps=self.pulse_ps + delay_ps)

    def shortened(self, before: float, after: float) -> "Window":
        """To these shares of its reach."""
        return Window(self.pulse_ps, before * self.before_ps, after * self.after_ps)


def common_window(reference: Trace, sample: Trace) -> tuple[Window, float]:
    """The reference's window, and how many ps later the sample's is."""
    inside = _inside(reference)
    pulse, delay = float(reference.time_ps[_envelope(np.gradient(inside)).argmax()]), 0.0
    if np.any((np.abs(sample.values) > SEEN_SIGMAS * sample.std) & sample.trusted):
        delay = _lag(reference, sample)
    firsts, lasts = np.transpose([reference.span_ps, sample.span_ps - delay])
    window = Window(pulse, pulse - firsts.max(), lasts.min() - pulse)
    if min(window.before_ps, window.after_ps) < EDGE_STEPS * reference.step_ps:
        raise NoCommonWindow(
            f"the reference's pulse is at {pulse:.2f} ps in a window from {reference.span_ps[0]:.2f} to "
            f"{reference.span_ps[1]:.2f}, and the sample's at {pulse + delay:.2f} ps in one from "
            f"{sample.span_ps[0]:.2f} to {sample.span_ps[1]:.2f}"
        )
    return window, delay


def _inside(trace: Trace) -> np.ndarray:
    """The values, held constant beyond the trusted window."""
    return np.interp(trace.time_ps, trace.time_ps[trace.trusted], trace.values[trace.trusted])


def _envelope(values: np.ndarray) -> np.ndarray:
    return np.abs(np.fft.ifft(np.fft.rfft(values, 2 * len(values)), 2 * len(values)))[: len(values)]


def _lag(reference: Trace, sample: Trace) -> float:
    """Where the envelope of the correlation of their slopes peaks, between steps. Slopes ignore a baseline."""
    step = reference.step_ps
    times = np.arange(sample.time_ps[0], sample.time_ps[-1], step)
    later = np.gradient(np.interp(times, sample.time_ps, _inside(sample)))
    match = _envelope(np.correlate(later, np.gradient(_inside(reference)), "full"))
    top = int(match[1:-1].argmax()) + 1
    before, at, after = match[top - 1 : top + 2]
    between = np.clip((after - before) / max(2 * (2 * at - before - after), 1e-300), -0.5, 0.5)
    return float(times[0] - reference.time_ps[-1] + step * (top + between))
