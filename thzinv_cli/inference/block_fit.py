"""Finding the modes of a block of pooled shots, without a Hessian for each."""

import numpy as np

from thzinv_cli.inference.block_model import REACH, BlockModel
from thzinv_cli.inference.optimise import EXACT_TOLERANCE
from thzinv_cli.inference.pooled_model import DELAY
from thzinv_cli.kernel.call import call

# The squared distance to the mode, in posterior standard deviations, from which one last step is enough.
LAST_STEP = 0.002
# Where the data hardly fix the delay, the posterior can be far flatter than its Gauss–Newton Hessian, and a small step
# proves little. Shots whose Hessian in the delay is under this must reach the exact solver's tolerance.
FAINT = 30.0
ITERATIONS = 16


def descend(
    model: BlockModel, ratio: np.ndarray, weight: np.ndarray, cosines: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The modes (S, N) from `start` (S, N), and which shots converged. The others are left at their start.

    The gradient is exact. Each step takes the typical shot's inverse Hessian, moved to the shot's own scale and delay,
    and is corrected by the secant through the last one (Anderson's acceleration of depth 1).
    """
    arguments = model.packed, ITERATIONS, LAST_STEP, FAINT, EXACT_TOLERANCE, ratio, weight, cosines, start
    modes, converged = call("descend", len(start), arguments, model.size, 1)
    return modes, (converged[:, 0] > 0) & (np.abs(modes[:, DELAY]) < REACH)
