import re

import pytest
from commands import ROOT

from radar_pipeline import Settings, SettingsError, load_settings
from radar_pipeline.calibration.file import Calibration
from radar_pipeline.settings.validation import keys_of

TEXT = "# Réglages\nstream:\n  sample_rate_hz: 8e3\ngate:\n  window: 0100\n  false_alarm_rate: 1e-4\nruntime:\n"


def from_text(tmp_path, text, *overrides):
    (tmp_path / "s.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return load_settings(tmp_path / "s.yaml", overrides)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\t\r\n", "\r"])
def test_files_as_people_save_them(tmp_path, encoding, newline):
    settings = from_text(tmp_path, TEXT.replace("\n", newline).encode(encoding))
    assert (settings.stream.sample_rate_hz, settings.window, settings.gate.false_alarm_rate) == (8000, 100, 1e-4)


def test_overrides_are_yaml_and_win(tmp_path):
    overrides = ("gate.window=64", "estimator.frequency_range_hz=[-1e2, 300]", "gate={threshold: 2}")
    settings = from_text(tmp_path, TEXT, *overrides)
    assert (settings.window, settings.gate.threshold, settings.gate.false_alarm_rate) == (64, 2, 1e-4)
    assert settings.estimator.band_hz == (-100, 300)


def test_the_window_defaults_to_the_frame():
    assert (load_settings().window, load_settings(None, ["stream.frame_samples=256"]).window) == (128, 256)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("gate.windw=64", "unknown setting gate.windw; did you mean gate.window?"),
        ("window=64", "did you mean gate.window or fmcw.window?"),
        ("sample_rate_hz=8000", "did you mean stream.sample_rate_hz?"),
        ("sample-rate=8000", "did you mean stream.sample_rate_hz?"),
        ("simulation.sample_rate=8000", "did you mean simulation.sample_rate_hz?"),
        ("channels=[0]", "did you mean stream.channels or capture.channels?"),
        ("endpoint=x", "did you mean input.endpoint or output.endpoint or solver.endpoint?"),
        ("duration_s=1", "did you mean simulation.duration_s?"),
        pytest.param("a." * 2000 + "b=1", "unknown setting", id="deep"),
        ("gaet.window=64", "did you mean gate?"),
        ("gate.zzz=1", "gate has window, "),
        ("gate.window=4", "gate.window is 4; it must be a whole number from 8 to 65536"),
        ("gate.window=64.5", "gate.window is 64.5"),
        ("gate.window=yes", "gate.window is true"),
        ("gate.window=1:30", 'gate.window is "1:30"'),
        ("gate.threshold=0,01", 'gate.threshold is "0,01"; it must be auto, or a variance'),
        ("gate.threshold=.nan", "gate.threshold is"),
        ("gate.false_alarm_rate=2", "a probability"),
        ("stream.sample_rate_hz=1e999", "stream.sample_rate_hz is"),
        ("estimator.mode=best", 'estimator.mode is "best"; it must be optimal or paper'),
        ("estimator.frequency_range_hz=[5]", "all, or [low, high]"),
        ("estimator.frequency_range_hz=[5, 1]", "low must be below high"),
        ("stream.frame_samples=100000", "set gate.window"),
        ("gate=3", "gate is 3; it must hold keys"),
        ("gate.window", "key=value"),
        ("gate.window=[", "--set gate.window"),
        ("simulation.targets=[{bin: 1}]", "simulation.targets.0.frequency_hz is missing"),
        ("simulation.targets=[{frequency_hz: 1, snr: 3}]", "did you mean simulation.targets.0.snr_db?"),
        ("simulation.targets=[{frequency_hz: 1, bin: 16}]", "bins 0 to 15"),
        ("simulation.targets=3", "a list of targets"),
    ],
)
def test_errors_name_the_key_the_value_and_what_is_allowed(override, message):
    with pytest.raises(SettingsError, match=re.escape(message)):
        load_settings(None, [override])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gate:\n  window: 64\n  window: 32\n", "line 3: the key window is repeated; it is also on line 2"),
        ("gate:\n  window: 64\ngate:\n  threshold: 1\n", "the key gate is repeated"),
        ("gate:\n\twindow: 64\n", "line 2: a tab"),
        ("gate.window: 64\n", "put window under gate"),
        ("window=64\n", "'key: value'"),
        ("stream: {frame_samples: 64}\ngate: {window: 128}\n", "at most stream.frame_samples"),
        ("gate: &a {window: *a}\n", "expands"),
        ("gate: !!python/name:os.getcwd\n", "line 1"),
        ("estimator:\n  mode: café\n".encode("cp1252"), "line 2: not UTF-8"),
        pytest.param("gate:" + " " * 500_000 + "x\n", "it must hold keys", id="spaces"),
        pytest.param("gate: {window: " + "1" * 500_000 + "x}", "gate.window is", id="digits"),
        pytest.param("gate: " + "[" * 500_000, "nested more than", id="brackets"),
        pytest.param("gate: &a [" + "*a," * 20_000 + "]", "expands", id="a list of itself"),
        pytest.param(f"a: &a {'x' * 50_000}\ngate: [{'*a,' * 1000}]", "expands", id="a long text many times"),
        pytest.param(f"stream: {{channels: [{'x,' * 10_000}]}}", "stream.channels is", id="many faults"),
        pytest.param("#" * 2**21, "larger than", id="huge"),
    ],
)
def test_bad_files(tmp_path, text, message):
    with pytest.raises(SettingsError, match=re.escape(message)):
        from_text(tmp_path, text)


@pytest.mark.parametrize("path", sorted((ROOT / "config").glob("*.yaml")), ids=lambda path: path.name)
def test_the_examples_are_valid(path):
    assert (load_settings(path) == Settings()) == (path.name == "default.yaml")


def test_every_setting_is_documented():
    text = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    keys = list(keys_of(Settings))
    leaves = [key for key in keys if not any(other.startswith(f"{key}.") for other in keys)]
    assert [
        key
        for key in leaves
        if f"`{key.removeprefix('simulation.targets.').removeprefix('simulation.movers.')}`" not in text
    ] == []


@pytest.mark.parametrize(
    ("override", "advice"),
    [
        ('gate.window="64"', "The quotes make it text"),
        ("gate.window=\N{LEFT DOUBLE QUOTATION MARK}64\N{RIGHT DOUBLE QUOTATION MARK}", "The quotes make it text"),
        ("gate.remove_dc='false'", "The quotes make it text"),
        ("array.positions_m=[[0, '0.5', 0]]", "The quotes make it text"),
        ("stream.channels='[0, 1]'", "The quotes make it text"),
        ("gate.threshold=0,01", "Write it with a decimal point"),
        ("record.path=2026", "Put it in quotes"),
        ("estimator.mode='5'", ""),
        ("gate.window=many", ""),
        ("gate.window=4", ""),
    ],
)
def test_a_value_that_is_only_spelled_wrongly_gets_advice(override, advice):
    with pytest.raises(SettingsError) as refusal:
        load_settings(None, [override])
    given = str(refusal.value).partition(". ")[2]
    assert given.startswith(advice)
    assert bool(given) == bool(advice)


def test_a_fault_in_a_list_of_sections_is_told_once(tmp_path):
    channel = "{phase_rad: '0.5', phase_std_rad: 0, gain: 1, gain_std: 0}"
    (tmp_path / "c.yaml").write_text(f"format: radar-pipeline-calibration\nversion: 2\nchannels: [{channel}]")
    with pytest.raises(SettingsError, match=r"c.yaml: channels.0.phase_rad is .* leave them out$"):
        Calibration.load(tmp_path / "c.yaml")
