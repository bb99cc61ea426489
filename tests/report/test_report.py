import re
import shutil

import h5py
import numpy as np
import pytest
from support import assert_same_result, summary, thzinv

from thzinv_cli.report import data
from thzinv_cli.simulate.waveforms import ringing
from thzinv_cli.stages import api


def test_the_delay_line_is_aligned_and_never_reaches_the_inversion(config, tmp_path):
    api.run(config, "invert", overrides=["validation.delay_line=null"])
    without = shutil.copytree(config.parent / "results", tmp_path / "without")
    time = np.arange(100, 130, 0.03)
    with h5py.File(config.parent / "line.h5", "w") as file:
        file["time_ps"], file["field"] = time, -40 * ringing()(time - 112)
    override = "validation.delay_line=line.h5"
    api.run(config, "invert", overrides=[override], force=True)
    assert_same_result(config.parent / "results", without)
    found = summary(config, "report", override)["validation"]
    assert found["sign"] == -1
    assert found["scale"] == pytest.approx(0.15 / 40, rel=0.03)
    assert found["offset_ps"] == pytest.approx(112, abs=0.15)
    assert found["rmse"] < 0.02 < 0.1 < found["raw_rmse"]
    assert found["inside_shot_band"] > 0.9
    assert found["nulls"][0]["raw_ratio"] > 3
    assert found["nulls"][0]["reconstructed_ratio"] == pytest.approx(1, abs=0.2)


def test_the_page_is_self_contained_and_users_text_stays_text(config, tmp_path):
    with h5py.File(config.parent / "run.h5", "r+") as file:
        file["ids"] = [f"=<script>{shot}</script>" for shot in range(48)]
        file["stamps"] = 1.7e9 + np.arange(48) / 1000
        file["shots"][6] = 400
    source = "data.shots={path: 'run.h5::/shots', ids: 'run.h5::/ids', timestamps: 'run.h5::/stamps'}"
    thzinv("run", config, "--force", "--set", source, "--figures", tmp_path / "figures")
    page = (config.parent / "results" / "report.html").read_text()
    assert "&lt;script&gt;6" in page
    assert "<script" not in page
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    assert len(page) < 2_000_000
    assert len(list((tmp_path / "figures").glob("*.pdf"))) == page.count("<img") == 12
    shots = api.load_result(config.parent / "results", shots="7").shots
    assert (shots["shot_id"][0], shots["timestamp"][0]) == ("=<script>7</script>", 1.7e9 + 0.007)
    thzinv("export", config.parent / "results", tmp_path / "out.csv", "--shots", "7")
    assert ",'=<script>7" in (tmp_path / "out.csv").read_text()


def test_long_runs_are_averaged_in_groups_across_reads(config, monkeypatch):
    api.run(config, "invert")
    for name, value in (("IMAGE_ROWS", 10), ("TREND_POINTS", 10), ("READ_ROWS", 7)):
        monkeypatch.setattr(data, name, value)
    run, shots = data.read_run(config.parent / "results"), api.load_result(config.parent / "results").shots
    np.testing.assert_allclose(run.image[:9], shots["modulation"][:45].reshape(9, 5, -1).mean(axis=1), atol=1e-7)
    np.testing.assert_allclose(run.trends["scale"].high[:9], shots["scale"][:45].reshape(9, 5).max(axis=1))


def test_a_method_without_bands_says_so(config):
    assert summary(config, "run", "inversion.method=tsvd")["validation"]["inside_band"] is None
    assert "no credible band" in (config.parent / "results" / "report.html").read_text()
