"""Each device of a facility misses other pulses."""

import h5py
import numpy as np
import pytest
from io_samples import counts, everything, opened, write_run

from thzinv_cli.findings import Caution

PULSES, SPECTRA = np.arange(900, 930), counts(30, seed=11)
CAMERA, SECOND, SHUTTER = (np.delete(np.arange(30), lost) for lost in ([4], [9, 10], [17]))
SHOTS = {"path": "run.h5::/camera/data", "flag": "run.h5::/shutter/data", "equals": 1}


@pytest.fixture
def folder(tmp_path):
    with h5py.File(write_run(tmp_path), "r+") as file:
        for name, values, seen in (
            ("camera", SPECTRA, CAMERA),
            ("second", SPECTRA + 1, SECOND),
            ("shutter", PULSES % 2, SHUTTER),
            ("stage", PULSES // 10, SHUTTER),
        ):
            file[f"{name}/data"], file[f"{name}/train_id"] = values[seen], PULSES[seen]
        file["elsewhere/open"], file["counter"] = (PULSES % 2)[SHUTTER], PULSES[SHUTTER]
    return tmp_path


@pytest.mark.parametrize("flag", [SHOTS["flag"], {"path": "run.h5::/elsewhere/open", "pulse_ids": "run.h5::/counter"}])
def test_flags_are_joined(folder, flag):
    with opened(folder, shots=SHOTS | {"flag": flag}) as experiment:
        np.testing.assert_array_equal(
            everything(experiment.channels[0].shots), SPECTRA[np.setdiff1d(range(1, 30, 2), 17)]
        )
        assert "1 of the first have no partner" in experiment.notes[0]


def test_groups_are_joined_and_a_shot_without_a_label_is_in_none(folder):
    with opened(folder, shots={"path": SHOTS["path"], "groups": "run.h5::/stage/data"}) as experiment:
        groups = experiment.groups(np.arange(29))
    np.testing.assert_array_equal(groups.member, np.where(CAMERA == 17, -1, CAMERA // 10))


def test_channels_are_cut_to_the_pulses_that_all_have(folder):
    rest = {"reference": "run.h5::/reference", "wavelength": "run.h5::/wavelength"}
    channels = [{"shots": f"run.h5::/{name}/data"} | rest for name in ("camera", "second")]
    with opened(folder, sections={"data": channels}) as experiment:
        first, second = (everything(each.shots) for each in experiment.channels)
    np.testing.assert_array_equal(first, SPECTRA[np.intersect1d(CAMERA, SECOND)])
    np.testing.assert_array_equal(second, first + 1)


def test_counters_that_have_nothing_in_common_are_a_caution_that_can_be_settled(folder):
    with h5py.File(folder / "run.h5", "r+") as file:
        file["shutter/train_id"][:] = np.arange(29)
    with opened(folder, shots=SHOTS) as experiment:
        assert isinstance(experiment.notes[0], Caution)
    with opened(folder, shots=SHOTS | {"pulse_ids": False}) as experiment:
        assert experiment.notes == []
        np.testing.assert_array_equal(everything(experiment.channels[0].shots), SPECTRA[CAMERA][SHUTTER % 2 == 1])
