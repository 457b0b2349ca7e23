"""`convert`, `replay -o` on failure, and the example settings from a recording to a calibration."""

import numpy as np
import pytest
from commands import RATE, ROOT, run
from hardware import DCA_SETTINGS, dca_words, random_chirps
from signals import noise

from radar_pipeline import Block, InputError, Pipeline, calibrate, load_settings
from radar_pipeline.captures import open_captures
from radar_pipeline.core.sampletypes import as_float
from radar_pipeline.service.recorder import Recorder
from radar_pipeline.settings import as_settings
from radar_pipeline.workflows.convert import convert


def by_index(capture):
    return {
        block.first_sample + n: row.tolist()
        for block in capture.blocks()
        for n, row in enumerate(as_float(block.samples))
    }


def test_gaps_and_frames_survive(rng, tmp_path):
    words = bytearray(dca_words(random_chirps(rng, 48), 2))
    words[5 * 1456 : 6 * 1456] = bytes(1456)
    (tmp_path / "a.bin").write_bytes(words)
    settings = as_settings({"dca1000": DCA_SETTINGS, "stream": {"sample_rate_hz": 1e4}})
    source = open_captures([tmp_path / "a.bin"], settings)
    ((path, layout, length),) = convert(source, settings, tmp_path / "b.sigmf-meta", False, int)
    copy = open_captures([path])
    assert by_index(copy) == by_index(source)
    assert (length < 48, next(copy.blocks()).layout, layout.frame_samples) == (True, layout, 16)


def test_each_fresh_start_gets_a_recording_and_nothing_is_replaced_unasked(rng, tmp_path):
    for name, channels in ("a", 2), ("b", 3):
        np.save(tmp_path / f"{name}.npy", rng.integers(0, 9, (200, channels)))
    settings, output = as_settings(None), tmp_path / "c.sigmf-meta"
    source = open_captures([tmp_path / "a.npy", tmp_path / "b.npy"])
    written = convert(source, settings, output, False, int)
    assert [(path.name, layout.channels) for path, layout, _ in written] == [(output.name, 2), ("c-2.sigmf-meta", 3)]
    with pytest.raises(InputError, match="--force"):
        convert(source, settings, output, False, int)
    with pytest.raises(InputError, match="the capture itself"):
        convert(open_captures([output]), settings, output, True, int)
    assert len(list(tmp_path.iterdir())) == 6


def test_a_replay_that_fails_leaves_the_older_result_and_keeps_its_rows(rng, tmp_path):
    np.save(path := tmp_path / "a.npy", np.exp(0.4j * np.arange(1280))[:, None] + 0.1 * noise(rng, (1280, 2)))
    path.write_bytes(path.read_bytes()[:9000])
    (output := tmp_path / "out.jsonl").write_text("older")
    assert run("replay", path, "-o", output, *RATE).returncode == 2
    assert (output.read_text(), (tmp_path / "out.jsonl.partial").read_text().count("\n")) == ("older", 2)


def source_for(settings, rng):
    """Return what such a receiver gives of a steady source, whose channels lie 0.3 rad apart."""
    rate_hz = settings.stream.sample_rate_hz or (1e6 if settings.decimate.shift_hz else 48e3)
    index = np.arange(12 * settings.window * settings.reduction)[:, None, None]
    wave = np.exp(1j * (0.5 * index / settings.reduction + 2 * np.pi * settings.decimate.shift_hz / rate_hz * index))
    channels = len(settings.array.positions_m or range(4)) // settings.fmcw.interleaved
    samples = wave * np.exp(0.3j * np.arange(channels))[:, None]
    if settings.fmcw.enabled:
        samples = samples * np.exp(2j * np.pi * 20 / 64 * np.arange(64))
    if period := settings.pulsed.samples_per_pulse:
        samples = samples * (index % period == 50)
    is_on = index >= 2 * settings.window * settings.reduction  # paper mode takes its DC level from quiet windows
    samples = is_on * samples + 0.05 * noise(rng, samples.shape)
    samples = samples.real.astype("f4") if settings.estimator.mode == "paper" else samples.astype("c8")
    return Block(samples, 0, rate_hz, run="a")


@pytest.mark.parametrize(
    "name",
    [
        str(path.relative_to(ROOT / "config"))
        for path in sorted(ROOT.glob("config/**/*.yaml"))
        if path.name not in ("compose.yaml", "people.yaml")  # which needs a TI file
    ],
)
def test_every_example_serves_for_recording_replaying_and_calibrating(rng, tmp_path, name):
    settings = load_settings(ROOT / "config" / name, [f"record.path={tmp_path}/r"])
    block, recorder = source_for(settings, rng), Recorder(settings)
    live = Pipeline(settings).push(block)
    recorder.write(block, True, 0)
    recorder.close()
    capture = open_captures(sorted(tmp_path.glob("r-*.sigmf-meta")), settings)
    pipeline = Pipeline(settings)
    replayed = np.concatenate([pipeline.push(each).phase_diff_rad for each in capture.blocks()])
    np.testing.assert_allclose(replayed, live.phase_diff_rad, atol=1e-6)
    first, second, *_ = calibrate(capture.blocks(), settings).channels
    assert second.phase_rad - first.phase_rad == pytest.approx(0.3, abs=0.03)


def test_part_numbers_go_on_after_a_reload(tmp_path):
    settings = as_settings({"record": {"path": f"{tmp_path}/r"}})
    for life in range(3):
        recorder = Recorder(settings)
        for run_name in "ab":
            recorder.write(Block(np.zeros((8, 1), "f4"), 8 * life, 1.0, run=run_name), True, 0)
        recorder.close()
    assert [int(path.stem[-6:]) for path in sorted(tmp_path.glob("*.sigmf-meta"))] == list(range(6))
