"""What the verdict says of a spectrometer's line that the config does not give."""

import re

import numpy as np
import pytest
from support import errors, ideal, invert

from thzinv_cli.checks.line_shape import tolerated_blur_ps


def test_the_tolerated_blur_lowers_a_gaussian_by_two_standard_deviations():
    time, width, std = np.arange(-300, 301) * 0.01, 0.3, 0.002
    blur = tolerated_blur_ps(np.exp(-0.5 * (time / width) ** 2), np.full(len(time), std), 0.01) / 2.3548
    assert 1 - width / np.hypot(width, blur) == pytest.approx(2 * std, rel=0.02)


@pytest.mark.slow
def test_the_stated_width_is_where_the_bands_begin_to_fail(tmp_path):
    def undeclared(name, line_nm):
        config = ideal(tmp_path / name, {"resolution_nm": line_nm, "photoelectrons": 25_000})
        result = invert(config, "spectrometer.resolution_nm=0")
        stated = re.search(r"narrower than ([\d.]+) nm", " ".join(result.verdict["assumed"]))[1]
        error, std = errors(result, config)
        return config, float(stated), np.abs(np.mean(error / std, axis=0)).max()

    config, stated, narrow = undeclared("narrow", 0.1)
    assert narrow < 3 < undeclared("wide", 2 * stated)[2]
    assert "resolution_nm" not in " ".join(invert(config).verdict["assumed"])
