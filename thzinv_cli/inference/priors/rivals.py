"""Two readings of a run that its posterior can rule out on the prior's word alone. The bands are made to reach them.

They add to the doubt and leave the posterior's mean where it is.
"""

from dataclasses import replace

import numpy as np

from thzinv_cli.inference.priors.common import Belief, Common

# A level so many standard deviations from the result's is, within its own error, at the edge of the 95 % band.
CONTESTED = 1.5


def with_a_hidden_pulse(common: Common, belief: Belief) -> Belief:
    """For a run without a signal: what only an unfamiliar drift explains is a field, at even odds.

    The evidence cannot set those odds, since the room for such a drift was measured on shots that would hold the pulse.
    """
    if not any(way.unfamiliar for way in common.directions.ways):
        return belief
    rival = common.likeliest(unfamiliar=False)
    apart = rival.mean - belief.mean
    return replace(belief, covariance=belief.covariance + (rival.covariance + np.outer(apart, apart)) / 2)


def with_the_level_of_no_tails(common: Common, belief: Belief) -> tuple[Belief, float]:
    """For a probe that has drifted: a pulse without tails can be given some, and the drift that would hide them.

    Also how far the zero level would move without them, or 0 if the band reached that already.
    """
    apart, level = common.likeliest(tails=False).mean - belief.mean, common.zero_level
    shift, variance = abs(float(level @ apart)), float(level @ belief.covariance @ level)
    if shift**2 <= CONTESTED**2 * variance:
        return belief, 0.0
    lacking = CONTESTED**-2 - variance / shift**2
    return replace(belief, covariance=belief.covariance + lacking * np.outer(apart, apart)), shift
