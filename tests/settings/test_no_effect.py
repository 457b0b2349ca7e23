import pytest
from commands import ROOT, run

from radar_pipeline import Settings, load_settings
from radar_pipeline.settings.no_effect import _READS, settings_with_no_effect
from radar_pipeline.settings.validation import keys_of


@pytest.mark.parametrize(
    ("idle", "switch"),
    [
        (["fmcw.transmitters=2", "fmcw.mimo=stacked"], "fmcw.enabled=true"),
        (["range.first_m=3"], "range.step_m=1"),
        (["gate.clutter_time_s=1"], "gate.noise_floor=kalman"),
        (["interference.guard_bins=2"], "interference.enabled=true"),
        (["calibration.survives_restart=true"], "calibration.file=a.yaml"),
        (["record.max_total_bytes=1GB"], "record.path=a"),
        (["metrics.host=localhost"], "metrics.port=9000"),
        (["solver.elevation_range_deg=[0, 9]", "solver.elevation=false"], "solver.elevation=auto"),
        (["track.manoeuvre_noise=3", "track.filter=fixed"], "track.filter=imm"),
    ],
)
def test_a_setting_whose_switch_is_off_is_named_with_the_switch(idle, switch):
    (sentence,) = settings_with_no_effect(load_settings(None, idle))
    assert sentence.startswith(idle[0].partition("=")[0])
    assert f"no effect without {switch.partition('=')[0]}" in sentence
    assert settings_with_no_effect(load_settings(None, [*idle, switch])) == []


@pytest.mark.parametrize(
    ("command", "override", "in_a_file", "after_set"),
    [
        ("replay", "record.path=a", 1, 1),
        ("run", "record.path=a", 0, 0),
        ("subscribe", "record.path=a", 0, 1),
        ("replay", "metrics.port=9000", 0, 1),
        ("run", "capture.iq_pairs=true", 0, 1),
        ("run", "track={frame_period_s: 1}", 0, 0),
        ("file", "gate.window=64", 0, 1),
        ("subscribe", "gate.clutter_time_s=1", 0, 1),
        ("calibrate", "calibration.survives_restart=true", 0, 0),
        ("check-config", "record.path=a", 0, 0),
    ],
)
def test_a_shared_file_may_hold_what_a_command_does_not_read(command, override, in_a_file, after_set):
    settings = load_settings(None, [override])
    assert len(settings_with_no_effect(settings, command)) == in_a_file
    assert len(settings_with_no_effect(settings, command, [override])) == after_set


def test_the_examples_get_no_warning_from_any_command():
    for path in [*(ROOT / "config").glob("*.yaml"), ROOT / "config/docker/settings.yaml"]:
        settings = load_settings(path)
        assert [line for command in (None, *_READS) for line in settings_with_no_effect(settings, command)] == [], path


def test_the_table_of_commands_names_real_settings():
    assert {key for keys in _READS.values() for key in keys} <= set(keys_of(Settings))


def test_a_command_knows_its_own_name(tmp_path):
    done = run("replay", tmp_path / "missing.npy", "--set", "record.path=a")
    assert done.stderr.startswith("warning: record.path has no effect in `replay`.")
