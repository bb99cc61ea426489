"""The room that a probe gets to have drifted between the references and the shots."""

from dataclasses import dataclass, replace

import numpy as np

from thzinv_cli.inference.instrument import Readout
from thzinv_cli.inference.priors.ways import Way, camera_ways, light_ways, local_ways, smooth_way
from thzinv_cli.inference.probe.movement import second_order
from thzinv_cli.inference.probe.timeline import Timeline
from thzinv_cli.inference.probe.wander import Wander

# A probe that changed by more than this share of the usual size would have been seen to wander.
MOST_UNSEEN = 0.4
# The prior chance of a step between the references and the shots, for a probe that is otherwise steady.
# Where the pulse fills the window the data cannot tell, so the prior takes no side.
STEP_CHANCE = 0.5
# From this posterior chance on, a step is taken to have happened.
SETTLED_CHANCE = 0.9
# A step is mostly one of energy. In the other familiar ways it usually has this share of their size.
OTHER_STEPS = 0.3
# The prior spread of the log size of a wander that has been measured.
MEASURED_SPREAD = 0.5


@dataclass(frozen=True)
class SlowChanges:
    """In each of the sample's slow `cosines` (k, S): the probe's `local` ways at the sizes found, and a root (B, r) of
    the covariance of `others`, relative changes that follow none of its `ways_to_vary`.
    """

    cosines: np.ndarray
    local: list[Way]
    others: np.ndarray


@dataclass(frozen=True)
class Room:
    """Between the references and the run: the probe's `wander`, and with the chance `step_chance` also `steps`."""

    wander: list[Way]
    steps: list[Way]
    step_chance: float

    @property
    def known(self) -> int:
        """The number of shapes that the references have shown."""
        return self.wander[0].root.shape[1] if self.wander else 0

    @classmethod
    def of(
        cls, readout: Readout, timeline: Timeline, wander: Wander, slow: SlowChanges | None, *, wary: bool
    ) -> "Room":
        """A probe that wanders during the shots was wandering before them, as fast and at the same colours.

        It may have moved further than its modes hold. Other slow changes may be the waveform's or the probe's. They
        get room too, but no more than the probe jitters or drifts at that colour, or a pulse that fades would pass
        for a drift. While no signal is known, we are `wary` even of a probe that seems steady.
        """
        if not timeline.may_drift:
            return cls([], [], 0.0)
        jitter, energy, *others = light_ways(readout, readout.modes)
        steps = [energy, *(way.times(OTHER_STEPS) for way in (jitter, *others)), smooth_way(readout)]
        variance = timeline.variance_of_drift(wander)
        # The cameras are no part of a step, or the sight of fringes that stayed in place would speak against one.
        cameras = [way.times(OTHER_STEPS) for way in camera_ways(readout)]
        ways = [Way(readout.modes * np.sqrt(variance), MEASURED_SPREAD), *cameras]
        if not (wander.seen or wary):
            return cls(ways, steps, STEP_CHANCE)
        local = local_ways(readout)
        if not wander.seen:
            return cls([*ways, *steps, *(replace(way, largest=MOST_UNSEEN) for way in local)], [], 0.0)
        ways.append(Way(second_order(readout, ways[0].root), 2 * MEASURED_SPREAD))
        if slow is None:
            return cls([*ways, *steps, *local], [], 0.0)
        onward = np.sqrt(timeline.walk_ratio(slow.cosines))
        ways += [replace(way.times(onward), spread=2 * MEASURED_SPREAD) for way in slow.local]
        most = np.sqrt(readout.modes**2 @ np.maximum(variance, 1))
        capped = slow.others * np.minimum(onward, most / (np.linalg.norm(slow.others, axis=1) + 1e-30))[:, None]
        return cls([*ways, *steps, Way(capped, 0.0, rough=True, unfamiliar=True)], [], 0.0)
