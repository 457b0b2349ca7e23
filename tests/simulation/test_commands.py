"""Scenes with objects as a user meets them: the settings, `simulate`, the driver and `demo`."""

import json
import re
import shlex

import numpy as np
import pytest
from commands import ROOT, run, strict_rows
from typer.testing import CliRunner

from radar_drivers.simulator import SimulatorSource
from radar_pipeline import load_settings
from radar_pipeline.cli.app import app
from radar_pipeline.core.errors import InputError, SettingsError
from radar_pipeline.settings.scene import Scene
from radar_pipeline.simulation import RawSimulator
from radar_pipeline.simulation.truth import beyond_the_radar
from radar_pipeline.transport import pacing

POINT = "simulation.objects=[{position_m: [10, 3], velocity_m_s: [2, 0]}]"
SHORT = ("--set", POINT, "--set", "simulation.duration_s=0.1")


def command(*words):
    """Run it in this process, which is quicker."""
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("{objects: null, radar: {waveform: cw}}", "simulation.radar needs simulation.objects"),
        ("{bins: 3}", "simulation.bins does not apply"),
        ("{objects: [{kind: person}]}", "simulation.objects.0.position_m is missing"),
        ("{objects: [{position_m: [1]}]}", "simulation.objects.0.position_m is [1]; it must be [x, y] or [x, y, z]"),
        ("{objects: [{position_m: [1, 0], radius_m: 5}]}", "simulation.objects.0.radius_m does not apply"),
        ("{objects: [{kind: clutter, position_m: [1, 0], velocity_m_s: [1, 0]}]}", "velocity_m_s does not apply"),
        ("{objects: [{position_m: [1, 0], turn_start_s: 2, turn_stop_s: 1}]}", "simulation.objects.0.turn_stop_s is 1"),
        ("{kind: real, radar: {swap_iq: true}}", "simulation.radar.swap_iq needs complex samples"),
        ("{channels: 2, radar: {receivers_m: [[0, 0, 0]]}}", "simulation.channels is 2"),
        ("{channels: 64, radar: {transmitters_m: [[0, 0, 0], [0, 1, 0]]}}", "give 128 channels"),
        ("{carrier_hz: 77}", "simulation.carrier_hz is 77"),
        ("{carrier_hz: 1e8}", "reaches below 0 Hz"),
        ("{duration_s: 1e-5}", "simulation.duration_s is 1e-05"),
        ("{radar: {cw: {if_hz: 100}}}", "simulation.radar.cw does not apply, since simulation.radar.waveform is fmcw"),
        ("{radar: {waveform: cw, cw: {if_hz: 3900}}}", "simulation.radar.cw.if_hz is 3900"),
        ("{radar: {waveform: cw, transmitters_m: [[0, 0, 0], [0, 1, 0]]}}", "only fmcw takes more than one"),
        ("{radar: {inverted_transmitters: [1]}}", "must hold slots from 0 to 0"),
        ("{radar: {inverted_receivers: [4]}}", "must hold receivers from 0 to 3"),
        ("{radar: {fmcw: {slope_hz_per_s: 0}}}", "simulation.radar.fmcw.slope_hz_per_s is 0"),
        ("{radar: {fmcw: {chirp_period_s: 5e-5}}}", "the samples of a chirp take 5.12e-05 s"),
        ("{radar: {fmcw: {frame_period_s: 0.01}}}", "the chirps of a frame take 0.0128 s"),
        ("{radar: {fmcw: {loops_per_frame: 16}}}", "needs simulation.radar.fmcw.frame_period_s"),
        ("{radar: {fmcw: {layout: continuous, chirp_period_s: 99.9e-6}}}", "is 249.75 samples"),
        ("{radar: {waveform: pulsed, pulsed: {width_s: 1}}}", "simulation.radar.pulsed.width_s is 1"),
        ("{radar: {waveform: pulsed, pulsed: {delay_s: 1}}}", "simulation.radar.pulsed.delay_s is 1"),
    ],
)
def test_a_bad_scene_is_refused_by_name(override, message):
    with pytest.raises(SettingsError, match=re.escape(message)):
        load_settings(None, [POINT, f"simulation={override}"])


