"""Files as released: a tiny simulated experiment and its results, which are never regenerated."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from thzinv_cli.stages import api


@pytest.mark.parametrize("version", [1, 2])
def test_a_format_opens_stays_current_and_can_be_built_on(tmp_path, version):
    folder = shutil.copytree(Path(__file__).parents[1] / f"format-{version}", tmp_path / "run")
    old = api.load_result(folder / "results")
    assert old.shots["status"].tolist() == [0, 0, 0]
    assert old.mean["modulation"].max() == pytest.approx(0.15, abs=0.02)
    assert api.run(folder / "experiment.yaml", "report")["inversion"]["shots"] == 3
    api.run(folder / "experiment.yaml", "invert", force=True)
    new = api.load_result(folder / "results")
    assert set(old.shots) <= set(new.shots)
    assert np.abs((new.shots["modulation"] - old.shots["modulation"]) / old.shots["modulation_std"]).max() < 0.3
