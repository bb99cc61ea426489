"""Only thzinv's own files are replaced, and they are on the disk before anything else is deleted."""

import os
import shutil
from pathlib import Path

import h5py
import pytest
from pydotthz import DotthzFile

from thzinv_cli.errors import InputError
from thzinv_cli.results.ownership import is_ours
from thzinv_cli.stages import api
from thzinv_cli.stages.export import export
from thzinv_cli.stages.init import init_config
from thzinv_cli.stages.options import Options
from thzinv_cli.stages.simulate import simulate


@pytest.fixture(scope="module")
def finished(prepared, tmp_path_factory):
    folder = shutil.copytree(prepared.parent, tmp_path_factory.mktemp("finished") / "run")
    sampling = ["inversion.method=mala", "inversion.mala={chains: 2, warmup: 20, draws: 10, keep_draws: true}"]
    api.run(folder / prepared.name, "invert", overrides=sampling, shots="0")
    api.run(folder / prepared.name, "invert", force=True)
    return folder


def test_export_leaves_the_inputs_of_a_copied_folder_alone(finished, tmp_path):
    copy = shutil.copytree(finished, tmp_path / "copy")
    before = (copy / "delay_line.csv").read_bytes()
    with pytest.raises(InputError, match="even --force leaves it alone"):
        export(copy / "results", copy / "delay_line.csv", shots=None, force=True)
    assert (copy / "delay_line.csv").read_bytes() == before
    for name in ("mean.csv", "mean.thz") * 2:
        export(copy / "results", copy / name, shots=None, force=True)


def test_simulate_and_init_leave_measurements_alone(finished, tmp_path):
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file["measured"] = 1
    (tmp_path / "trace.csv").write_text("1,2\n")
    with pytest.raises(InputError, match="run.h5 exists and was not written"):
        simulate(tmp_path, Options(force=True), preset="nsp150", shots=2, seed=0, k=0.1)
    with pytest.raises(InputError, match="trace.csv exists and was not written"):
        init_config([finished / "run.h5"], tmp_path / "trace.csv", force=True)


def test_a_stage_refuses_anothers_data_and_keeps_anothers_page(config):
    results = config.parent / "results"
    with h5py.File(results / "reconstruction.h5", "w") as file:
        file["measured"] = 1
    with pytest.raises(InputError, match="not written by thzinv"):
        api.run(config, "invert", force=True)
    (results / "reconstruction.h5").unlink()
    (results / "report.html").write_text("my notes")
    api.run(config, shots="0")
    assert (results / "report.kept-1.html").read_text() == "my notes"
    assert all(is_ours(results / name, "page") for name in ("report.html", "summary.json"))


def test_the_result_is_synced_before_the_blocks_are_deleted(config, monkeypatch):
    synced, sync = [], os.fsync

    def noting(descriptor):
        synced.append((Path(f"/proc/self/fd/{descriptor}").readlink().name, (results / ".partial").exists()))
        sync(descriptor)

    results = config.parent / "results"
    monkeypatch.setattr(os, "fsync", noting)
    api.run(config, "invert")
    at = next(at for at, (name, _) in enumerate(synced) if name.startswith(".reconstruction.h5"))
    assert [blocks for _, blocks in synced[at : at + 2]] == [True, True]
    assert synced[at + 1][0] == "results"


def test_other_tools_get_what_they_expect(finished, tmp_path):
    export(finished / "results", tmp_path / "mean.thz", shots=None)
    with DotthzFile(tmp_path / "mean.thz") as file:
        assert list(file["mean field_lower"].datasets.keys()) == ["field_lower"]
    with h5py.File(tmp_path / "mean.thz") as file:
        assert list(file["mean"]) == ["ds1"]
    export(finished / "results", tmp_path / "shot.thz", shots="1")
    with h5py.File(tmp_path / "shot.thz") as file:
        assert file["shot 1"].attrs["mdDescription"].split(", ")[:2] == ["shot", "status"]
    with h5py.File(finished / "results" / "draws" / "shot-0.nc") as file:
        assert "b" not in {file.attrs.get_id(name).dtype.kind for name in file.attrs}
    with h5py.File(finished / "results" / "reconstruction.h5") as file:
        assert (file.attrs["NX_class"], file[file.attrs["default"]].attrs["NX_class"]) == ("NXentry", "NXdata")
