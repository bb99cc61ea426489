"""Workers, interruptions and shards all give the result of an unbroken run."""

import os
import resource
import shutil
import signal
import subprocess
import time
from pathlib import Path

import h5py
import pytest
from support import COMMAND, PREPARE, assert_same_result, ideal, slow, thzinv

from thzinv_cli.batch.plan import select_shots
from thzinv_cli.batch.resources import default_workers
from thzinv_cli.errors import InputError
from thzinv_cli.stages import api

BLOCKS = 40


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    """A finished run of many small blocks, slow enough to interrupt."""
    config = ideal(tmp_path_factory.mktemp("unbroken"), shots=BLOCKS * 12)
    config.write_text(config.read_text() + "inversion: {solver: exact, block_shots: 12}\nprior: {sample_shots: 32}\n")
    for stage in (*PREPARE, "invert"):
        api.run(config, stage)
    return config.parent / "results"


@pytest.fixture
def config(unbroken, tmp_path):
    ignore = shutil.ignore_patterns("reconstruction.h5")
    return shutil.copytree(unbroken.parent, tmp_path / "run", ignore=ignore) / "experiment.yaml"


def blocks(config):
    return sorted((config.parent / "results").glob(".partial/*/block-*.bin"))


def paused_after(config, count, workers):
    """An `invert` with all its processes stopped once `count` blocks are finished."""
    process = subprocess.Popen(
        [*COMMAND, "invert", config, "--workers", str(workers)],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    while len(blocks(config)) < count:
        assert process.poll() is None
        time.sleep(0.002)
    os.killpg(process.pid, signal.SIGSTOP)
    return process


def ended(process):
    """stderr closes only when the workers are gone too."""
    os.killpg(process.pid, signal.SIGCONT)
    return process.communicate(timeout=60)[1]


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_workers_do_not_change_the_result(config, method):
    fast = ("--set", "inversion.solver=batched", "--force")
    thzinv("invert", config, *fast, "--workers", 1)
    single = shutil.copytree(config.parent / "results", config.parent / "single")
    thzinv("invert", config, *fast, "--workers", 3, env=os.environ | {"THZINV_START_METHOD": method})
    assert_same_result(config.parent / "results", single)


def test_a_run_killed_again_and_again_resumes(config, unbroken):
    results = config.parent / "results"
    for count, number, workers in ((1, signal.SIGKILL, 2), (10, signal.SIGTERM, 2), (20, signal.SIGINT, 1)):
        process = paused_after(config, count, workers)
        process.send_signal(number)
        assert "Traceback" not in ended(process)
        assert process.returncode in (-number, 128 + number)
        assert not (results / "reconstruction.h5").exists()
    blocks(config)[0].write_bytes(b"")
    blocks(config)[1].write_bytes(blocks(config)[1].read_bytes()[:-3000] + bytes(3000))
    kept = {path: path.stat().st_mtime_ns for path in blocks(config)[2:]}
    process = paused_after(config, 30, 1)
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    assert "carrying on" in ended(process)
    assert_same_result(results, unbroken)
    assert not list(results.glob(".partial")) + list(results.glob("*.tmp"))


@pytest.mark.parametrize("lost", ["a page", slow("the file")])
def test_rows_that_never_reached_the_disk_are_made_again(config, unbroken, lost):
    process = paused_after(config, 30, 2)
    process.kill()
    ended(process)
    (unfinished,) = blocks(config)[0].parent.glob(".reconstruction.h5.*")
    if lost == "the file":
        unfinished.unlink()
    else:
        with h5py.File(unbroken / "reconstruction.h5") as file:
            offset = unfinished.read_bytes().index(file["field_upper"][20].tobytes())
        with unfinished.open("r+b") as file:
            file.seek(offset)
            file.write(bytes(4096))
    thzinv("invert", config)
    assert_same_result(config.parent / "results", unbroken)


@pytest.mark.parametrize("limit", [5_000, 200_000])
def test_a_full_disk_is_an_error_and_the_run_resumes(config, unbroken, limit):
    def restrict():
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

    assert "Cannot write" in thzinv("invert", config, code=1, preexec_fn=restrict).stderr
    assert not list((config.parent / "results").glob("*reconstruction*"))
    thzinv("invert", config)
    assert_same_result(config.parent / "results", unbroken)


@pytest.mark.skipif(not Path("/proc/self/task").is_dir(), reason="finds the workers through /proc")
def test_a_dead_worker_is_an_error(config):
    process = paused_after(config, 2, 2)
    worker = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()[-1]
    os.kill(int(worker), signal.SIGKILL)
    assert "worker process died" in ended(process)
    assert process.returncode == 1


def test_a_second_run_keeps_out(config, unbroken):
    process = paused_after(config, 1, 1)
    for options in (["--force"], ["--shard", "0/2"]):
        assert "Another thzinv" in thzinv("invert", config, *options, code=1).stderr
    ended(process)
    assert_same_result(config.parent / "results", unbroken)


def test_changes_are_never_mixed_into_an_old_run(config):
    process = paused_after(config, 1, 1)
    process.kill()
    ended(process)
    assert "unfinished" in thzinv("invert", config, "--set", "inversion.credible_level=0.5", code=2).stderr
    process = paused_after(config, 5, 1)
    with (config.parent / "run.h5").open("ab") as file:
        file.write(b"more")
    assert "changed while it was being read" in ended(process)
    assert "run.h5 has changed" in thzinv("invert", config, code=2).stderr


def test_shards_merge_and_wrong_ones_are_named(config, unbroken):
    results = config.parent / "results"
    together = [subprocess.Popen([*COMMAND, "invert", config, "-q", "--shard", f"{index}/3"]) for index in (0, 2)]
    assert [process.wait() for process in together] == [0, 0]
    assert "missing: shards/shard-1-of-3.h5" in thzinv("merge", config, code=2).stderr
    shutil.copy(results / "shards/shard-0-of-3.h5", results / "shards/shard-1-of-3.h5")
    assert "shots: shards/shard-1-of-3.h5" in thzinv("merge", config, code=2).stderr
    thzinv("invert", config, "--shard", "1/3", "--force", "--set", "inversion.credible_level=0.5")
    assert "shots: shards/shard-1-of-3.h5" in thzinv("merge", config, code=2).stderr
    thzinv("invert", config, "--shard", "1/3", "--force")
    thzinv("merge", config)
    assert_same_result(results, unbroken)


@pytest.mark.slow
def test_shards_finish_what_a_whole_run_began(config, unbroken):
    process = paused_after(config, 3, 1)
    process.kill()
    ended(process)
    thzinv("invert", config, "--shard", "0/1")
    thzinv("merge", config)
    assert_same_result(config.parent / "results", unbroken)


def test_empty_shards_and_chosen_datasets(config):
    options = ("--shots", "0-5", "--set", "inversion.store=[field]")
    for index in range(2):
        thzinv("invert", config, "--shard", f"{index}/2", *options)
    thzinv("merge", config, *options)
    thzinv("report", config, *options[2:])
    with h5py.File(config.parent / "results" / "reconstruction.h5") as file:
        assert len(file["field_lower"]) == 6
        assert not any(name in file for name in ("modulation", "raw", "spectrum/phase"))
        assert file["mean/modulation"][:].max() > 0.1


def test_shot_selections():
    assert select_shots("7, 1-3,10:16:2,18:,0-8:8", 20).tolist() == [0, 1, 2, 3, 7, 8, 10, 12, 14, 18, 19]
    for text in ("20", "5-2", "a", "", "1:5:0", "-1"):
        with pytest.raises(InputError, match="--shots"):
            select_shots(text, 20)


def test_workers_default_to_the_allocation(tmp_path, monkeypatch):
    (tmp_path / "job/step").mkdir(parents=True)
    (tmp_path / "member").write_text("0::/job/step\n")
    (tmp_path / "job/step/cpu.max").write_text("max 100000\n")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)), raising=False)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    where = {"cgroups": tmp_path, "membership": tmp_path / "member"}
    assert default_workers(**where) == 16
    (tmp_path / "job/cpu.max").write_text("350000 100000\n")
    assert default_workers(**where) == 3
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "6")
    assert default_workers(**where) == 6
