"""Formats that libraries read, written here by those libraries, and text as other programs lay it out."""

import sys

import h5py
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from io_samples import DELAYS_PS, PIXELS, WAVELENGTH_NM, counts, everything, opened, shared, write_run
from nptdms import ChannelObject, TdmsWriter
from scipy.io import netcdf_file, savemat

from thzinv_cli.errors import InputError
from thzinv_cli.findings import Caution
from thzinv_cli.formats import text_table
from thzinv_cli.formats.detect import file_format
from thzinv_cli.formats.spe import _spe3_axis
from thzinv_cli.sources.delay_line import read_waveform
from thzinv_cli.sources.open_files import Files, Member

SHOTS, FRAMES = counts(20, seed=7), counts(6, 5, seed=8)


def write_tdms(path, appended):
    with TdmsWriter(path) as writer:
        for number, shot in enumerate(SHOTS):
            name, properties = ("ccd", {"wf_samples": PIXELS}) if appended else (f"shot {number}", {})
            writer.write_segment([ChannelObject("run", name, shot, properties)])


def write_netcdf(path):
    with netcdf_file(path, "w") as file:
        file.createDimension("shot", len(SHOTS)), file.createDimension("pixel", PIXELS)
        variable = file.createVariable("shots", "i4", ("shot", "pixel"))
        variable[:], variable.scale_factor, variable.add_offset = 2 * (SHOTS.astype(int) - 1000), 0.5, 1000.0


def write_pages(path, **options):
    with tifffile.TiffWriter(path) as writer:
        for frame in FRAMES:
            writer.write(frame, **options)


STACKS = {
    "c.npy": lambda path: np.save(path, SHOTS),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(SHOTS.T.astype(">f4"))),
    "plain.npz": lambda path: np.savez(path, axis=WAVELENGTH_NM, spectra=SHOTS, settings=np.array({"a": 1})),
    "packed.npz": lambda path: np.savez_compressed(path, spectra=SHOTS),
    "v5.mat": lambda path: savemat(path, {"run": {"spectra": SHOTS.T, "note": "x"}}, do_compression=True),
    "v4.mat": lambda path: savemat(path, {"spectra": SHOTS.astype(float)}, format="4"),
    "one.tif": lambda path: tifffile.imwrite(path, SHOTS, compression="zlib"),
    "one.fits": lambda path: fits.writeto(path, SHOTS),
    "channels.tdms": lambda path: write_tdms(path, appended=False),
    "appended.tdms": lambda path: write_tdms(path, appended=True),
    "classic.nc": write_netcdf,
}
CAMERAS = {
    "stack.tif": lambda path: tifffile.imwrite(path, FRAMES, photometric="minisblack"),
    "imagej.tif": lambda path: tifffile.imwrite(path, FRAMES, imagej=True),
    "pages.tif": lambda path: write_pages(path, compression="zlib"),
    "bare.tif": lambda path: write_pages(path, metadata=None),
    "cube.fits": lambda path: fits.writeto(path, FRAMES),
    "cube.npy": lambda path: np.save(path, FRAMES),
}


@pytest.mark.parametrize("name", STACKS)
def test_a_stack_of_spectra(tmp_path, name):
    write_run(tmp_path)
    STACKS[name](tmp_path / name)
    with opened(tmp_path, shots=name) as experiment:
        np.testing.assert_array_equal(everything(experiment.channels[0].shots), SHOTS)
        np.testing.assert_array_equal(experiment.channels[0].shots.read(np.array([3, 17])), SHOTS[[3, 17]])


@pytest.mark.parametrize("name", [*CAMERAS, "frame_*.tif"])
def test_camera_frames(tmp_path, name):
    write_run(tmp_path)
    for number, frame in enumerate(FRAMES):
        tifffile.imwrite(tmp_path / f"frame_{number + 8}.tif", frame)
    CAMERAS.get(name, str)(tmp_path / name)
    with opened(tmp_path, shots=name, reference=name, rows=[1, 3]) as experiment:
        np.testing.assert_array_equal(everything(experiment.channels[0].shots), FRAMES[:, 1:4].sum(axis=1))


