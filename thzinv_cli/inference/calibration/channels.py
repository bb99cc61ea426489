"""One bench for several channels, from scans of some of them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from thzinv_cli.optics.bench import Bench, Changes
from thzinv_cli.optics.probe import Probe


def combine(scanned: Mapping[int, Bench], count: int) -> Bench:
    """From one-channel benches by channel number. The first channel's group delay is everybody's time axis.

    Another scanned channel keeps its own group delay and errors, as a difference from that.
    """
    first = scanned[0]
    bench = Bench.ideal(first.dispersion, first.omega, count)
    field, coupling, errors = bench.field.copy(), bench.coupling.copy(), []
    for channel, own in scanned.items():
        changes = bench.no_changes(len(own.errors))
        field[channel], coupling[channel] = own.field[0], own.coupling[0]
        changes.coupling[:, channel] = own.errors.coupling[:, 0]
        if channel:
            field[channel] += 1j * (own.dispersion.phase(first.omega) - first.dispersion.phase(first.omega))
            changes.field[:, channel] = own.path_changes(own.errors, 0).field
        else:
            changes.coefficients[:], changes.field[:, 0] = own.errors.coefficients, own.errors.field[:, 0]
            polynomial = own.path_changes(own.errors, 0).field - own.errors.field[:, 0]
            changes.field[:, [other for other in scanned if other]] = -polynomial[:, None]
        errors.append(changes)
    return replace(bench, field=field, coupling=coupling).with_errors(Changes.join(errors))


def share_light(bench: Bench, probes: Sequence[Probe], channel: int, shift: float) -> Bench:
    """Give an unscanned channel the probe that the first channel's scan found, wherever both are lit.

    It is the same light in the crystal, whatever either sensor makes of it. The channel's true colours are `shift`
    rad/ps above those of its axis.
    """
    first, own, true_omega = probes[0], probes[channel], bench.omega + shift
    both = (first.weight(true_omega) > 0) & (own.weight(bench.omega) > 0)
    if not both.any():
        return bench
    sensors = np.log(first.amplitude(true_omega[both]) / own.amplitude(bench.omega[both]))
    field, errors = bench.field.copy(), replace(bench.errors, field=bench.errors.field.copy())
    field[channel] += bench.path(0).field_at(true_omega) + np.interp(bench.omega, bench.omega[both], sensors)
    errors.field[:, channel] += replace(bench.path(0), field=bench.errors.field[:, 0]).field_at(true_omega)
    return replace(bench, field=field, errors=errors)
