"""Is there a waveform in the run's mean, or only a probe that has drifted?

The test supposes that there is none, so that every slow change of the shots counts towards the room for drift. The
run's full model cannot decide this: once it has a waveform, a drift that grows passes for a waveform that grows.
"""

import numpy as np

from thzinv_cli.inference.model import probe_whitener
from thzinv_cli.inference.priors.courses import through_the_run
from thzinv_cli.inference.priors.equations import Equations
from thzinv_cli.inference.priors.sampled_run import SampledRun
from thzinv_cli.inference.priors.signal_evidence import for_a_known_waveform, for_any_waveform
from thzinv_cli.inference.priors.variation import Varied
from thzinv_cli.inference.probe.following import weights_beside_the_mean

# A signal is reported from this log evidence for any waveform, whose envelopes are fitted and so gain by chance.
SIGNAL_EVIDENCE = 12.0
# Or from this for the scan's pulse, whose size and delay are integrated out: odds of 1,000 to 1.
SCANNED_EVIDENCE = 7.0


def shows_in_the_mean(run: SampledRun, varied: Varied) -> bool:
    """Only what `varied` says of the fast changes is used."""
    point = run.without_field()
    wander = run.wander(point.solved, weights_beside_the_mean)
    scatter, count = run.scatter(point, wander), len(run.sample)
    departures, whiten = scatter.departures, probe_whitener(run.modes * run.weight[:, None])
    columns = whiten @ np.hstack([departures.by_field @ run.grid.inside, np.diag(run.weight)])
    mean = (point.shared.level - 1) * run.weight @ whiten
    precision, gradient = count * columns.T @ columns, count * mean @ columns
    equations = Equations.of_level(precision, gradient, precision[:, :0], point.shared.level)
    slow = through_the_run(scatter, varied.fast)[1] if wander.seen and run.timeline.may_drift else None
    common = run.common(point, equations, wander, slow, wary=True)
    without = common.steps.drift_alone.best()
    if run.scanned and for_a_known_waveform(common, without, run.scanned.copies(run.grid.time_ps)) > SCANNED_EVIDENCE:
        return True
    return for_any_waveform(common, without) > SIGNAL_EVIDENCE
