"""What one block of shots adds to the run's sums. It is small, so whoever solves a block works it out."""

import numpy as np

from thzinv_cli.inference.means.sums import aligned_sum, summed, terms_of
from thzinv_cli.inference.solvers.columns import Columns
from thzinv_cli.inference.solvers.pooled import PooledProblem
from thzinv_cli.inference.solvers.problem import Problem
from thzinv_cli.optics.detector import Status

GOOD, OTHERS = "sums/good/", "sums/others/"


def block_sums(columns: Columns, problem: Problem) -> Columns:
    """Each is one row. Those under GOOD are of the good shots; under OTHERS, of the usual ones that the prior lacks."""
    good = columns["status"] == Status.OK
    chosen = slice(None) if good.all() else good
    terms = {name: values[chosen] for name, values in terms_of(columns, problem).items()}
    found = {GOOD + name: summed(values) for name, values in terms.items()} | {GOOD + "count": good.sum()}
    if isinstance(problem, PooledProblem) and "delay" in columns:
        found[GOOD + "own_aligned"] = aligned_sum(terms["own"], columns["delay"][chosen] / problem.instrument.step_ps)
        fresh = good & ~columns["unusual"] & ~np.isin(columns["shot"], problem.pool.rows, assume_unique=True)
        departure = found[GOOD + "departure"] - summed(columns["departure"][good & ~fresh])
        found |= {OTHERS + "departure": departure, OTHERS + "count": fresh.sum()}
    return {name: np.asarray(total)[None] for name, total in found.items()}


def sums_under(prefix: str, sums: Columns) -> Columns:
    return {name.removeprefix(prefix): total for name, total in sums.items() if name.startswith(prefix)}
