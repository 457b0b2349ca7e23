"""The stream: conventions, block boundaries, gaps, frames, times and bad input."""

import re
import subprocess
import sys
from dataclasses import asdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from signals import KINDS, RATE_HZ, assert_identical, nested, noise, phase_errors, process, scene, tone

import radar_pipeline
from radar_pipeline import Block, InputError, Measurements, Pipeline, SettingsError
from radar_pipeline.core.sampletypes import dtype_named

PAPER = {"estimator__mode": "paper", "estimator__frequency_range_hz": [300, 1000]}


def counters(pipeline, *names):
    return tuple(getattr(pipeline.counters, name) for name in names)


def balanced(pipeline):
    c = pipeline.counters
    return c.samples_received == c.samples_processed + c.samples_discarded + c.samples_pending


def test_signs_and_axes():
    """Channel 1 leads by 0.5 rad. No noise at all is allowed too."""
    angle = 2 * np.pi * 500 / RATE_HZ * np.arange(128)[:, None] + [0.2, 0.7, 0.2 + 4]
    for samples, frequency_hz, sign in (
        (np.cos(angle), 500, 1),
        (np.exp(1j * angle), 500, 1),
        (np.exp(-1j * angle), -500, -1),
    ):
        found = process(3 * samples)
        assert found.frequency_hz == pytest.approx([frequency_hz], abs=1e-4)
        assert found.alpha == pytest.approx([np.cos(np.pi / 8)])
        assert found.phase_diff_rad[0] == pytest.approx(sign * np.array([0, 0.5, 4 - 2 * np.pi]), abs=1e-6)
        assert found.amplitude[0] == pytest.approx([3, 3, 3])


def test_differences_at_half_a_turn_stay_in_their_interval(rng):
    difference = process(scene(rng, 128, 1, 200)[0] * [[1], [-1]]).phase_diff_rad[:, 1]
    assert np.abs(difference) == pytest.approx([np.pi] * 200)
    assert np.all((difference > -np.pi) & (difference <= np.pi))


def mixed_scene():
    """Quiet bins, tracked ones, late arrivals and second tones, so that every path runs."""
    rng = np.random.default_rng(1)
    phases = rng.uniform(-3, 3, (3, 21))
    samples = 0.1 * noise(rng, (700, 3, 21), "real") + 0.1 * tone(700, 0.5, phases, 20, "real") * (
        np.arange(21) % 3 > 0
    )
    samples[300:, :, ::4] += 0.1 * tone(400, 1.3, phases[:, ::4], 14, "real")
    return samples.astype(np.float32)


@given(
    cuts=st.lists(st.integers(0, 700), max_size=12).map(sorted),
    frame=st.sampled_from([None, 64, 100, 150]),
    mode=st.sampled_from([{}, PAPER]),
)
def test_results_do_not_depend_on_the_cuts(cuts, frame, mode):
    samples, settings = mixed_scene(), nested(gate__window=64, stream__frame_samples=frame, **mode)
    whole, pieces = Pipeline(settings), Pipeline(settings)
    expected, parts, first = whole.push(Block(samples, time_ns=10**18)), [], 0
    for piece in np.split(samples.copy(), cuts):
        parts.append(pieces.push(Block(piece, time_ns=None if first else 10**18)))
        first += len(piece)
        piece[:] = np.nan  # the caller may reuse its buffer
        assert balanced(pieces)
    assert_identical(Measurements.concatenate(parts), expected)
    assert asdict(pieces.counters) == asdict(whole.counters)