def test_objects_that_the_radar_cannot_measure_are_named():
    """It reaches 37.5 m and 31.2 m/s."""
    objects = [{"position_m": [x, 0], "velocity_m_s": [speed, 0]} for x, speed in ((6, 31), (36, 2), (35, -32))]
    assert beyond_the_radar(Scene(objects=objects, duration_s=1)) == [
        "simulation.objects.1 reaches 38.0 m, beyond the radar's range.",
        "simulation.objects.2 reaches 32 m/s, so its Doppler shift aliases.",
    ]


def test_the_command_that_simulate_prints_tracks_the_example(tmp_path):
    example = ROOT / "config/walkers.yaml"
    done = command("simulate", tmp_path / "a walk", "-c", example, "--set", "simulation.duration_s=0.4")
    _, *words = shlex.split(done.stderr.splitlines()[-1])
    rows = strict_rows(command(*words).stdout)
    last = [row for row in rows if row["time_ns"] == rows[-1]["time_ns"]]
    for person in load_settings(example).simulation.objects[:3]:
        truth_m = np.add(person.position_m, np.multiply(person.velocity_m_s, last[0]["time_ns"] / 1e9))
        assert min(np.linalg.norm(truth_m - row["position_m"][:2]) for row in last) < 0.3  # two range bins
    truth = json.loads((tmp_path / "a walk.sigmf-meta").read_text())["global"]["radar:truth"]
    again = RawSimulator(Scene(**truth)).take(10).samples.ravel()
    np.testing.assert_array_equal(again, np.fromfile(tmp_path / "a walk.sigmf-data", np.complex64, again.size))


def test_simulate_replaces_settings_only_by_force_and_never_the_scene(tmp_path):
    file = tmp_path / "a.yaml"
    file.write_text("gate: {window: 64}")
    with pytest.raises(InputError, match=r"a\.yaml exists"):
        command("simulate", tmp_path / "a", *SHORT)
    with pytest.raises(InputError, match="holds the scene"):
        command("simulate", tmp_path / "a", *SHORT, "-c", file, "--force")
    assert file.read_text() == "gate: {window: 64}"
    command("simulate", tmp_path / "a", *SHORT, "--set", "fmcw.window=blackman", "--force", "--settings-only")
    assert (load_settings(file).fmcw.enabled, load_settings(file).fmcw.window) == (True, "blackman")
    assert list(tmp_path.iterdir()) == [file]


def test_the_driver_keeps_to_the_frame_period(monkeypatch):
    now_s = [0.0]
    monkeypatch.setattr(pacing.time, "monotonic", lambda: now_s[0])
    monkeypatch.setattr(pacing.paced, "__defaults__", (lambda seconds: now_s.append(now_s.pop() + seconds),))
    scene = Scene(radar={"fmcw": {"loops_per_frame": 10, "frame_period_s": 0.05}}, objects=[], duration_s=0.15)
    stamps_ns, sent_s = np.transpose(
        [(b.time_ns % 10**15, now_s[0]) for b in SimulatorSource(scene, 2, False).blocks()]
    )
    assert np.diff(stamps_ns).tolist() == [50e6, 50e6]
    assert sent_s == pytest.approx([0.001 / 2, 0.051 / 2, 0.101 / 2])


def test_the_demo_shows_a_track_beside_the_truth():
    done = run("demo", *SHORT)
    assert done.returncode == 0, done.stderr
    (error_m,) = re.findall(r"point 0 .* 10\.2, 3\.0 +([\d.]+) m", done.stdout)
    assert float(error_m) < 0.1  # a third of a range bin
