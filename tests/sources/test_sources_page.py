import re
from pathlib import Path

import pytest

from thzinv_cli.config import sources as specs
from thzinv_cli.config.reader import load_config

PAGE = (Path(__file__).resolve().parents[2] / "docs" / "sources.md").read_text(encoding="utf-8")
REQUIRED = {"data": "{shots: a.sif, reference: b.sif, wavelength: a.sif}", "calibration": "{alpha: 14.5}"}


@pytest.mark.parametrize("example", re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL), ids=lambda text: str(len(text)))
def test_each_example_is_a_valid_config(tmp_path, example):
    rest = "".join(f"{key}: {value}\n" for key, value in REQUIRED.items() if f"{key}:\n" not in example)
    (tmp_path / "c.yaml").write_text(example + rest)
    assert load_config(tmp_path / "c.yaml").data[0].shots.path.startswith(str(tmp_path))


def test_every_key_is_documented():
    models = [model for model in vars(specs).values() if isinstance(model, type) and issubclass(model, specs.Section)]
    assert [key for model in models for key in model.model_fields if f"`{key}`" not in PAGE] == []
