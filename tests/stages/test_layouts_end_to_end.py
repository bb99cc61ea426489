import numpy as np
import pytest
from lab_layouts import LAYOUTS
from support import invert, thzinv

from thzinv_cli.stages import api

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_same_reconstruction(config, tmp_path, name):
    # This layout stores the references among the shots, which leaves no room for a drift.
    same = ["prior.allow_drift=false"] * (name == "flash")
    expected = invert(config, *same)
    (tmp_path / "lab").mkdir()
    found = invert(LAYOUTS[name](config.parent / "run.h5", tmp_path / "lab"), "spectrometer.resolution_nm=0.2")
    np.testing.assert_allclose(found.time_ps, expected.time_ps)
    std = expected.shots["modulation_std"]
    assert np.abs((found.shots["modulation"] - expected.shots["modulation"]) / std).max() < 0.1
    np.testing.assert_allclose(found.shots["modulation_std"], std, rtol=0.02)


def test_from_a_first_look_to_a_result(config):
    folder = config.parent
    assert "reference" in thzinv("inspect", "run.h5", cwd=folder).stdout
    thzinv("init", "run.h5", "--output", "new.yaml", cwd=folder)
    assert api.run(folder / "new.yaml", output=folder / "new")["inversion"]["statuses"] == {"ok": 48}
