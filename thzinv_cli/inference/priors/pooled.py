"""The pooled prior: the run's waveform, scaled and delayed, plus as much of a shot's own as the run shows."""

from dataclasses import replace

from thzinv_cli.inference.priors import learned
from thzinv_cli.inference.priors.choice import Choice, Findings

# Fewer shots cannot show how much they share.
FEWEST_SHOTS = 4


def choose(findings: Findings) -> Choice:
    alone, pool = learned.choose(findings), findings.learned.pool
    if len(pool.rows) < FEWEST_SHOTS:
        return replace(alone, reason=f"{alone.reason} That is too few to pool, so each is solved on its own.")
    varied = "their scale, their delay and a part of their own" if pool.variation.basis.size else "scale and delay only"
    slowly = " The waveform also changes slowly through the run." if pool.variation.changes_slowly else ""
    slowly += " It differs between even and odd shots." if pool.variation.alternates else ""
    reason = f"One waveform was learned from {len(pool.rows)} shots of this run. They differ from it in {varied}."
    return replace(alone, reason=reason + slowly, pool=pool)
