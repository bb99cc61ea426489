"""A run's waveforms against a scan's pulse, both in closed form."""

from types import SimpleNamespace

import numpy as np
import pytest

from thzinv_cli.checks.roles import CONFIRMED, check_polarity
from thzinv_cli.checks.tally import Tally
from thzinv_cli.inference.scanned import ScanPulse

TIME, TONES = np.linspace(-3, 3, 121), np.arange(1, 60) * 2 * np.pi / 20
SCANNED = ScanPulse(
    np.array([-8.0, 8.0]), TONES, np.outer([1, 0.5], TONES * np.exp(-((TONES / 6) ** 2))), np.empty((0, 0)), np.empty(0)
)
INSTRUMENT = SimpleNamespace(time_ps=TIME, trusted=np.abs(TIME) < 2.5)


@pytest.mark.parametrize(
    ("scales", "checked", "cautions"),
    [([0.5], [], 0), ([-0.5], [], 1), ([-1, -0.8], [], 1), ([-1], [CONFIRMED], 0), ([1, -1, -1, 1, -1], [], 0)],
)
def test_only_a_steadily_reversed_pulse_of_unconfirmed_shots_is_a_caution(scales, checked, cautions):
    waveforms = np.outer(scales, SCANNED.at(TIME - 0.37))
    assert len(check_polarity(waveforms, SCANNED, INSTRUMENT, Tally(checked=checked)).findings) == cautions