@pytest.mark.parametrize("mode", [{}, PAPER])
def test_a_bin_does_not_depend_on_its_neighbours_or_on_threads(mode):
    samples = np.tile(mixed_scene(), (3, 1, 4))
    expected = process(samples, runtime__threads=1, **mode)
    assert_identical(process(samples, runtime__threads=3, **mode), expected)
    part = process(Block(samples[:, :, 13:18], first_bin=13), **mode)
    assert_identical(part, expected[(expected.bin >= 13) & (expected.bin < 18)])
    assert np.array_equal(np.lexsort((expected.bin, expected.start_sample)), np.arange(len(expected)))


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_amplitude_scale_does_not_matter(rng, scale):
    samples = scene(rng, 384, 3, 5)[0]
    found, expected = process(samples * scale), process(samples)
    np.testing.assert_allclose(found.phase_diff_rad, expected.phase_diff_rad, atol=1e-6)  # float32 rounding
    np.testing.assert_allclose(found.amplitude, expected.amplitude * scale, rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-100, 1e-30, 1e30, 1e100])
def test_a_scale_whose_squares_float32_cannot_hold_adds_under_one_percent_to_the_error(rng, scale):
    """A locked tone is then fitted from its samples, which gives a slightly different estimate."""
    samples = scene(rng, 384, 3, 5)[0]
    found, expected = process(samples * scale), process(samples)
    assert (np.abs(found.phase_diff_rad - expected.phase_diff_rad) <= 0.14 * expected.phase_diff_std_rad).all()
    np.testing.assert_allclose(
        found.amplitude, expected.amplitude * scale, rtol=0.14 * expected.reference_std_rad.min()
    )


@pytest.mark.parametrize("dtype", ["i2", ">i2", "u2", "i4", "i8", "u1", "f2", ">f4", "f8", "g"])
def test_any_number_type_and_memory_order(rng, dtype):
    counts = np.round(5 * scene(rng, 256, 2, 3, kind="real")[0] + 128)
    found, expected = process(np.asfortranarray(counts.astype(dtype))), process(counts.astype(np.float32))
    if np.can_cast(dtype, np.float32):
        assert_identical(found, expected)
    np.testing.assert_allclose(found.phase_diff_rad, expected.phase_diff_rad, atol=1e-6)  # the rest round later
    np.testing.assert_allclose(found.frequency_hz, expected.frequency_hz, rtol=1e-6)


@pytest.mark.parametrize("threads", [1, 3])
def test_many_batches_equal_one(rng, monkeypatch, threads):
    """The echoes come and go, so the room for rows has to grow and is then left part empty."""
    samples = scene(rng, 24 * 128, 2, 48)[0]
    samples[: 9 * 128, :, 2:] = noise(rng, (9 * 128, 2, 46))
    samples[20 * 128 :] = noise(rng, (4 * 128, 2, 48))
    expected = process(samples, runtime__threads=1)
    monkeypatch.setattr("radar_pipeline.dsp.estimator._BATCH_SAMPLES", 2 * samples[:128].size)
    assert_identical(process(samples, runtime__threads=threads), expected)


@pytest.mark.parametrize("mode", ["optimal", "paper"])
def test_a_stream_may_go_to_threads_and_come_back(rng, monkeypatch, mode):
    """One window is too little to share out, so it goes through one group of all the bins. Two are enough."""
    samples = scene(rng, 80 * 128, 2, 48)[0]
    samples[:, :, ::3] = noise(rng, (80 * 128, 2, 16))
    monkeypatch.setattr("radar_pipeline.dsp.estimator._THREAD_SAMPLES", 2 * samples[:128].size)
    alone, shared = (Pipeline(nested(estimator__mode=mode, runtime__threads=threads)) for threads in (1, 3))
    parts = []
    for block in np.split(samples, [128 * window for window in range(80) if window % 4 != 3]):
        parts.append((shared.push(block), alone.push(block)))
        np.testing.assert_array_equal(shared._run.estimator.gate_levels(), alone._run.estimator.gate_levels())
    assert_identical(*(Measurements.concatenate(each) for each in zip(*parts, strict=True)))
    assert shared.counters == alone.counters
    assert shared._run.estimator.strongest() == alone._run.estimator.strongest()
    assert {"_whole", "_shares"} <= set(vars(shared._run.estimator))


def test_the_largest_bin_count(rng):
    samples = noise(rng, (16, 2, 65_536)).astype(np.complex64)
    samples[:, :, -1:] += tone(16, 1.0, np.zeros((2, 1)), 30)
    assert process(samples, gate__window=16, gate__false_alarm_rate=1e-9).bin.tolist() == [65_535]


