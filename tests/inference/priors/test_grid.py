"""The coarse grid against analytic waveforms."""

import numpy as np
import pytest

from thzinv_cli.inference.priors.grid import Grid

TIME = np.arange(0, 6, 0.02)


@pytest.mark.parametrize("top_thz", [4.0, 13.0])
@pytest.mark.parametrize(("frequency", "tolerance"), [(0, 1e-3), (0.5, 0.02)])
def test_a_field_that_goes_on_is_whole_at_the_ends_under_jitter(top_thz, frequency, tolerance):
    grid, delays = Grid.over(TIME, top_thz), np.array([-0.09, 0, 0.05])
    moved = grid.pulse(np.cos(2 * np.pi * frequency * grid.time_ps + 1)).at(delays)[0]
    np.testing.assert_allclose(moved, np.cos(2 * np.pi * frequency * (TIME - delays[:, None]) + 1), atol=tolerance)
