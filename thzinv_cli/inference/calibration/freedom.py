"""The ways in which a bench may differ from the ideal one, and how far at the most."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial
from scipy.fft import dct, idct

from thzinv_cli.inference.calibration.scales import Group
from thzinv_cli.optics.bench import Bench, Changes
from thzinv_cli.optics.probe import LIT_LEVEL, Probe

# Limits of the scales, from too small to matter to more than a working bench has. The coupling's are at the carrier,
# then its slope and curvature over the bright half-width; a ripple's are the rms of one band.
PHASE_LIMITS = (np.radians(0.05), np.radians(15))
COLOUR_LIMITS = (0.001, 0.3)
RIPPLE_LIMITS = (1e-5, 0.2)
# A further channel against the first: the log of its gain, and its wavelength axis in bright half-widths.
GAIN_LIMITS, AXIS_LIMITS = (0.001, 0.5), (1e-4, 0.05)
# Ripples are waves in ω, in bands this many times apart. The longest has this period, in widths of the lit spectrum.
BAND_RATIO, LONGEST_PERIOD = 1.45, 1.3
# Finer ripples than this many bins to a period average out in a bin. The phase's are rarely as fine as a sensor's.
BINS_PER_PERIOD, MOST_AMPLITUDE_WAVES, MOST_PHASE_WAVES = 3.0, 112, 64
# Without a scan the phase has only so many waves, and those past this one fade with the square of their number.
SLOW_WAVES, FADING_WAVE = 32, 12
# A spectrum's structure is judged in bands that begin at so many half periods across it. What is slower is the light's.
SENSOR_BANDS, SENSOR_LIMITS = 10 * 1.6 ** np.arange(6), (0.001, 1.0)


@dataclass(frozen=True)
class Freedom:
    """The unknowns are the amounts of `changes`. Each belongs to one of the `groups`."""

    changes: Changes
    groups: tuple[Group, ...]

    @classmethod
    def each(cls, changes: Changes, low: float, high: float) -> "Freedom":
        """Every change with a scale of its own."""
        return cls(changes, tuple(Group(np.array([row]), low, high) for row in range(len(changes))))

    @classmethod
    def join(cls, many: Sequence["Freedom"]) -> "Freedom":
        starts = np.cumsum([0, *(len(each.changes) for each in many)])
        groups = (
            Group(group.rows + start, group.low, group.high)
            for each, start in zip(many, starts, strict=False)
            for group in each.groups
        )
        return cls(Changes.join([each.changes for each in many]), tuple(groups))

    def widest_scales(self) -> np.ndarray:
        scales = np.empty(len(self.changes))
        for group in self.groups:
            scales[group.rows] = group.high
        return scales

    def first_scales(self) -> np.ndarray:
        """Generous ones, since a fit that starts without room takes long to ask for it."""
        scales = np.empty(len(self.changes))
        for group in self.groups:
            scales[group.rows] = max(group.low, group.high / 5)
        return scales


def chirp_freedom(bench: Bench, probe: Probe) -> Freedom:
    """The polynomial. Each order may move the window's edge by a fraction of what the one before it may."""
    order, lit = len(bench.dispersion.coefficients), probe.omega[probe.lit]
    changes, window = bench.no_changes(order), np.ptp(bench.dispersion.delay(lit))
    changes.coefficients[:] = np.diag(
        window / 4 * 0.3 ** np.arange(order) / (np.ptp(lit) / 2) ** np.arange(1, order + 1)
    )
    return Freedom.each(changes, 1, 1)


def phase_freedom(bench: Bench, channels: Sequence[int], std_deg: float | None) -> Freedom:
    """One offset of the coupling's phase in all of `channels`: by the evidence, or within the user's `std_deg`."""
    changes = bench.no_changes(int(std_deg != 0))
    changes.coupling[:, channels, 0] = 1j
    return Freedom.each(changes, *(PHASE_LIMITS if std_deg is None else np.radians([std_deg, std_deg])))


def colour_freedom(bench: Bench, channels: Sequence[int], probe: Probe, *, phase: bool) -> Freedom:
    """The slope and curvature of the coupling's size and then, with `phase`, of its phase, in all of `channels`."""
    half_width, kinds = np.ptp(probe.omega[probe.bright]) / 2, (1, 1j)[: 1 + phase]
    changes = bench.no_changes(2 * len(kinds))
    terms = np.vstack([kind * np.diag([half_width**-1, half_width**-2]) for kind in kinds])
    changes.coupling[:, channels, 1:] = terms[:, None]
    return Freedom.each(changes, *COLOUR_LIMITS)


def gain_freedom(bench: Bench, channel: int) -> Freedom:
    changes = bench.no_changes(1)
    changes.coupling[:, channel, 0] = 1
    return Freedom.each(changes, *GAIN_LIMITS)