def test_gaps_are_counted_and_no_window_spans_one(rng):
    samples, _, phases = scene(rng, 1000, 2, 1, snr_db=25)
    pipeline = Pipeline(nested())
    found = Measurements.concatenate([pipeline.push(Block(samples[a:b], a)) for a, b in ((50, 350), (401, 1000))])
    assert found.start_sample.tolist() == [50, 178, 401, 529, 657, 785]
    assert np.abs(phase_errors(found, phases)[0]).max() < 0.03
    assert counters(pipeline, "samples_lost", "gaps", "samples_discarded", "samples_pending") == (51, 1, 44, 87)
    pipeline.finish()
    assert counters(pipeline, "samples_discarded", "samples_pending") == (131, 0)


def test_frames_keep_their_places_across_a_gap(rng):
    samples, pipeline = scene(rng, 1000, 2, 1)[0], Pipeline(nested(stream__frame_samples=200, gate__window=90))
    found = Measurements.concatenate([pipeline.push(Block(samples[a:b], a)) for a, b in ((0, 300), (470, 900))])
    assert found.start_sample.tolist() == [0, 90, 200, 470, 600, 690, 800]
    assert balanced(pipeline)


def test_frames_with_unrelated_tones(rng):
    frames = [scene(rng, 100, 3, 30) for _ in range(6)]
    found = process(np.concatenate([samples for samples, _, _ in frames]), stream__frame_samples=100)
    assert found.n_samples.tolist() == [100] * 180
    truth_hz = np.concatenate([w for _, w, _ in frames]) * RATE_HZ / (2 * np.pi)
    assert np.all(np.abs(found.frequency_hz - truth_hz) < 5 * found.frequency_std_hz)


def test_a_marked_frame_shorter_than_the_window_is_reported(rng, caplog):
    pipeline = Pipeline(nested())
    for _ in range(3):
        pipeline.push(Block(scene(rng, 64, 2, 1)[0], new_frame=True))
    assert counters(pipeline, "frames_too_short", "samples_discarded") == (2, 128)
    assert "frame of 64 samples" in caplog.text


def test_times_are_window_centres_and_end_with_the_frame(rng):
    samples, pipeline, t0 = scene(rng, 128, 2, 1)[0], Pipeline(nested()), 1_700_000_000_000_000_001
    centre = 63 * 125_000 + 62_500
    blocks = [
        (Block(samples, 0), None),
        (Block(samples, 128, time_ns=t0), t0 + centre),
        (Block(samples, 1128), t0 + 1000 * 125_000 + centre),
        (Block(samples, new_frame=True), None),
        (Block(samples, new_frame=True, time_ns=t0 + 10**10), t0 + 10**10 + centre),
    ]
    assert [pipeline.push(block).time_ns.tolist() for block, _ in blocks] == [[time] for _, time in blocks]


def test_a_new_run_starts_afresh(rng):
    pipeline = Pipeline()
    pipeline.push(Block(scene(rng, 200, 2, 1)[0], 0, RATE_HZ, run="a"))
    found = pipeline.push(Block(scene(rng, 128, 3, 2, kind="real")[0], 0, 100.0, run="b"))
    assert found.phase_diff_rad.shape == (2, 3)
    assert counters(pipeline, "restarts", "samples_discarded") == (1, 72)


@pytest.mark.parametrize(
    ("block", "words"),
    [
        (Block(np.zeros((10, 2), complex), 99), "backwards"),
        (Block(np.zeros((10, 3), complex)), "changed within one run"),
        (Block(np.zeros((10, 2))), "changed within one run"),
    ],
)
def test_a_refused_block_changes_nothing(rng, block, words):
    samples, pipeline = scene(rng, 256, 2, 1)[0], Pipeline(nested())
    pipeline.push(samples[:100])
    with pytest.raises(InputError, match=words):
        pipeline.push(block)
    assert_identical(pipeline.push(samples[100:]), process(samples))


