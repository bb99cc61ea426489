import csv

import h5py
import numpy as np
import pytest
from io_samples import WAVELENGTH_NM, counts, everything, opened, shared, write_run

from thzinv_cli.config.sources import Waveform
from thzinv_cli.errors import InputError
from thzinv_cli.results.export import Measurement, write_csv, write_dotthz
from thzinv_cli.sources.delay_line import read_waveform

TIME, FIELD = [-0.5, 0.25, 1.0, 1.75, 2.5], [0.001, -0.25, 1.5, 0.125, -3.0]
ROWS = "".join(f"{time},{field}\n" for time, field in zip(TIME, FIELD, strict=True))
CLEAN = "time_ps,field\n" + ROWS
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "w.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_waveform(Waveform(path=str(tmp_path / "w.csv"), **options))

    return read


@pytest.mark.parametrize(
    "text",
    [
        *(f"Größe\n{CLEAN}".encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        CLEAN.replace("\n", "\r\n\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", ", ").replace("-", "\u2212"),
        CLEAN.replace("0.001", "1E-3"),
        GERMAN,
        "sep=;\n" + GERMAN,
        GERMAN.replace(";", " "),
        "".join('"' + line.replace(";", '","') + '"\n' for line in GERMAN.splitlines()),
        "Scan 12, humid air\n2024-02-06\nPoints,5\n\n" + CLEAN + "\nOperator,none\nAverages,50\n",
        "Time,E\nps,a.u.\n" + ROWS,
        "time_ps,field\n-,-\n" + ROWS,
        "# Delay (ps) Signal (V)\n" + ROWS.replace(",", " "),
        "field,note,t/fs\n" + "".join(f"{y},ok,{t * 1000}\n" for t, y in zip(TIME[::-1], FIELD[::-1], strict=True)),
    ],
    ids=range(20),
)
def test_any_way_of_saving_gives_the_same_waveform(read, text):
    np.testing.assert_array_equal(read(text), [TIME, FIELD])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("-0.5", "n/a"), "line 2: 'n/a'"),
        (CLEAN.replace("2.5", "#DIV/0!"), "line 6: '#DIV/0!'"),
        (CLEAN.replace("1.5", ""), "line 4: '' in column field is empty"),
        (CLEAN.replace("1.5", "NaN"), "nan on line 4"),
        (CLEAN.replace(",-3.0\n", ""), "line 6"),
        (CLEAN.replace("1.0,", "second sweep\n1.0,"), "line 4"),
        (CLEAN.replace(".", ","), "unnamed column 3"),
        (GERMAN.replace("1,5", "1.5"), "line 4.*mixes decimal commas"),
        ("time_fs;field\n500;1\n750;2\n1.000;3\n1.250;4\n", "thousands separator"),
        (ROWS, "has no units"),
        (CLEAN.replace("time_ps", "time (min)"), "labelled 'min'"),
        (CLEAN.replace("time_ps", "stage_mm"), "passes"),
        ("time_ps,x,y\n" + ROWS.replace("\n", ",1\n"), "Say which two"),
        ("time_ps,field\n", "no rows of numbers"),
        (b"PK\x03\x04\x14\0\0\0", "workbook"),
    ],
    ids=range(15),
)
def test_doubtful_text_is_refused_with_the_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_units_and_columns_from_the_config(read):
    time_ps, field = read(ROWS.replace("\n", ",7\n"), time="0", field="1", units="mm", passes=2, direction=-1)
    np.testing.assert_allclose(time_ps, np.array(TIME[::-1]) * -2 / 0.299792458)
    assert field.tolist() == FIELD[::-1]


def test_a_single_column_with_decimal_commas_and_spectra_as_text(tmp_path):
    write_run(tmp_path)
    (tmp_path / "axis.csv").write_text("Wellenlänge (nm)\n" + "\n".join(map(str, WAVELENGTH_NM)).replace(".", ","))
    np.savetxt(tmp_path / "shots.asc", np.column_stack([WAVELENGTH_NM, counts(3).T]))
    with opened(tmp_path, wavelength="axis.csv", shots="shots.asc") as experiment:
        np.testing.assert_array_equal(experiment.channels[0].wavelength_nm, WAVELENGTH_NM)
        np.testing.assert_array_equal(everything(experiment.channels[0].shots), counts(3))


@pytest.mark.parametrize("inner", ["/group", "/pair", "/record"])
def test_waveforms_in_hdf5(tmp_path, inner):
    with h5py.File(tmp_path / "w.h5", "w") as file:
        file["group/delay_ps"], file["group/x"], file["pair"] = TIME, FIELD, [TIME, FIELD]
        file["pair"].attrs["units"] = "ps"
        file["record"] = np.rec.fromarrays([FIELD, TIME], names="field,time_ps")
    np.testing.assert_array_equal(read_waveform(Waveform(path=f"{tmp_path}/w.h5::{inner}")), [TIME, FIELD])


def test_measured_waveforms():
    for path in [*shared("measured/waveforms").glob("*.csv"), shared("bench/nsp150/delay_line.csv")]:
        stored = np.loadtxt(path, delimiter=",", skiprows=1)
        np.testing.assert_array_equal(np.column_stack(read_waveform(path)), stored[np.argsort(stored[:, 0])])


def test_exported_csv_reads_back_and_holds_no_formula(tmp_path):
    ids = np.array(["=1+1", "a,b", "@x", "x;=2", "-3"], object)
    columns = {"time_ps": np.array(TIME), "field": np.float32(FIELD), "=id": ids}
    write_csv(tmp_path / "e.csv", columns, ["one\n=2,=3"])
    np.testing.assert_array_equal(read_waveform(tmp_path / "e.csv"), [TIME, FIELD])
    rows = list(csv.reader((tmp_path / "e.csv").read_text().splitlines()))
    assert [row[-1] for row in rows] == ["# one", "'=3", "'=id", "'=1+1", "a,b", "'@x", "x;'=2", "'-3"]


def test_pydotthz_opens_an_export(tmp_path):
    from pydotthz import DotthzFile

    datasets = {"field": np.array(FIELD), "lower, 95 %": np.array(FIELD) - 1}
    shot = Measurement("shot/7", np.array(TIME), datasets, "simulated", {"k": 0.15, "status": "good"})
    write_dotthz(tmp_path / "e.thz", iter([shot, shot]))
    with DotthzFile(tmp_path / "e.thz", "r") as file:
        assert list(file.keys()) == ["shot_7", "shot_7 (2)"]
        read = file["shot_7"]
        np.testing.assert_array_equal(read.datasets["lower; 95 %"][()].T, [TIME, np.array(FIELD) - 1])
        assert [read.metadata[key] for key in ("k", "status", "version", "thzVer")] == [0.15, "good", "1.00", "1.00"]
    source = Waveform(path=f"{tmp_path}/e.thz::/shot_7", field="field")
    np.testing.assert_array_equal(read_waveform(source), [TIME, FIELD])
