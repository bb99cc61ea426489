"""How the errors of a run's waveforms are correlated: in time, between waveforms, and with the calibration's."""

import numpy as np

from thzinv_cli.inference.bands.error_rows import compacted
from thzinv_cli.inference.means.whole_run import PooledMean
from thzinv_cli.inference.pooled_model import PLACING
from thzinv_cli.inference.solvers.laplace import covariance_root
from thzinv_cli.inference.solvers.separate import SeparateProblem

# Compacting takes a while, so it is done only where it is sure to leave so many times fewer rows.
WORTH_COMPACTING = 2

Rows = dict[str, np.ndarray]
"""By their paths under /errors. Row k of every `bench` is caused by the calibration's error k."""


def pooled_errors(mean: PooledMean) -> Rows:
    problem, typical = mean.problem, mean.problem.typical
    own = covariance_root(typical.mode.hessian)[:, : typical.model.rank] @ typical.model.field_slopes(typical.mode.x).T
    found = {"shot/own": compacted(np.vstack([own, problem.pointing_error]))}
    of_shot, shared = problem.doubt.of_mean[:, :-PLACING], problem.pool.shared
    for name, rows in (("shot", of_shot), ("mean", mean.errors), ("aligned", mean.aligned_errors)):
        bench, run = np.split(rows, [shared.benches])
        found[f"{name}/bench"] = shared.by_bench[:, : shared.benches] @ bench
        found[f"{name}/run"] = compacted(run) if len(run) > WORTH_COMPACTING * run.shape[1] else run
    return found


def separate_errors(problem: SeparateProblem, mean: np.ndarray) -> Rows:
    """For shots that were solved on their own, and have this `mean` (T,)."""
    instrument, typical = problem.instrument, problem.typical
    fields = problem.model.state(typical.mode.x[None]).fields[0]
    bench = (problem.gain @ instrument.bench_slopes(instrument.bench.errors, mean[None], fields)[0]).T
    run, single = (problem.mean_errors(count)[:, : len(mean)] for count in (np.inf, 1))
    found = {"bench": bench, "run": compacted(np.vstack([run, problem.outputs.doubt.offset]))}
    return {f"{name}/{kind}": rows for name in ("shot", "mean") for kind, rows in found.items()} | {
        "shot/own": compacted(single, less=run)
    }