@pytest.mark.parametrize("name", ["c.npy", "plain.npz", "v5.mat", "one.tif", "one.fits", "classic.nc"])
def test_a_file_that_is_cut_short_is_named(tmp_path, name):
    STACKS[name](tmp_path / name)
    whole = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(whole[: 3500 if "fits" in name else len(whole) // 2])
    with pytest.raises(InputError, match=name), Files() as files:
        files.array(Member(tmp_path / name, None)).read()


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    STACKS["one.fits"](tmp_path / "one.fits")
    monkeypatch.setitem(sys.modules, "astropy.io", None)
    with pytest.raises(InputError, match=r"thzinv\[fits\]"):
        file_format(tmp_path / "one.fits").open_file(tmp_path / "one.fits", [])


def test_axes_and_traces_come_from_these_formats_too(tmp_path):
    write_run(tmp_path)
    np.savez(tmp_path / "all.npz", spectra=SHOTS, wavelength_nm=WAVELENGTH_NM)
    with opened(tmp_path, shots="all.npz", wavelength="all.npz") as experiment:
        np.testing.assert_array_equal(experiment.channels[0].wavelength_nm, WAVELENGTH_NM)
        assert experiment.notes == []
    savemat(tmp_path / "trace.mat", {"time_fs": 1e3 * DELAYS_PS, "field": DELAYS_PS**2})
    np.testing.assert_allclose(read_waveform(tmp_path / "trace.mat"), [DELAYS_PS, DELAYS_PS**2])


def test_a_spool_of_several_padded_files(tmp_path):
    header = shared("files/andor_spool/run.sifx").read_bytes()
    (tmp_path / "run.sifx").write_bytes(header)
    (tmp_path / "acquisitionmetadata.ini").write_text(
        "[data]\nAOIStride = 2056\nPixelEncoding = Mono16\nImageSizeBytes = 2096\n"
    )
    frames = np.random.default_rng(0).integers(0, 60_000, (2, 1048)).astype("<u2")
    for name, frame in zip(("9000000000", "0100000000"), frames, strict=True):
        frame.tofile(tmp_path / f"{name}spool.dat")
    with Files() as files:
        np.testing.assert_array_equal(files.array(Member(tmp_path / "run.sifx", None)).read()[:, 0], frames[:, :1024])


def test_missing_values_of_netcdf_become_nan(tmp_path):
    with h5py.File(write_run(tmp_path), "r+") as file:
        file["shots"][2, 5], file["shots"].attrs["_FillValue"] = 1, np.array([1], "u2")
    with opened(tmp_path) as experiment:
        assert np.argwhere(np.isnan(everything(experiment.channels[0].shots))).tolist() == [[2, 5]]


@pytest.mark.parametrize(
    ("then", "now", "expected"),
    [
        ("Normal", "Normal", [1, 2, 3]),
        ("Normal", "FlippedHorizontally", [3, 2, 1]),
        ("FlippedHorizontally", "FlippedHorizontally,FlippedVertically", [1, 2, 3]),
        ("Normal", "RotatedClockwise", None),
    ],
)
def test_an_spe_calibration_follows_the_frames_orientation(then, now, expected):
    from xml.etree.ElementTree import fromstring

    mapping = fromstring(f'<WavelengthMapping orientation="{then}"><Wavelength>1,2,3</Wavelength></WavelengthMapping>')
    axis = _spe3_axis({"WavelengthMapping": mapping, "SensorInformation": fromstring(f'<S orientation="{now}"/>')}, 3)
    assert (axis if axis is None else axis.tolist()) == expected


def lines(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


FEW = SHOTS[:3]
TEXTS = {
    "pandas, a row for each shot": lambda shots: lines(
        [["", *WAVELENGTH_NM], *([at, *row] for at, row in enumerate(shots))]
    ),
    "pandas, without its index": lambda shots: lines([WAVELENGTH_NM, *shots]),
    "pandas, a named index": lambda shots: lines(
        [["shot", *WAVELENGTH_NM], *([at, *row] for at, row in enumerate(shots))]
    ),
    "pandas, a column for each shot": lambda shots: lines([["", *range(len(shots))], *np.c_[WAVELENGTH_NM, shots.T]]),
    "pandas, wavelengths as index": lambda shots: lines(
        [["wavelength", *range(len(shots))], *np.c_[WAVELENGTH_NM, shots.T]]
    ),
    "pandas, wavelengths beside the index": lambda shots: lines(
        [["", "wavelength", *(f"s{at}" for at in range(len(shots)))], *np.c_[np.arange(PIXELS), WAVELENGTH_NM, shots.T]]
    ),
    "dates in front": lambda shots: lines(
        [["", *WAVELENGTH_NM], *([f"2026-01-01T10:00:{at:02}", *row] for at, row in enumerate(shots))]
    ),
    "stacked, with a frame number": lambda shots: lines(
        [["ROI", "Frame", "Row", "Column", "Wavelength", "Intensity"]]
        + [
            [1, at, 0, pixel, WAVELENGTH_NM[pixel], row[pixel]]
            for at, row in enumerate(shots)
            for pixel in range(PIXELS)
        ]
    ),
}


@pytest.mark.parametrize("shots", [SHOTS, FEW], ids=["20", "3"])
@pytest.mark.parametrize("layout", TEXTS)
def test_text_gives_its_spectra_and_their_axis(tmp_path, layout, shots):
    write_run(tmp_path)
    (tmp_path / "on.csv").write_text(TEXTS[layout](shots))
    with opened(tmp_path, shots="on.csv", wavelength={"path": "on.csv", "units": "nm"}) as experiment:
        np.testing.assert_array_equal(everything(experiment.channels[0].shots), shots)
        np.testing.assert_array_equal(experiment.channels[0].wavelength_nm, WAVELENGTH_NM)


def test_one_of_several_kinds_of_column_is_asked_for(tmp_path):
    write_run(tmp_path)
    (tmp_path / "on.csv").write_text(lines([["Wavelength", "Processed", "Raw", "Dark"], *np.c_[WAVELENGTH_NM, FEW.T]]))
    with pytest.raises(InputError, match="`column`"):
        opened(tmp_path, shots="on.csv")
    with opened(tmp_path, shots={"path": "on.csv", "column": "Raw"}) as experiment:
        np.testing.assert_array_equal(everything(experiment.channels[0].shots), FEW[[1]])


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_under_a_polynomial_the_content_shows_the_pixel_axis(tmp_path, turn):
    shots, polynomial = counts(70, seed=5), {"polynomial": [780, 0.5], "units": "nm"}
    write_run(tmp_path, shots=turn(shots))
    with opened(tmp_path, wavelength=polynomial) as experiment:
        np.testing.assert_array_equal(everything(experiment.channels[0].shots), shots)
        assert experiment.notes == []
    write_run(tmp_path, shots=np.random.default_rng(0).poisson(100, (70, PIXELS)))
    with opened(tmp_path, wavelength=polynomial) as experiment:
        assert isinstance(experiment.notes[0], Caution)
        assert "data.shots.axes" in experiment.notes[0]


def test_a_limit_that_is_passed_is_named(tmp_path):
    with h5py.File(write_run(tmp_path), "r+") as file:
        for name, shape in (("trace", (2_000_001, 2)), ("many", (50_000_001,))):
            file.create_dataset(name, shape, "i1", chunks=True)[0] = 1
    with pytest.raises(InputError, match="2,000,001 values, over the limit of 2,000,000"):
        read_waveform(f"{tmp_path / 'run.h5'}::/trace")
    with pytest.raises(InputError, match="50,000,001 values, over the limit of 50,000,000"):
        opened(tmp_path, shots={"path": "run.h5::/shots", "ids": "run.h5::/many"})


@pytest.mark.parametrize("spoilt", ["", "n/a"])
@pytest.mark.parametrize("layout", ["pandas, a row for each shot", "pandas, a column for each shot"])
def test_a_spoilt_heading_does_not_drop_its_column(tmp_path, layout, spoilt):
    corner, _, rest = TEXTS[layout](SHOTS).split(",", 2)
    (tmp_path / "on.csv").write_text(f"{corner},{spoilt},{rest}")
    with pytest.raises(InputError, match="heading"), Files() as files:
        files.array(Member(tmp_path / "on.csv", None))


def test_a_long_table_is_looked_at_closely_only_at_its_ends(tmp_path, monkeypatch):
    rows = [[at / 100, at % 7] for at in range(20_000)]
    (tmp_path / "long.csv").write_text(lines([["time_ps", "field"], *rows]))
    looks, split = [], text_table._split
    monkeypatch.setattr(text_table, "_split", lambda *given: looks.append(1) or split(*given))
    np.testing.assert_array_equal(np.transpose(read_waveform(tmp_path / "long.csv")), rows)
    assert len(looks) < 2000
    rows[9000][1] = "1-2"
    (tmp_path / "long.csv").write_text(lines([["time_ps", "field"], *rows]))
    with pytest.raises(InputError, match="line 9002"):
        read_waveform(tmp_path / "long.csv")
