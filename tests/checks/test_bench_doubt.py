"""A chirp rate that is given, and not fitted."""

import pytest
from support import PREPARE, small, summary

from thzinv_cli.findings import findings_of
from thzinv_cli.simulate.waveforms import ringing


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "doubt", "rough"), [(20, 0.2, False), (24, 4, True)])
def test_a_calibration_too_rough_for_the_bands_is_a_caution(tmp_path, alpha, doubt, rough):
    config = small(tmp_path, waveform=ringing(0.2, 1.6, 1.0))
    given = f"calibration={{fit_bench: false, alpha: {alpha}, alpha_std: {doubt}, center_wavelength_nm: 780}}"
    found = [text for stage in PREPARE for text in findings_of(summary(config, stage, given))]
    assert ("more than the bands can carry" in " ".join(found)) == rough
