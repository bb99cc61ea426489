import json
import shlex
import subprocess
import time

import pytest
from support import assert_same_result, ideal, thzinv

SETTINGS = "slurm: {partition: test, time: '0:10:00', cpus: 1, memory: 900M, shards: 3}\ninversion: {block_shots: 8}\n"


@pytest.fixture
def config(tmp_path):
    config = ideal(tmp_path / "it's 100%j $HOME")
    config.write_text(config.read_text() + SETTINGS)
    return config


def submit(config, *options):
    return json.loads(thzinv("submit", config, "--json", *options).stdout)


def drain():
    for _ in range(400):
        if not subprocess.run(["squeue", "--noheader"], capture_output=True, check=True).stdout:
            return
        time.sleep(0.5)
    pytest.fail("the jobs did not finish")


def test_a_dry_run_writes_nothing_and_quotes_paths(config):
    prepare, array, finish = submit(config, "--dry-run")["jobs"]
    assert not (config.parent / "results").exists()
    for option in ("--array=0-2", "--partition=test", "--time=0:10:00", "--cpus-per-task=1", "--mem=900M"):
        assert f"#SBATCH {option}\n" in array["script"]
    assert all(str(config) in shlex.split(job["script"].splitlines()[-1]) for job in (prepare, array, finish))


@pytest.mark.slurm
def test_a_job_array_gives_the_unbroken_result_and_only_what_is_missing_is_redone(config, tmp_path):
    results = config.parent / "results"
    thzinv("run", config, "--output", tmp_path / "local")
    assert [job["name"] for job in submit(config)["jobs"]] == ["prepare", "invert", "finish"]
    again = submit(config)
    assert again["queued"]
    assert not again["jobs"]
    drain()
    assert (results / "report.html").exists(), [log.read_text() for log in results.glob("slurm/*.log")]
    assert_same_result(results, tmp_path / "local")
    assert not submit(config)["jobs"]
    assert len(list(results.glob("slurm/*.log"))) == 5

    for name in ("reconstruction.h5", "shards/shard-1-of-3.h5"):
        (results / name).unlink()
    assert [(job["name"], job["array"]) for job in submit(config)["jobs"]] == [("invert", [1]), ("finish", [])]
    drain()
    assert_same_result(results, tmp_path / "local")


@pytest.mark.slurm
def test_a_refused_job_is_explained(config):
    assert "partition" in thzinv("submit", config, "--set", "slurm.partition=nowhere", code=1).stderr
