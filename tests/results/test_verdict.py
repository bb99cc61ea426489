"""What the counts of an inversion mean for its verdict."""

import pytest

from thzinv_cli.findings import level_of
from thzinv_cli.results.verdict import shot_findings


@pytest.mark.parametrize(("shots", "unusual", "level"), [(240, 228, "caution"), (240, 60, "ok"), (3, 3, "ok")])
def test_a_run_of_mostly_unusual_shots_is_a_caution(shots, unusual, level):
    counts = {"shots": shots, "unusual": unusual, "flagged": 0, "mean_chi2": 1.0}
    (finding,) = shot_findings(counts, allowed_flagged=0.1)
    assert str(unusual) in finding
    assert level_of([finding]) == level
