import struct

import numpy as np
import pytest
from io_samples import PIXELS, WAVELENGTH_NM, counts, everything, opened, shared

from thzinv_cli.errors import InputError
from thzinv_cli.sources.delay_line import read_waveform
from thzinv_cli.sources.open_files import Files, Member
from thzinv_cli.stages.inspect import inspect_files

PYMODAQ = "pymodaq4_scan.h5::/RawData/Scan012/Detector000/Data0D/CH00/Data00"
ANY_AXIS = {"polynomial": [700.5, 0.1], "units": "nm"}


@pytest.mark.parametrize(
    ("name", "shape", "axis", "ends", "total"),
    [
        ("sif_kinetic_20x1024.sif", (20, 1, 1024), {}, (529.99984, 592.84125), 1444034),
        ("sif_emccd_spectrum.sif", (1, 1, 1024), {}, (405.23317, 454.55334), 1918608056),
        ("sif_emccd_spectrum.asc", (1024, 1), {"units": "nm"}, (405.23317, 454.55334), 1918608056),
        ("sif_emccd_2d_256.sif", (1, 256, 256), None, None, 116626086),
        ("sif_raman_label_785.sif", (1, 1, 1024), {}, (789.83536, 894.76108), 36002714),
        ("spe3_lightfield_glue.spe", (1, 1, 5344), {}, (340.03040, 690.05642), 63419636),
        ("spe2_andor_glue.spe", (1, 1, 4711), {}, (150.0, 850.00003), 10950960.69),
        ("spe2_stack_5x128x128.spe", (5, 128, 128), None, None, 2854314),
        ("dscan_128x2048_metres.h5::/idx_2/data", (128, 2048), {}, (194.0675, 532.2183), 95.359308837),
        (PYMODAQ, (100, 392), None, None, 2.226982234e-4),
    ],
)
def test_files_from_real_instruments(tmp_path, name, shape, axis, ends, total):
    file, _, inner = name.partition("::")
    path = shared(f"instrument_files/{file}")
    location = str(path.parent / name)
    wavelength = ANY_AXIS if axis is None else {"path": location.replace("idx_2/data", "idx_2/axes/idx_1")} | axis
    rows = [0, shape[1] - 1] if len(shape) == 3 else None
    with opened(tmp_path, shots=location, reference=location, wavelength=wavelength, rows=rows) as experiment:
        spectra, nm = everything(experiment.channels[0].shots), experiment.channels[0].wavelength_nm
    # One file has saturated pixels, and the text export has only six digits.
    first = np.nan_to_num(spectra[0], posinf=65_535)
    assert first.sum(dtype=float) == pytest.approx(total, rel=1e-6 if file.endswith("asc") else 5e-8)
    assert ends is None or nm[[0, -1]] == pytest.approx(ends, abs=1e-4)
    with Files() as files:
        assert files.array(Member(path, inner or None)).shape == shape
    assert any(entry["guess"] in ("spectra", "scan") for entry in inspect_files([path])["files"][0]["datasets"])


def test_the_last_sif_frame_is_what_sif_parser_reads():
    import sif_parser

    path = shared("instrument_files/sif_kinetic_20x1024.sif")
    with Files() as files:
        np.testing.assert_array_equal(files.array(Member(path, None)).read((19,)), sif_parser.np_open(str(path))[0][19])


def test_dotthz_reads_as_pydotthz_reads_it():
    from pydotthz import DotthzFile

    path = shared("instrument_files/dotthz_PVDF.thz")
    with DotthzFile(path, "r") as file:
        for name in ("1:PVDF_T01", "2:PVDF_T02"):
            for number, dataset in enumerate(file[name].datasets.values(), 1):
                read = read_waveform(path.with_name(f"{path.name}::") / name / f"ds{number}")
                np.testing.assert_array_equal(np.column_stack(read), dataset[()])
    with pytest.raises(InputError, match=r"ds2 \(Ref\).*Name one"):
        read_waveform(path)


def test_an_uncalibrated_camera_gives_no_wavelengths(tmp_path):
    path = str(shared("instrument_files/sif_emccd_2d_256.sif"))
    with pytest.raises(InputError, match="not calibrated"):
        opened(tmp_path, shots=path, reference=path, wavelength=path)
    with pytest.raises(InputError, match="frames of 256 rows"):
        opened(tmp_path, shots=path, reference=path, wavelength=ANY_AXIS)


@pytest.mark.parametrize("name", ["sif_kinetic_20x1024.sif", "spe2_stack_5x128x128.spe", "spe3_lightfield_glue.spe"])
@pytest.mark.parametrize("keep", [40, 100, 1500, 3100, 9000, -9000])
def test_truncated_camera_files_are_refused(tmp_path, name, keep):
    (tmp_path / name).write_bytes(shared(f"instrument_files/{name}").read_bytes()[:keep])
    with pytest.raises(InputError, match="truncated"):
        inspect_files([tmp_path / name])


def test_spe3_with_two_regions_and_metadata_between_frames(tmp_path):
    first, second, size = counts(4, 2, seed=1), counts(4, 1, seed=2), 2 * PIXELS
    body = b"".join(first[i].tobytes() + second[i].tobytes() + struct.pack("<qq", 1000 * i, 70 + i) for i in range(4))
    sensor = np.concatenate([[1.0, 2.0], np.repeat(WAVELENGTH_NM, 2) + np.tile([-0.1, 0.1], PIXELS)])
    region = f'<DataBlock type="Region" calibrations="2" width="{PIXELS}" height="%d" size="%d" stride="%d"/>'
    footer = f"""<SpeFormat xmlns="http://www.princetoninstruments.com/spe/2009"><DataFormat>
        <DataBlock type="Frame" count="4" pixelFormat="MonochromeUnsigned16" size="{3 * size}"
            stride="{3 * size + 16}" calibrations="1" metaFormat="1">
        {region % (2, 2 * size, 2 * size)}{region % (1, size, size)}</DataBlock></DataFormat>
        <MetaFormat><MetaBlock id="1"><TimeStamp event="ExposureStarted" type="Int64" bitDepth="64"/>
        <FrameTrackingNumber type="Int64" bitDepth="64"/></MetaBlock></MetaFormat><Calibrations>
        <WavelengthMapping id="1"><Wavelength>{",".join(map(str, sensor))}</Wavelength></WavelengthMapping>
        <SensorMapping id="2" x="2" width="{2 * PIXELS}" xBinning="2"/></Calibrations></SpeFormat>"""
    header = bytearray(4100)
    struct.pack_into("<f", header, 1992, 3.0)
    struct.pack_into("<Q", header, 678, 4100 + len(body))
    (tmp_path / "a.spe").write_bytes(header + body + footer.encode())

    shots = {"path": "a.spe::/frames2", "ids": "a.spe::/FrameTrackingNumber", "timestamps": "a.spe::/ExposureStarted"}
    with opened(tmp_path, shots=shots, reference="a.spe::/frames2", wavelength="a.spe::/wavelength2") as experiment:
        np.testing.assert_array_equal(everything(experiment.channels[0].shots), second[:, 0])
        np.testing.assert_allclose(experiment.channels[0].wavelength_nm, WAVELENGTH_NM)
        assert (experiment.shot_ids(np.array([3]))[0], experiment.timestamps(np.array([3]))[0]) == (73, 3000)
    with pytest.raises(InputError, match="several regions"):
        opened(tmp_path, shots="a.spe", wavelength="a.spe")
