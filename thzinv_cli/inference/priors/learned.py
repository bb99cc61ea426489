"""The learned prior: the covariance that `learning.py` found in the run itself."""

from thzinv_cli.inference.priors.choice import Choice, Findings
from thzinv_cli.inference.priors.field_prior import FieldPrior, truncated_basis

# Directions of the prior with less than this share of the noise's variance are not solved for.
NEGLIGIBLE = 0.003


def choose(findings: Findings) -> Choice:
    learned = findings.learned
    basis, remainder = truncated_basis(learned.covariance, smallest=NEGLIGIBLE * findings.instrument.noise_level**2)
    prior = FieldPrior(basis, remainder + learned.unseen, learned.drift, findings.scale, scales_with_k=False)
    return Choice(
        prior,
        f"Learned by marginal likelihood from {learned.used.sum()} shot(s) of this run.",
        offset=learned.unsettled,
    )
