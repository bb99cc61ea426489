"""What Windows does differently, through its path classes and by mocks. None of this ran on Windows itself."""

import errno
import io
import json
import os
import subprocess
import sys
from pathlib import Path, PureWindowsPath

import pytest
import yaml
from io_samples import write_run
from support import thzinv

from thzinv_cli.batch import workers
from thzinv_cli.config.yaml_text import parse_yaml
from thzinv_cli.errors import RunError
from thzinv_cli.results.atomic import require_replaceable, write_text
from thzinv_cli.results.lock import lock_folder
from thzinv_cli.shell import command_line
from thzinv_cli.stages.index import name_below


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")


@pytest.mark.parametrize(
    "path", [r"D:\xfel\run.h5", r"\\nas\share\run.h5", r"D:\xfel.h5", r"data\u1234\new.h5", r"C:\Users\t"]
)
def test_a_double_quoted_path_stays_as_typed(path):
    assert parse_yaml(f'shots: "{path}"', "config") == {"shots": path}


@pytest.mark.parametrize("path", [r"D:\xfel\µ.h5", r"\\nas\share\θ.h5", "café.h5"])
def test_one_that_a_program_escaped_is_unescaped(path):
    for text in (json.dumps({"shots": path}), yaml.safe_dump({"shots": path}, default_style='"')):
        assert parse_yaml(text, "config") == {"shots": path}


def test_commands_are_quoted_for_its_shells(windows):
    words = ["thzinv", "run", r"D:\day 1\a.yaml", r"C:\b.yaml", "data.rows=[1,2]", "D:\\a b\\"]
    assert command_line(words) == r'thzinv run "D:\day 1\a.yaml" C:\b.yaml "data.rows=[1,2]" "D:\a b\\"'


def test_configs_on_two_drives_get_names_of_their_own():
    names = [
        name_below(PureWindowsPath(path), PureWindowsPath(r"C:\day"))
        for path in (r"C:\day\a.yaml", r"D:\day\a.yaml", r"\\nas\s\a.yaml")
    ]
    assert names == [("a.yaml",), ("D", "day", "a.yaml"), ("nas_s", "a.yaml")]


def test_a_file_that_a_viewer_holds_is_named_before_the_work(tmp_path, windows, monkeypatch):
    def in_use(*_):
        raise PermissionError(errno.EACCES, "used by another process")

    (tmp_path / "result.h5").write_text("old")
    monkeypatch.setattr(Path, "replace", in_use)
    for action in (require_replaceable, lambda path: write_text(path, "new")):
        with pytest.raises(RunError, match="Close the program that has it open"):
            action(tmp_path / "result.h5")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_no_more_workers_are_asked_for_than_it_allows(windows, monkeypatch):
    def pool(count, *_, **__):
        raise io.UnsupportedOperation(count)

    monkeypatch.setattr(workers, "ProcessPoolExecutor", pool)
    with pytest.raises(io.UnsupportedOperation, match="^61$"), workers.in_workers(print, range(200), 128):
        pass


def test_output_in_a_legacy_code_page(tmp_path):
    write_run(tmp_path).rename(tmp_path / "5 μm.h5")
    assert r"5 \u03bcm.h5" in thzinv("inspect", tmp_path, env=os.environ | {"PYTHONIOENCODING": "cp1252"}).stdout


def test_the_folder_is_locked_whatever_the_system_is_called(tmp_path, monkeypatch):
    def taken(shard):
        code = f"from thzinv_cli.results.lock import *\nwith lock_folder(Path({str(tmp_path)!r}), shard={shard}): pass"
        return b"Another thzinv" in subprocess.run([sys.executable, "-c", code], capture_output=True).stderr

    with lock_folder(tmp_path, shard=0):
        assert [taken(shard) for shard in (None, 0, 1)] == [True, True, False]
    monkeypatch.setattr(sys, "platform", "win32")
    with lock_folder(tmp_path):
        assert taken(1)
