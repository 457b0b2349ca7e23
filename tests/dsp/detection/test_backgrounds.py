"""What an FFT shows at once is found: on humps, clicks and drift, and where only other bins show it."""

import numpy as np
import pytest
from signals import RATE_HZ, assert_identical, nested, noise, process, rms, spread_echo, tone

from radar_pipeline import Block, Measurements, Pipeline
from radar_pipeline.core.angles import wrap


def hump(rng, shape, width, kind="complex"):
    """Noise that stands 20 dB over the floor about 0 Hz, with this RMS width in cycles a sample."""
    gain = 10 * np.exp(-((np.fft.fftfreq(shape[0]) / width) ** 2) / 4)[:, None, None]
    shaped = np.fft.ifft(np.fft.fft(noise(rng, shape, kind), axis=0) * gain, axis=0)
    return shaped.real if kind == "real" else shaped


def share_at(found, w, window, windows):
    return np.sum(np.abs(found.frequency_hz / RATE_HZ - w / (2 * np.pi)) < 1 / window) / windows


@pytest.mark.parametrize(("channels", "over_db"), [(1, 22), (2, 18), (4, 15)])
@pytest.mark.parametrize(("window", "cycles"), [(32, 0.12), (128, 0.04), (128, 0.17), (1024, 0.04)])
def test_a_line_on_a_hump_or_its_skirt(rng, channels, over_db, window, cycles):
    shape, w = (100 * window, channels, 1), 2 * np.pi * cycles
    beneath = 1 + 100 * np.exp(-((cycles / 0.08) ** 2) / 2)
    line = tone(shape[0], w, rng.uniform(-3, 3, (channels, 1)), over_db + 10 * np.log10(1.5 * beneath / window))
    found = process(line + hump(rng, shape, 0.08) + noise(rng, shape), gate__window=window, gate__detector="spectral")
    assert share_at(found, w, window, 100) >= 0.93


def test_one_real_channel_with_the_clicks_of_a_supply(rng):
    clicks = np.zeros(40 * 2048)
    clicks[::147] = 40 * (1 + 0.5 * rng.standard_normal(len(clicks[::147])))
    samples = np.convolve(clicks, [1, 0, 2, 0, 1], "same")[:, None, None] + noise(rng, (len(clicks), 1, 1), "real")
    found = process(samples + tone(len(clicks), 0.11, np.zeros((1, 1)), 12, "real"), gate__window=2048)
    assert len(found) == 40
    assert share_at(found, 0.11, 2048, 40) == 1


def test_a_drift_that_is_higher_does_not_take_the_row_of_a_line_beside_it(rng):
    w, drift = rng.uniform(4, 9, 200) * 2 * np.pi / 32, np.linspace(-9, 9, 32)[:, None, None]
    samples = tone(32, w, rng.uniform(0, 7, (4, 200)), 6) + drift * np.exp(1j * rng.uniform(0, 7, (4, 200)))
    found = process(samples + noise(rng, samples.shape), gate__window=32)
    assert np.sum(np.abs(found.frequency_hz * 2 * np.pi / RATE_HZ - w[found.bin]) < 0.1) >= 190


def test_one_channel_finds_a_wide_echo_by_its_flanks_and_takes_a_hump_at_0_hz_for_noise(rng):
    floor = noise(rng, (128, 1, 200))
    assert len(process(floor + spread_echo(rng, np.full(200, 32), 6, 20)[:, None])) >= 194
    assert len(process(floor + spread_echo(rng, np.zeros(200), 8, 20)[:, None])) <= 2


@pytest.mark.parametrize(("channels", "window"), [(1, 16), (4, 8), (4, 64)])
def test_an_echo_that_fills_the_spectrum_among_quiet_bins(rng, channels, window):
    samples, phases = noise(rng, (50 * window, channels, 24)), rng.uniform(-3, 3, channels)
    samples[:, :, 7] += 100 * noise(rng, (50 * window, 1)) * np.exp(1j * phases)
    found = process(samples, gate__window=window)
    assert set(found.bin) == {7}
    assert len(found) >= 49
    assert np.median(found.snr_db) == pytest.approx(40, abs=2)
    assert rms(wrap(found.phase_diff_rad - (phases - phases[0]))) < 0.01


