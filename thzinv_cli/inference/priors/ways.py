"""The ways in which a probe may differ from its references."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.linalg import block_diag

from thzinv_cli.inference.instrument import Readout, Shots
from thzinv_cli.inference.model import probe_whitener
from thzinv_cli.inference.priors.envelopes import Envelopes
from thzinv_cli.inference.priors.evidence import LARGEST_SIZE, Estimates, Evidence, Part
from thzinv_cli.inference.priors.pool import probe_modes
from thzinv_cli.inference.probe.movement import dark_shift, reshapings, second_order, sharp_shift
from thzinv_cli.inference.probe.sidebands import Sidebands
from thzinv_cli.inference.probe.structure import octaves_of
from thzinv_cli.inference.probe.unrest import unrest
from thzinv_cli.inference.probe.wander import Wander

# Local changes are correlated over these shares of a channel's bins.
LOCAL_LENGTHS = (1 / 10, 1 / 33, 1 / 110)
# Their usual and their largest size, as shares of the jitter or the noise. What is larger is not the probe.
USUAL_LOCAL, MOST_LOCAL = 0.07, 1.0
# A smooth change of the spectrum is correlated over this share of the window. So much of it is one channel's own.
SMOOTH_LENGTH, SMOOTH_APART = 1 / 15, 0.1
# Its usual and its largest rms. With more room, a broad pulse of a few per cent would pass for one.
USUAL_SMOOTH, MOST_SMOOTH = 0.002, 0.01
# Directions that hold less than this share of any way's strongest are left out: of exact ways, and of rough ones.
WEAKEST_DIRECTION = (1e-4, 0.05)
# The shots' probe usually varies by this share of its jitter more than the references show.
FURTHER_JITTER = 0.2
# Channels usually disagree about a signal by this share of it, over these shares of the window.
USUAL_MISMATCH, MISMATCH_LENGTHS = 0.01, (1 / 15, 1 / 50)
# The probe usually changes its energy by the first share, and one of several channels its throughput by the second.
USUAL_ENERGY, OWN_THROUGHPUT = 0.02, 0.003
# Benches differ widely in these: a camera is cooled or not, and two channels may share a sensor or have a fibre each.
# So a camera usually changes by only the first share of its ways, and their logarithms have the second spread.
CAMERA_SHARE, WIDE_SPREAD = 0.2, 2.5
# So many times their size leaves the known modes free.
AMPLE = 100.0


@dataclass(frozen=True)
class Way:
    """Relative changes `root` (B, r) of the probe at their usual size, with the `spread` and `largest` of a `Part`.

    A way that is only `rough` may lose its weakest directions. The others may grow to many times the noise. An
    `unfamiliar` way is one whose shapes no reference showed, so that a field could be taken for it.
    """

    root: np.ndarray
    spread: float = 1.5
    largest: float = LARGEST_SIZE
    rough: bool = False
    unfamiliar: bool = False

    def times(self, factor: float) -> "Way":
        return replace(self, root=self.root * factor, largest=self.largest / factor)


def familiar_ways(readout: Readout, jitter: np.ndarray) -> list[Way]:
    return light_ways(readout, jitter) + camera_ways(readout)


def light_ways(readout: Readout, jitter: np.ndarray) -> list[Way]:
    """The probe's `jitter` (B, M); its energy; a channel's own throughput; its spectrum."""
    channel = readout.channel
    throughputs = [Way(OWN_THROUGHPUT * (channel[:, None] == np.unique(channel)), WIDE_SPREAD)] if channel.any() else []
    return [Way(jitter), Way(np.full((len(channel), 1), USUAL_ENERGY)), *throughputs, reshaping_way(readout)]


def camera_ways(readout: Readout) -> list[Way]:
    """Each channel's dark level or stray light, and its fringes. One of several may also move or tilt on its own."""
    channels = range(len(readout.tracks))
    roots = [CAMERA_SHARE * block_diag(*(of(readout, each) for each in channels)) for of in (dark_shift, _sliding)]
    if len(channels) > 1:
        place = (readout.delay_ps - readout.delay_ps.mean()) / readout.delay_ps.std()
        shapes = np.column_stack([CAMERA_SHARE * reshaping_way(readout).root, OWN_THROUGHPUT * place])
        roots.append(np.hstack([shapes * (readout.channel[:, None] == each) for each in channels]))
    return [Way(root, WIDE_SPREAD) for root in roots]


def _sliding(readout: Readout, channel: int) -> np.ndarray:
    """An etalon's fringes slide as it warms, while structure of other periods stays in place."""
    return np.vstack(octaves_of(sharp_shift(readout, channel)))[2:].T


def reshaping_way(readout: Readout) -> Way:
    """The outline changes apart from the fine structure, which stays in place if it is the sensor's.

    Dim references miss these changes.
    """
    shapes = reshapings(readout)
    outline = np.vstack([octaves_of(shapes[readout.channel == each].T)[0].T for each in np.unique(readout.channel)])
    return Way(np.hstack([outline, shapes - outline]))


@lru_cache(1)
def local_ways(readout: Readout) -> Sequence[Way]:
    """The probe's jitter with its long-range order taken away, and then a coloured share of the detector's noise.

    A real probe wanders into shapes that no reference showed, mostly at the colours where it is restless. Where it is
    dim, stray light and the dark level take over, and no jitter weaker than the noise would have shown.
    """
    noise, ways = np.sqrt(readout.reference_variance), []
    for root, lengths in ((readout.modes / noise[:, None], LOCAL_LENGTHS), (np.ones((1, 1)), LOCAL_LENGTHS[1:])):
        for length in lengths:
            shapes = noise[:, None] * _root(root @ root.T * _near(readout, length))
            ways.append(Way(shapes, largest=MOST_LOCAL, rough=True, unfamiliar=True).times(USUAL_LOCAL))
    return ways


