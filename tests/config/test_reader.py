import subprocess
import sys

import pytest

from thzinv_cli.config.reader import load_config
from thzinv_cli.config.settings import Config
from thzinv_cli.errors import InputError

BASE = """\
data:
  shots: raw/run.h5::/shots
  reference: raw/run.h5::/reference
  wavelength: raw/run.h5::/wavelength
calibration:
  alpha: 14.52
"""


@pytest.fixture
def load(tmp_path):
    def load(text=BASE, *overrides):
        (tmp_path / "c.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_config(tmp_path / "c.yaml", overrides)

    return load


def test_paths_are_relative_to_the_config_and_the_dump_round_trips(load, tmp_path):
    config = load(BASE + "output: out\nprior:\n")
    assert config.data[0].shots.path == f"{tmp_path}/raw/run.h5::/shots"
    assert (config.output, config.path, load().output) == (tmp_path / "out", tmp_path / "c.yaml", None)
    dump = config.model_dump(mode="json")
    assert Config.model_validate(dump).model_dump(mode="json") == dump


@pytest.mark.parametrize(
    "saved",
    [
        *(f"# größe\n{BASE}".encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        BASE.replace("\n", "\r\n"),
        BASE.replace("\n", "\t\n"),
        BASE.replace("  ", "\xa0\xa0"),
        BASE.replace("raw/", ".\\raw\\"),
        BASE.replace("raw/run.h5::/shots", '"raw\\run.h5::shots"'),
        BASE.replace("14.52", "1452e-2"),
        f"```yaml\n{BASE}```\n",
    ],
)
def test_any_way_of_saving_gives_the_same_config(load, saved):
    assert load(saved) == load()


def test_scalars_mean_what_they_look_like(load):
    config = load(BASE + "seed: 010\nslurm: {time: 1:00:00, memory: 4000, partition: off}\nprior: {sample_shots: 1e3}")
    assert (config.seed, config.prior.sample_shots) == (10, 1000)
    assert (config.slurm.time, config.slurm.memory, config.slurm.partition) == ("1:00:00", "4000", "off")
    assert load(BASE, "slurm.time=30").slurm.time == "30"
    assert load(BASE.replace("14.52", "\u221214.52")).calibration.alpha == -14.52


def test_overrides_reach_lists_short_forms_and_one_use_of_an_anchor(load):
    two = "data:\n- &a {shots: a.h5::/s, reference: a.h5::/r, wavelength: w.csv}\n- {<<: *a, shots: a.h5::/t}\n"
    config = load(two + "calibration: {alpha: 1}", "data.1.gain=0", "data.0.reference.pattern=[0, 1]")
    assert [channel.gain for channel in config.data] == [1, 0]
    assert [channel.reference.pattern for channel in config.data] == [(False, True), None]
    assert config.data[1].shots.path.endswith("a.h5::/t")
    assert load(BASE, "data.0.gain=2") == load(BASE, "data.gain=2")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("prior.l=0.2", "prior.l is not a known key. Did you mean prior.length_ps?"),
        ("inversion.kind=learned", "Did you mean prior.kind?"),
        ("alpha=3", "Did you mean calibration.alpha?"),
        ("data.refrence=x", "Did you mean data.reference?"),
        ("prior.kind=best", "prior.kind must be pooled, learned or null-rule, not 'best'"),
        ("calibration.alpha=14,5", "Use a decimal point"),
        ("calibration.alpha=14 ps", "without a unit"),
        ("calibration.alpha=nan", "calibration.alpha must be a finite number"),
        ("calibration.alpha=0", "alpha cannot be 0"),
        ("calibration.table=t.csv", "it has table and alpha"),
        ("calibration.order=7", "calibration.order must be at most 6"),
        ("inversion.regularization=-1", "regularization must be gcv or l-curve, or more than 0"),
        ("data.gain=0", "every channel has gain 0"),
        ("data.gain=", "data.gain has no value"),
        ("data.rows=[3]", "data.rows must be a list of two"),
        ("data.rows=[3, 1]", "first no larger than last"),
        ("data.shots=C:\\data\\run.h5::/shots", "Windows drive"),
        ("data.shots.flag=run.h5::/on", "flag and equals go together"),
        ("data.wavelength.units=furlong", "data.wavelength.units: must be one of nm"),
        ("data.wavelength=FILL_IN", "FILL_IN at data.wavelength"),
        ("data.3.gain=1", "data is a list of 1"),
        ("prior=learned", "prior must be a block of"),
        ("prior", "not of the form dotted.key=value"),
    ],
)
def test_errors_name_the_key_in_plain_words(load, override, message):
    with pytest.raises(InputError) as caught:
        load(BASE, override)
    assert message in str(caught.value)


def alias_bomb():
    return "a0: &a0 [x, x]\n" + "".join(f"a{i}: &a{i} [{f'*a{i - 1}, ' * 9}x]\n" for i in range(1, 12))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BASE + "  alpha: 3\n", "calibration.alpha is given twice, on lines 6 and 7"),
        (BASE.replace("  shots", "\tshots"), "line 2.*tabs"),
        (BASE.partition("calibration")[0] + "seed: 1", "calibration is missing"),
        (BASE.replace("  shots: raw/run.h5::/shots\n", ""), "data.shots is missing"),
        (BASE.replace("raw/run.h5::/shots", "*.h5::/shots"), "Put quotes"),
        ("", "is empty"),
        (b"\x89HDF\r\n\x1a\n", "thzinv init"),
        ("#" * 300_000, "the limit for a config"),
        (alias_bomb(), "the limit for a config"),
        ("a: &a [*a]", "the limit for a config"),
        ("a: " + "[" * 50_000, "the limit for a config"),
    ],
    ids=range(11),
)
def test_faulty_files_are_refused_with_the_cause(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_a_monitor_cannot_be_the_scanned_channel(load):
    channel = "{shots: a.h5::/s, reference: a.h5::/r, wavelength: w.csv, gain: %d}"
    with pytest.raises(InputError, match="data.0.gain is 0"):
        load(f"data: [{channel % 0}, {channel % 1}]\ncalibration: {{scan: a.h5::/scan, delays: d.csv}}")


def test_loading_a_config_does_not_import_numpy():
    code = "import sys, thzinv_cli.config.reader; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
