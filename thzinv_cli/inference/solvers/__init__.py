"""Finding each shot's posterior."""

from typing import NamedTuple


class MapSolver(NamedTuple):
    """A `module` of this folder with `solve(problem, shots) -> Estimate`, and how many shots make a block for it."""

    module: str
    block_shots: int


# The values of `inversion.solver`. Modules are only named, so that reading a config imports no NumPy.
MAP_SOLVERS = {
    "batched": MapSolver("batched", 512),
    "exact": MapSolver("exact", 64),
    "joint-bfgs": MapSolver("joint", 8),
}