def mismatch_ways(readout: Readout, fields: np.ndarray) -> list[Way]:
    """What several modulated channels may disagree by, where shots with these `fields` (S, C, B) have their signal.

    No bench is modelled perfectly, and a probe that has drifted encodes a little differently. A field and a drift
    that cancel in one channel do not quite cancel in the other. Without this room, a large pair of them would be
    called in to explain a small disagreement.
    """
    if readout.modulated.sum() < 2:
        return []
    written = fields.copy()
    written[:, 0] -= 1
    power, ways = 4 * np.sum(written**2, axis=1).mean(axis=0), []
    for length in MISMATCH_LENGTHS:
        near = _near(readout, length) * (readout.channel[:, None] == readout.channel)
        signal = np.sqrt(near @ power / near.sum(axis=1))
        ways.append(Way(USUAL_MISMATCH * _root(near * np.outer(signal, signal)), spread=1.0, rough=True))
    return ways


def smooth_way(readout: Readout) -> Way:
    """A change of the spectrum in no known shape, as when a filter or an amplifier warms.

    Channels see it nearly alike: their wavelength axes need not agree.
    """
    alike = 1 + SMOOTH_APART**2 * (readout.channel[:, None] == readout.channel)
    root = _root(_near(readout, SMOOTH_LENGTH) * alike)
    return Way(root, largest=MOST_SMOOTH, unfamiliar=True).times(USUAL_SMOOTH)


def smooth_shapes(readout: Readout) -> np.ndarray:
    """(B, r): any change of the probe that is smooth and the same in all channels, of 100 % rms."""
    return _root(np.mean([_near(readout, length) for length in LOCAL_LENGTHS[:2]], axis=0))


def _near(readout: Readout, length: float) -> np.ndarray:
    """(B, B): a Gaussian correlation over this share of the window."""
    place = readout.delay_ps / np.ptp(readout.delay_ps)
    return np.exp(-np.minimum(0.5 * ((place[:, None] - place) / length) ** 2, 60))


def _root(covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    keep = values > 1e-4 * values[-1]
    return vectors[:, keep] * np.sqrt(values[keep])


def ways_to_vary(readout: Readout, wander: Wander, sidebands: Sidebands, excess: np.ndarray | float = 0.0) -> list[Way]:
    """Within the run, beyond what the references show: the familiar ways, and more if the probe wanders or has an
    `excess` (M,) of jitter.

    It then leaves the place where the modes were measured. And dividing a shot by the probe of its moment does not
    undo what that probe did to the `sidebands`. If most modes have an excess, so has the jitter too weak for a mode.
    """
    ways = [way.times(FURTHER_JITTER) for way in familiar_ways(readout, readout.modes + sidebands.of_modes)]
    if wander.seen or np.any(excess):
        ways += [Way(second_order(readout, readout.modes * np.sqrt(1 + excess))), Way(sidebands.of_modes, rough=True)]
    if wander.seen or unrest(excess) > 1:
        ways += [way.times(unrest(excess)) for way in local_ways(readout)]
    return ways


def bent_ways(readout: Readout, excess: np.ndarray) -> list[Way]:
    """A spectrum that moves to and fro is smeared, so an `excess` (M,) of jitter changes its mean."""
    return [Way(second_order(readout, readout.modes * np.sqrt(excess)), 1.0)] if excess.any() else []


@dataclass(frozen=True)
class Directions:
    """`columns` (B, E) that span some `ways`, and each as a part (E, E) of their amounts. An amount of 1 is 100 %."""

    ways: Sequence[Way]
    columns: np.ndarray
    parts: list[Part]

    @classmethod
    def of(cls, ways: Sequence[Way], weight: np.ndarray) -> "Directions":
        if not ways:
            return cls(ways, np.empty((len(weight), 0)), [])
        seen, unit = [way.root * weight[:, None] for way in ways], np.linalg.norm(weight)
        least = [
            WEAKEST_DIRECTION[way.rough] * np.linalg.norm(each, 2) if each.size else 1
            for way, each in zip(ways, seen, strict=True)
        ]
        together = np.hstack([each / max(size, 1e-30) for each, size in zip(seen, least, strict=True)])
        values, vectors = np.linalg.eigh(together @ together.T)
        basis = vectors[:, values > 1]
        roots = [basis.T @ each / unit for each in seen]
        parts = [Part(root @ root.T, way.spread, way.largest) for root, way in zip(roots, ways, strict=True)]
        return cls(ways, basis * unit / weight[:, None], parts)


def weak_modes(readout: Readout, references: Shots) -> np.ndarray:
    """(B, W): jitter of the references that is too weak or too varied to have given a mode.

    Many shots show it all the same, and without these modes would take it for a field of their own.
    """
    weight = readout.reference_variance**-0.5
    data = (references.ratio - 1) * references.weight
    whiten = probe_whitener(AMPLE * readout.modes * weight[:, None])
    directions = Directions.of(local_ways(readout), weight)
    columns = whiten * weight @ directions.columns
    estimates = Estimates.of(columns.T @ columns, (data - data.mean(axis=0)) @ whiten @ columns)
    evidence = Evidence(estimates, Envelopes.none(), directions.parts).only(waveform=False)
    covariance = evidence.prior(evidence.best(iterations=25).parameters)
    return probe_modes(directions.columns @ covariance @ directions.columns.T, weight)