@pytest.mark.parametrize(
    ("samples", "words"),
    [
        (np.zeros((4, 1000)), "time first"),
        (np.zeros((8, 1, 65_537)), "65537 bins"),
        (np.zeros((8, 0)), "0 channels"),
        (np.zeros((8, 2, 2, 2)), "shaped"),
        (np.array([["a"]]), "numbers"),
        ([[1, 2], [3]], "rectangular"),
    ],
)
def test_unusable_arrays(samples, words):
    with pytest.raises(InputError, match=words):
        process(samples)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, "stream.sample_rate_hz"),
        (nested(estimator__reference_channel=32), "channels 0 to 31"),
        (nested(estimator__frequency_range_hz=[-900, -100]), "only 0 to 4000 Hz"),
        (nested(gate__window=65_536), "at most 16384"),
    ],
)
def test_settings_that_do_not_suit_the_samples(settings, words):
    with pytest.raises(SettingsError, match=words):
        radar_pipeline.process(np.zeros((8, 32)), settings)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_bad_value_spoils_only_its_own_bin_and_window(rng, kind, bad):
    samples, _, phases = scene(rng, 4 * 128, 3, 10, snr_db=20, kind=kind)
    samples[0, 0, 1] = samples[300, 2, 5] = samples[301, 1, 5] = bad
    pipeline = Pipeline(nested())
    found = pipeline.push(samples)
    missing = set(np.ndindex(4, 10)) - set(zip(found.start_sample // 128, found.bin, strict=True))
    assert missing == {(0, 1), (2, 5)}
    assert counters(pipeline, "values_not_finite", "windows_spoiled") == (3, 2)
    assert np.abs(np.divide(*phase_errors(found, phases))).max() < 5


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dead", ["zero", "constant", "noise"])
def test_a_dead_channel_is_null_until_it_returns(rng, kind, dead):
    samples, _, phases = scene(rng, 6 * 128, 3, 4, snr_db=20, kind=kind)
    samples[128:512, 1] = {"zero": 0, "constant": 0.1, "noise": noise(rng, (384, 4), kind)}[dead]
    found = process(samples)
    errors, deviations = phase_errors(found, phases)
    assert (
        np.isnan(errors[:, 0]).tolist()
        == np.isnan(deviations[:, 0]).tolist()
        == [False] * 4 + [True] * 12 + [False] * 8
    )
    assert np.abs(errors[:, 1] / deviations[:, 1]).max() < 5


@pytest.mark.parametrize("mode", [{}, PAPER])
def test_a_dead_reference_is_named(rng, caplog, mode):
    samples = 0.1 * (tone(512, 0.5, np.zeros((3, 1)), 20, "real") + noise(rng, (512, 3, 1), "real"))
    samples[:, 0] = 7
    pipeline = Pipeline(nested(**mode))
    found = pipeline.push(samples)
    assert np.isnan(found.phase_diff_rad).all()
    assert found.alpha == pytest.approx(np.cos(0.5), abs=1e-3)
    assert pipeline.counters.measurements_without_reference == len(found) >= 3
    assert "reference channel, 0, is dead" in caplog.text


@pytest.mark.parametrize(
    ("name", "limit"), [("ri16_le", -32768), ("ru8", 255), ("ru16_be", 0), ("ci8", 127), ("ci32_le", 2**31 - 1)]
)
def test_samples_at_an_integer_limit_set_clipped(rng, name, limit):
    part = dtype_named("r" + name[1:])
    waves = scene(rng, 256, 2, 2, snr_db=25, kind="complex" if name[0] == "c" else "real")[0]
    middle, span = (np.iinfo(part).max + np.iinfo(part).min) / 2, np.iinfo(part).max - np.iinfo(part).min
    counts = (waves.view(float) * span / 100 + middle).astype(part)
    counts[200, 1, -1] = limit
    assert process(counts.view(dtype_named(name))).clipped.tolist() == [False, False, False, True]


@pytest.mark.parametrize(
    ("make", "settings", "words"),
    [
        (lambda rng: noise(rng, (100, 2)), {}, "100 samples, fewer than a window of 128"),
        (lambda rng: np.ones((256, 2)), {}, "constant"),
        (lambda rng: np.full((256, 2), np.nan), {}, "NaN"),
        (
            lambda rng: noise(rng, (1280, 2)),
            {},
            r"strongest variance, 1\.\d+ in bin 0, stayed below the threshold of 1\.\d",
        ),
        (lambda rng: noise(rng, (256, 2)), {"gate__threshold": 5}, "below the threshold of 5 "),
        (lambda rng: noise(rng, (256, 2)), {"gate__threshold": 0}, "held only noise"),
    ],
)
def test_silence_is_explained(rng, make, settings, words):
    pipeline = Pipeline(nested(**settings))
    assert len(pipeline.push(make(rng))) == 0
    assert re.search(words, pipeline.why_nothing())


def test_light_imports_do_not_load_the_compiler():
    program = "import sys, radar_pipeline.cli, radar_drivers.cli, radar_drivers.file, radar_drivers.simulator; "
    program += "from radar_pipeline import Block, Sender, Subscriber; "
    assert subprocess.run([sys.executable, "-c", program + "sys.exit('numba' in sys.modules)"]).returncode == 0


def test_every_exported_name_exists():
    assert all(getattr(radar_pipeline, name).__name__ == name for name in radar_pipeline.__all__)


@pytest.mark.parametrize(("mode", "snr_db"), [({}, 0), (PAPER, 20)])
def test_a_reference_with_only_noise_is_found_dead_in_a_few_windows(rng, mode, snr_db):
    samples = 0.1 * (
        tone(2560, 0.5, np.zeros((3, 5)), snr_db, "real") * [[0], [1], [1]] + noise(rng, (2560, 3, 5), "real")
    )
    found = process(samples, **mode)
    assert np.isnan(found[found.start_sample >= 6 * 128].phase_diff_rad).mean() > 0.95


def test_no_window_spans_a_retune_and_numpy_integers_serve_as_times(rng):
    samples, pipeline = scene(rng, 200, 2, 1)[0], Pipeline(nested())
    first = pipeline.push(Block(samples, time_ns=np.uint64(0), carrier_hz=24e9))
    assert first.time_ns.tolist() == [7_937_500]
    assert pipeline.push(Block(samples, carrier_hz=25e9)).start_sample.tolist() == [200]


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e35, "constant"])
@pytest.mark.parametrize("neighbour_is_lit", [True, False])
def test_trouble_in_a_tracked_bin_is_seen_though_it_is_fitted_first(rng, value, neighbour_is_lit):
    samples = scene(rng, 12 * 128, 4, 2)[0].astype(np.complex64)
    if not neighbour_is_lit:
        samples[:, :, 0] = noise(rng, (len(samples), 4))
    samples[8 * 128 + 5 if value != "constant" else slice(8 * 128, 10 * 128), 2, 1] = (
        7 if value == "constant" else value
    )
    pipeline = Pipeline(nested())
    found = pipeline.push(samples)
    found, is_spoiled = found[found.bin == 1], value in (np.nan, np.inf)
    assert counters(pipeline, "values_not_finite", "windows_spoiled") == (is_spoiled, is_spoiled)
    assert (8 * 128 in found.start_sample) != is_spoiled
    if value == "constant":
        assert found.start_sample[np.isnan(found.phase_diff_rad[:, 2])].tolist() == [8 * 128, 9 * 128]
    assert_identical(found, process(Block(samples[:, :, 1:], first_bin=1)))


def test_the_gate_shows_a_tracked_bins_true_variance(rng):
    samples, pipeline = scene(rng, 6 * 128, 3, 20)[0] + 5, Pipeline(nested())
    pipeline.push(samples)
    variance = pipeline._run.estimator.gate_levels()[0]
    np.testing.assert_allclose(variance, samples[-128:].var(0, ddof=1).mean(0), rtol=1e-6)
