"""The recipe of docs/development.md, followed to the letter."""

import re
from types import ModuleType

import numpy as np
from support import ROOT

from thzinv_cli.formats import detect
from thzinv_cli.sources.guess.survey import survey_files
from thzinv_cli.sources.open_files import Files, Member


def test_one_module_and_one_line_add_a_format(tmp_path, monkeypatch):
    module = ModuleType("acme")
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs" / "development.md").read_text(), re.DOTALL)[1], vars(module))
    monkeypatch.setattr(detect, "FORMATS", [module, *detect.FORMATS])
    frames, path = np.arange(3 * 64, dtype="<u2").reshape(3, 1, 64), tmp_path / "run.acme"
    path.write_bytes(b"ACME" + np.array([3, 64], "<u4").tobytes() + frames.tobytes())
    with Files() as files:
        np.testing.assert_array_equal(files.array(Member(path, None)).read(), frames)
    assert survey_files([path])[0].format == "Acme"
