"""Pixels that have failed since the references, or a part of the sensor that has changed its gain."""

import numpy as np

from thzinv_cli.errors import InputError
from thzinv_cli.inference.consistency.edges import find_edges
from thzinv_cli.optics.references import References
from thzinv_cli.sources.experiment import ChannelData

LISTED = 6
# An edge has power at every frequency. From this share of the probe on it would force the finest time step, and the fit
# would take many minutes to give nonsense. A lower one is left to the search for stray lines.
LOWEST_REFUSED = 0.05


def refuse_edges(counts: np.ndarray, channel: ChannelData, references: References, key: str) -> None:
    """In the shots' typical `counts` (P,) above the dark. The `channel` has this `key` in the config."""
    probe = references.probe
    edges = np.abs(find_edges(counts, probe, np.sqrt(references.noise.variance(np.maximum(probe.counts, counts)))))
    after = np.flatnonzero(edges > LOWEST_REFUSED)
    if not len(after):
        return
    places = [f"{each:.2f}" for each in np.sort(probe.wavelength_nm[after - 1] + probe.wavelength_nm[after]) / 2]
    raise InputError(
        f"{channel.shots.label} jumps by up to {edges.max():.0%} from one pixel to the next, where its references are "
        f"smooth: at {', '.join(places[:LISTED])} nm{' and more' * (len(places) > LISTED)}. No field is that sharp, so "
        f"pixels have failed or changed their gain. Leave them out with {key}.use_nm, or take references with the "
        "sensor as it is now."
    )