def axis_freedom(bench: Bench, channel: int, probe: Probe) -> Freedom:
    """A channel's wavelength axis against the first's: a shift in rad/ps, then a stretch of as much at the edges.

    Light of the colour ω + δ has the phase φ(ω) + τ(ω)·δ.
    """
    changes, half_width = bench.no_changes(2), np.ptp(probe.omega[probe.bright]) / 2
    delay = bench.dispersion.delay(bench.omega)
    changes.field[:, channel] = 1j * np.array([delay, delay * (bench.omega - bench.dispersion.carrier) / half_width])
    return Freedom.each(changes, *(half_width * np.array(AXIS_LIMITS)))


def ripple_freedom(bench: Bench, probe: Probe, bins: int) -> Freedom:
    """The true amplitude and phase of a one-channel bench's probe, as waves in ω with a scale for each band."""
    waves = int(LONGEST_PERIOD * bins / BINS_PER_PERIOD)
    amplitude = _waves(bench, probe, min(waves, MOST_AMPLITUDE_WAVES))
    phase = _beyond_polynomial(_waves(bench, probe, min(waves, MOST_PHASE_WAVES)), bench, probe)
    return Freedom.join([_in_bands(bench, amplitude), _in_bands(bench, 1j * phase), _edges(bench, probe)])


def slow_ripple_freedom(bench: Bench, probe: Probe) -> Freedom:
    """Phase ripple in all channels, as far as the shots alone can judge it: one scale, its rms, for all periods."""
    waves = _beyond_polynomial(_waves(bench, probe, SLOW_WAVES), bench, probe)
    changes, number = bench.no_changes(len(waves)), np.arange(len(waves)) // 2 + 1
    sizes = 1 / np.hypot(1, (number / FADING_WAVE) ** 2)
    changes.field[:] = 1j * (waves * sizes[:, None])[:, None] / np.sqrt(sizes @ sizes / 2)
    return Freedom(changes, (Group(np.arange(len(waves)), *RIPPLE_LIMITS),))


def sensor_freedom(bench: Bench, channel: int, probe: Probe) -> Freedom:
    """The share of a measured spectrum's structure that is the sensor's, in each band of periods."""
    lit = probe.omega[probe.lit]
    inside = (bench.omega >= lit.min()) & (bench.omega <= lit.max())
    level = np.log(np.maximum(probe.amplitude(bench.omega[inside]), np.sqrt(LIT_LEVEL) / 2))
    place = np.linspace(-1, 1, len(level))
    # The outline's slopes at the ends would leak into every band.
    terms = dct(level - polynomial.polyval(place, polynomial.polyfit(place, level, 4)))
    band = np.searchsorted(SENSOR_BANDS, np.arange(len(terms)), "right") - 1
    changes = bench.no_changes(len(SENSOR_BANDS))
    structure = idct(terms * (band == np.arange(len(SENSOR_BANDS))[:, None]))
    changes.field[:, channel] = [-np.interp(bench.omega, bench.omega[inside], each) for each in structure]
    return Freedom.each(changes, *SENSOR_LIMITS)


def _waves(bench: Bench, probe: Probe, count: int) -> np.ndarray:
    """(2·count, Q): the cosine and sine of each wave in turn."""
    turn = 2 * np.pi * (bench.omega - probe.centroid) / (LONGEST_PERIOD * np.ptp(probe.omega[probe.lit]))
    angles = np.outer(np.arange(1, count + 1), turn)
    return np.stack([np.cos(angles), np.sin(angles)], axis=1).reshape(2 * count, -1)


def _beyond_polynomial(phases: np.ndarray, bench: Bench, probe: Probe) -> np.ndarray:
    """Without what the polynomial can do, so that α and time zero keep their meaning whatever the ripple."""
    place, root = (bench.omega - probe.centroid) / np.ptp(bench.omega), np.sqrt(probe.weight(bench.omega))
    powers = polynomial.polyvander(place, len(bench.dispersion.coefficients) + 1)
    return phases - (powers @ np.linalg.lstsq(powers * root[:, None], (phases * root).T)[0]).T


def _in_bands(bench: Bench, waves: np.ndarray) -> Freedom:
    changes = bench.no_changes(len(waves))
    band = np.floor(np.log(np.arange(len(waves)) // 2 + 1) / np.log(BAND_RATIO))
    members = [np.flatnonzero(band == each) for each in np.unique(band)]
    for rows in members:
        changes.field[rows, 0] = waves[rows] * np.sqrt(2 / len(rows))
    return Freedom(changes, tuple(Group(rows, *RIPPLE_LIMITS) for rows in members))


def _edges(bench: Bench, probe: Probe) -> Freedom:
    """How fast the light fades beyond either end of the lit pixels, which the references cannot show."""
    lit, changes = probe.omega[probe.lit], bench.no_changes(2)
    beyond = np.maximum([lit.min() - bench.omega, bench.omega - lit.max()], 0)
    changes.field[:, 0] = np.tanh(beyond / (0.1 * np.ptp(lit)))
    return Freedom.each(changes, 0.01, 1)
