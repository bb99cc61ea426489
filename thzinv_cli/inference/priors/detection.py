"""Is there a waveform in the run's mean, or only a probe that has drifted?

The test supposes that there is none, so that every slow change of the shots counts towards the room for drift. The
run's full model cannot decide this: once it has a waveform, a drift that grows passes for a waveform that grows.
"""

import numpy as np

from thzinv_cli.inference.model import probe_whitener
from thzinv_cli.inference.priors.equations import Equations
from thzinv_cli.inference.priors.sampled_run import SampledRun
from thzinv_cli.inference.priors.variation import Varied, slow_changes
from thzinv_cli.inference.probe.following import weights_beside_the_mean


def mean_evidence(run: SampledRun, varied: Varied) -> float:
    """The log evidence for a waveform. Only what `varied` says of the fast changes is used."""
    point = run.without_field()
    wander = run.wander(point.solved, weights_beside_the_mean)
    scatter, count = run.scatter(point, wander), len(run.sample)
    departures, whiten = scatter.departures, probe_whitener(run.modes * run.weight[:, None])
    columns = whiten @ np.hstack([departures.by_field @ run.grid.inside, np.diag(run.weight)])
    mean = (point.shared.level - 1) * run.weight @ whiten
    precision, gradient = count * columns.T @ columns, count * mean @ columns
    equations = Equations.of_level(precision, gradient, precision[:, :0], point.shared.level)
    slow = slow_changes(scatter, varied) if wander.seen and run.timeline.may_drift else None
    return run.common(point, equations, wander, slow, wary=True).signal_evidence()
