"""Gauss–Newton on the shots' evidence, for the amounts of a bench's freedom."""

from dataclasses import dataclass, replace

import numpy as np

from thzinv_cli.inference.calibration.freedom import Freedom
from thzinv_cli.inference.calibration.scales import Belief, infer
from thzinv_cli.inference.calibration.shot_evidence import ShotEvidence
from thzinv_cli.optics.bench import Bench
from thzinv_cli.progress import working_on

ITERATIONS, CONVERGED = 8, 0.3
# A step that multiplies χ² by more than this is halved.
WORSE = 1.2


@dataclass(frozen=True)
class Descent:
    """A `belief` about the amounts. Its `likelihood`, `chi2` and `cost` are those of the last `Explanation`."""

    belief: Belief
    likelihood: tuple[np.ndarray, np.ndarray]
    chi2: float = 1.0
    cost: float = 0.0

    @classmethod
    def unseen(cls, scales: np.ndarray) -> "Descent":
        """Before any shot, under priors of these `scales`."""
        nothing = np.zeros((len(scales), len(scales))), np.zeros(len(scales))
        return cls(infer(*nothing, scales), nothing)

    def at(self, amounts: np.ndarray) -> "Descent":
        return replace(self, belief=replace(self.belief, mean=amounts))

    def scatter_about(self, amounts: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """The second moments about `amounts`, under priors of other `scales`."""
        other = infer(*self.likelihood, scales)
        return other.covariance + np.outer(other.mean - amounts, other.mean - amounts)


def descend(
    evidence: ShotEvidence, bench: Bench, freedom: Freedom, state: Descent, limits: np.ndarray | None = None
) -> Descent:
    """The amounts stay between the `limits` (2, K)."""
    changes, amounts, best = freedom.changes, state.belief.mean, None
    for _ in range(ITERATIONS):
        working_on("calibrating from the shots")
        found = evidence.explain(bench.moved(changes, amounts), changes, amounts, state.belief.scales)
        if best is not None and found.chi2 > WORSE * max(state.chi2, 1):
            amounts, state = (amounts + best) / 2, state.at(best)
            continue
        best, noise = amounts, max(found.chi2, 1)
        likelihood = found.information / noise, found.pull / noise
        belief = infer(*likelihood, state.belief.scales, freedom.groups)
        amounts = belief.mean if limits is None else np.clip(belief.mean, *limits)
        state = Descent(belief, likelihood, found.chi2, found.cost).at(amounts)
        if (amounts - best) @ likelihood[0] @ (amounts - best) < CONVERGED:
            break
    return state