def test_a_bin_that_stands_out_with_noise_of_its_own_is_no_echo(rng):
    samples = noise(rng, (200 * 64, 4, 24))
    samples[:, :, 7] *= 30
    assert len(process(samples, gate__window=64, gate__detector="spectral")) <= 2


def test_the_phase_noise_of_a_wall_is_no_echo(rng):
    samples = noise(rng, (50 * 64, 4, 24))
    samples[:, :, 7] += 1000 * np.exp(0.03j * rng.standard_normal((50 * 64, 1)) + 1j * rng.uniform(0, 7, 4))
    assert len(process(samples, gate__window=64)) == 0


def test_a_source_that_arrives_is_an_echo_only_if_it_leaves_other_bins_alone(rng):
    samples = noise(rng, (30 * 64, 2, 24))
    samples[20 * 64 :] += 30 * noise(rng, (10 * 64, 1, 24))
    assert len(process(samples, gate__window=64)) == 0
    assert process(samples[:, :, 0], gate__window=64).start_sample.tolist() == [64 * n for n in range(20, 30)]


def test_a_bin_that_began_with_an_echo_learns_its_quiet_level(rng):
    is_there = np.repeat(np.r_[np.ones(3), np.zeros(12), np.ones(5)], 128)[:, None]
    body = spread_echo(rng, np.array([4]), 8, 30, 20 * 128) * is_there
    found = process(body + noise(rng, body.shape))
    assert found.start_sample[-5:].tolist() == [128 * n for n in range(15, 20)]


@pytest.mark.parametrize("channels", [1, 3])
def test_the_neighbours_do_not_depend_on_the_threads_or_the_cuts(rng, channels):
    samples = noise(rng, (200 * 16, channels, 128)) * np.exp(rng.uniform(-0.5, 0.5, 128))
    levels = np.repeat(10 ** rng.uniform(0, 1.2, (200, 1, 7)), 16, 0)
    samples[:, :, [0, 47, 62, 63, 64, 80, 127]] += levels * noise(rng, (200 * 16, 1, 7))
    samples[100, 0, 60] = np.nan
    pipeline = Pipeline(nested(gate__window=16, runtime__threads=1))
    alone = Measurements.concatenate([pipeline.push(Block(window)) for window in np.split(samples, 200)])
    assert 200 < len(alone) < 1200
    assert_identical(process(samples, gate__window=16, runtime__threads=2), alone)


def test_real_samples_give_no_frequency_above_half_the_rate(rng):
    at_half_rate = np.cos(np.pi * np.arange(256)[:, None, None] + rng.uniform(0, 6, (2, 1, 4, 300)))
    fading = np.diff(rng.standard_normal((7, 1, 300)).repeat(40, 0).cumsum(0)[:257], axis=0).cumsum(0)
    samples = 100 * at_half_rate[0] + fading * at_half_rate[1] + noise(rng, (256, 4, 300), "real")
    found = process(samples, gate__window=256, estimator__broadband=True)
    assert len(found) > 50
    assert (found.frequency_hz <= RATE_HZ / 2).all()


@pytest.mark.parametrize(
    ("settings", "detector"),
    [
        ({}, "variance"),
        ({"fmcw__enabled": True}, "spectral"),
        ({"pulsed__samples_per_pulse": 16}, "spectral"),
        ({"fmcw__enabled": True, "gate__detector": "variance"}, "variance"),
        ({"fmcw__enabled": True, "gate__threshold": 2}, "variance"),
        ({"fmcw__enabled": True, "estimator__mode": "paper"}, "variance"),
    ],
    ids=str,
)
def test_the_automatic_detector(settings, detector):
    assert Pipeline(nested(**settings)).settings.detector == detector


def test_raw_chirps_show_by_default_what_the_variance_gate_misses(rng):
    beat = np.exp(2j * np.pi * 10 * np.arange(32) / 32)
    chirps = tone(40 * 128, 1.0, np.zeros((4, 1)), -24) * beat + noise(rng, (40 * 128, 4, 32))
    by_default, gated = (process(chirps, fmcw__enabled=True, gate__detector=name) for name in ("auto", "variance"))
    assert np.sum(gated.bin == 10) < 15 < 38 <= np.sum(by_default.bin == 10)
