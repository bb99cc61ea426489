"""A scan as it would have been under the references' own probe.

The scan's likelihood adds the probe's changes to the ratio. In truth they also multiply the signal, and change its
sidebands. Left in, a probe that has drifted since the references would pass for a coupling that changes with colour
and for a ripple, and the shots would be corrected for faults that the bench does not have.
"""

from dataclasses import replace

import numpy as np

from thzinv_cli.inference.calibration.scan_likelihood import ScanLikelihood
from thzinv_cli.inference.calibration.scan_model import Prediction
from thzinv_cli.inference.instrument import DIMMEST_RATIO
from thzinv_cli.inference.probe.sidebands import light_path
from thzinv_cli.optics.encoding import path_slopes


def with_additive_probe(likelihood: ScanLikelihood, fitted: Prediction) -> ScanLikelihood:
    """For a scan that is rid of what each step's probe did to the signal, as far as the `fitted` model shows it."""
    scan, model, power = likelihood.scan, fitted.model, fitted.ratio
    level = np.maximum(1 + scan.ratio - power - likelihood.residual(power) / likelihood.weight, DIMMEST_RATIO)
    sidebands = np.empty_like(level)
    for step, (spectrum, field) in enumerate(zip(fitted.spectra, fitted.field, strict=True)):
        light = light_path(model.centres, np.log(level[step, :, None]))
        slopes = path_slopes(fitted.response, spectrum[None], model.centres, model.spacing, light)
        sidebands[step] = 2 * (field.conj() * slopes[0, :, 0]).real
    divided = replace(scan, ratio=scan.ratio / level - sidebands + level - 1)
    return ScanLikelihood(divided, likelihood.modes, likelihood.variance / level**2, likelihood.excess)
