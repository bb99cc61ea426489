"""`submit` against stand-ins for sbatch and squeue, which note how they were called."""

import json
import os
import sys

import pytest
from support import ideal

from thzinv_cli.errors import InputError
from thzinv_cli.results.workspace import Workspace
from thzinv_cli.stages.submit import submit

SBATCH = """
import json, os, pathlib, sys
from thzinv_cli.results.lock import lock_folder
with lock_folder(pathlib.Path.cwd().parent):  # As the first job does, while the others are still being submitted.
    calls = pathlib.Path(sys.argv[0]).with_name("calls")
    with calls.open("a") as file:
        print(json.dumps([sys.argv[1:], [name for name in os.environ if name.startswith("SBATCH_")]]), file=file)
    print(f"{100 + len(calls.read_text().splitlines())};west")
"""
SQUEUE = """
import os, sys
if "--clusters=west" in sys.argv and "SQUEUE_STATES" not in os.environ:
    print("CLUSTER: west\\n102|" + os.environ["QUEUED_IN"])
"""


@pytest.fixture
def config(tmp_path, monkeypatch):
    for name, code in (("sbatch", SBATCH), ("squeue", SQUEUE)):
        (tmp_path / name).write_text(f"#!{sys.executable}\n{code}")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    return ideal(tmp_path / "100%j", shots=4, references=10, scan_shots=1)


def test_the_config_outranks_the_environment_and_the_queue_is_not_mistaken(config, tmp_path, monkeypatch):
    for name in ("SBATCH_PARTITION", "SBATCH_ARRAY_INX", "SBATCH_MEM_PER_CPU", "SQUEUE_STATES"):
        monkeypatch.setenv(name, "1")
    workspace = Workspace(
        config, overrides=["slurm={partition: short, memory: 1G, options: {qos: long, exclusive: true}}"]
    )
    assert [job["id"] for job in submit(workspace)["jobs"]] == ["101", "102", "103"]
    words, variables = json.loads((tmp_path / "calls").read_text().splitlines()[-1])
    assert {"--partition=short", "--qos=long", "--exclusive", "--dependency=afterok:102", "--clusters=west"} <= set(
        words
    )
    assert words[-2] == f"--output={tmp_path}/100%%j/results/slurm/finish-%j.log"
    assert variables == ["SBATCH_PARTITION"]
    monkeypatch.setenv("QUEUED_IN", str(workspace.folder / "slurm"))
    assert submit(workspace)["queued"] == ["102"]
    monkeypatch.setenv("QUEUED_IN", "/someone/else")
    assert len(submit(workspace)["jobs"]) == 3


def test_a_sites_options_and_modules_reach_every_script(config):
    settings = ["slurm.options=['--constraint=a&b', 'comment=two words']", "slurm.setup=[module load python]"]
    for job in submit(Workspace(config, overrides=settings), dry_run=True)["jobs"]:
        assert job["script"].startswith("#!/bin/bash -l\n")
        assert '#SBATCH --constraint=a&b\n#SBATCH --comment="two words"\nset -e\nmodule load python\n' in job["script"]
    with pytest.raises(InputError, match="thzinv sets array itself"):
        Workspace(config, overrides=["slurm.options.array=1-3"])
