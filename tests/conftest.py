import shutil

import pytest
from support import LEARNED, PREPARE, small

from thzinv_cli.stages import api


@pytest.fixture(scope="session")
def prepared(tmp_path_factory):
    """A small experiment with the first three stages done. Tests must not change it."""
    config = small(tmp_path_factory.mktemp("prepared"))
    for stage in PREPARE:
        api.run(config, stage)
    return config


@pytest.fixture(scope="session")
def separate(prepared, tmp_path_factory):
    """The same under the learned prior, which takes the override `LEARNED`."""
    config = shutil.copytree(prepared.parent, tmp_path_factory.mktemp("separate") / "run") / prepared.name
    api.run(config, "select-prior", overrides=[LEARNED], force=True)
    return config


@pytest.fixture
def config(prepared, tmp_path):
    """A copy of `prepared` to work in."""
    return shutil.copytree(prepared.parent, tmp_path / "run") / prepared.name
