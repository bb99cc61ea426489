"""Every shot alone, with its own Hessian."""

from thzinv_cli.inference.instrument import Shots
from thzinv_cli.inference.solvers.problem import Estimate, Problem


def solve(problem: Problem, shots: Shots) -> Estimate:
    return Estimate.stack([problem.laplace_estimate(problem.solve_exactly(shot), shot) for shot in shots.each()])
