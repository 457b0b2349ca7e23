"""Estimates reach the Cramer-Rao bound, and their error bars are true."""

import numpy as np
import pytest
from scipy.signal import lfilter
from signals import KINDS, assert_unit_normal, noise, phase_errors, process, radians, rms, scene, tone

from radar_pipeline.simulation import frequency_bound_rad, phase_difference_bound_rad

ONE_BIN = 2 * np.pi / 128


def frequency_scores(found, w):
    return (radians(found.frequency_hz) - w[found.bin]) / radians(found.frequency_std_hz)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("snr_db", "window", "channels"), [(0, 128, 4), (20, 75, 2), (100, 128, 3), (10, 48, 64), (50, 4096, 2)]
)
def test_on_the_bound_with_true_error_bars(rng, kind, snr_db, window, channels):
    bins = 600 if window * channels < 1000 else 100
    samples, w, phases = scene(rng, 3 * window, channels, bins, snr_db, kind)
    found = process(samples + 1000, gate__window=window)
    assert len(found) == 3 * bins
    errors, deviations = phase_errors(found, phases)
    snr = 10 ** (snr_db / 10)
    assert_unit_normal(errors / phase_difference_bound_rad(window, snr, kind == "complex"), slack=0.01)
    assert_unit_normal(errors / deviations)
    frequency_errors = radians(found.frequency_hz) - w[found.bin]
    assert_unit_normal(frequency_errors / frequency_bound_rad(window, channels * snr, kind == "complex"), slack=0.03)
    assert_unit_normal(frequency_scores(found, w), slack=0.02)
    assert np.median(found.snr_db) == pytest.approx(snr_db, abs=0.4)
    assert np.median(found.amplitude) == pytest.approx(np.sqrt(snr * (2 if kind == "real" else 1)), rel=0.02)
    assert found.poor_fit.mean() < (0.01 if channels < 64 else 0.04)


@pytest.mark.parametrize("kind", KINDS)
def test_unequal_channels_and_the_shared_reference_error(rng, kind):
    bins, sigma, gain = 3000, np.array([1.0, 0.3, 2.0, 0.5]), np.array([1e-3, 1.0, 50.0, 7.0])
    w, phases = rng.uniform(0.5, 2.5, bins), rng.uniform(-3, 3, (4, bins))
    samples = gain[:, None] * (tone(128, w, phases, 12, kind) + sigma[:, None] * noise(rng, (128, 4, bins), kind))
    found = process(samples, estimator__reference_channel=2)
    assert not found.phase_diff_rad[:, 2].any()
    assert not found.phase_diff_std_rad[:, 2].any()
    errors, deviations = phase_errors(found, phases, reference=2)
    assert_unit_normal(errors / deviations)
    covariance = np.mean(errors[:, 0] * errors[:, 2])
    assert np.mean(found.reference_std_rad**2) == pytest.approx(covariance, rel=4.5 * np.sqrt(2.4 / bins))
    bound = frequency_bound_rad(128, np.sum(10**1.2 / sigma**2), kind == "complex")
    assert_unit_normal((radians(found.frequency_hz) - w) / bound, slack=0.02)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("cycles", [0.7, 2.0])
def test_few_cycles_over_a_dc_level_that_moves(rng, kind, cycles):
    w, phases = ONE_BIN * cycles * rng.uniform(1, 1.2, 800), rng.uniform(-3, 3, (3, 800))
    dc = np.repeat(100 * noise(rng, (2, 3, 800), kind), 128, axis=0)
    found = process(tone(256, w, phases, 35, kind) + noise(rng, (256, 3, 800), kind) + dc)
    assert len(found) == 1600
    assert_unit_normal(np.divide(*phase_errors(found, phases)), slack=0.01)
    assert_unit_normal(frequency_scores(found, w), slack=0.02)


def test_errors_of_successive_windows_are_independent(rng):
    samples, w, _ = scene(rng, 100 * 128, 2, 200, snr_db=-3)
    scores = frequency_scores(found := process(samples), w)
    assert len(found) == 100 * 200
    assert abs(np.mean(scores[200:] * scores[:-200])) < 4.5 / np.sqrt(len(scores))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("background", ["red", "shared", "second tone", "sweep"])
def test_error_bars_hold_where_the_noise_is_not_white(rng, kind, background):
    bins = 1000
    w, phases, white = rng.uniform(0.5, 2, bins), rng.uniform(-3, 3, (4, bins)), noise(rng, (128, 4, bins), kind)
    samples = tone(128, w, phases, 25, kind, drift=3 * ONE_BIN / 128 * (background == "sweep")) + white
    samples += {
        "red": lfilter([1], [1, -0.8], noise(rng, white.shape, kind), axis=0),
        "shared": 3 * noise(rng, (128, 1, bins), kind),
        "second tone": tone(128, w + 12.5 * ONE_BIN, rng.uniform(-3, 3, (4, bins)), 22, kind),
        "sweep": 0,
    }[background]
    found = process(samples)
    assert len(found) == bins
    # Local noise rests on about 15 values, and is rounded up; that may widen the bars by a tenth.
    assert_unit_normal(np.divide(*phase_errors(found, phases)), slack=0.05)
    assert found.poor_fit.all() or background in ("red", "shared")


def test_drift_of_the_dc_level_does_not_hide_a_tone(rng):
    samples, w, phases = scene(rng, 128, 3, 200, snr_db=15)
    found = process(samples + np.linspace(-30, 30, 128)[:, None, None] * noise(rng, (3, 200)))
    assert len(found) == 200
    assert np.abs(radians(found.frequency_hz) - w).max() < 0.1 * ONE_BIN
    assert rms(phase_errors(found, phases)[0]) < 2 * phase_difference_bound_rad(128, 10**1.5, True)


def test_noise_that_all_channels_share_is_not_a_target(rng):
    assert len(process(noise(rng, (512, 4, 500)) + 5 * noise(rng, (512, 1, 500)))) == 0


def test_a_frequency_range_chooses_the_tone(rng):
    phases = rng.uniform(-3, 3, (2, 1))
    samples = tone(256, radians(-900), -phases, 30) + tone(256, radians(2000), phases, 15) + noise(rng, (256, 2, 1))
    assert process(samples).frequency_hz == pytest.approx([-900] * 2, abs=1)
    assert process(samples, estimator__frequency_range_hz=[0, 3000]).frequency_hz == pytest.approx([2000] * 2, abs=3)
    assert len(process(samples, estimator__frequency_range_hz=[-3500, -1500])) == 0


def test_a_given_noise_variance_sets_the_error_bars_unless_it_is_too_low(rng):
    samples = scene(rng, 128, 2, 50, snr_db=20)[0]
    bound = phase_difference_bound_rad(128, 100, True)
    generous, mean = (process(samples, estimator__noise_variance=given) for given in (4.0, 0.1))
    assert generous.phase_diff_std_rad[:, 1] == pytest.approx(2 * bound, rel=0.05)
    assert not generous.poor_fit.any()
    assert mean.phase_diff_std_rad[:, 1].mean() == pytest.approx(bound, rel=0.05)
    assert mean.poor_fit.all()


@pytest.mark.parametrize("kind", KINDS)
def test_paper_mode_with_automatic_levels(rng, kind):
    w, phases = np.full(300, 0.451 if kind == "real" else -0.451), rng.uniform(-3, 3, (4, 300))
    samples = 0.1 * noise(rng, (600, 4, 300), kind) + 0.5
    samples[200:] += 0.1 * tone(400, w, phases, 23, kind)
    band = [300, 1000] if kind == "real" else [-1000, -300]
    found = process(samples, estimator__mode="paper", gate__window=100, estimator__frequency_range_hz=band)
    assert set(found.start_sample) == {300, 400, 500}
    last = found[(found.start_sample == 500) & ~found.poor_fit]
    assert len(last) > 270
    assert np.median(np.abs(radians(last.frequency_hz) - w[0])) < 1e-4
    errors, deviations = phase_errors(last, phases)
    assert np.median(np.abs(errors)) < phase_difference_bound_rad(100, 10**2.3, kind == "complex")
    assert np.mean(np.abs(errors) < 1.96 * deviations) > 0.92


@pytest.mark.parametrize("kind", KINDS)
def test_a_mild_colour_is_learned_over_several_windows(rng, kind):
    white, phases = noise(rng, (20 * 64, 2, 300), kind), rng.uniform(-3, 3, (2, 300))
    found = process(tone(20 * 64, 0.7, phases, 20, kind) + white + 0.3 * np.roll(white, 1, 0), gate__window=64)
    assert_unit_normal(np.divide(*phase_errors(found[found.start_sample >= 5 * 64], phases)), slack=0.02)


@pytest.mark.parametrize("window", [16, 32])
def test_short_windows_in_low_pass_noise_are_marked(rng, window):
    white = noise(rng, (100 * window, 4, 20), "real")
    samples = tone(100 * window, 0.9, np.zeros((4, 20)), 25, "real") + sum(np.roll(white, n, 0) for n in range(4))
    assert process(samples, gate__window=window).poor_fit.mean() > 0.95


@pytest.mark.parametrize("channels", [1, 4])
def test_a_wide_sweep_is_reported_and_marked(rng, channels):
    sweep = tone(128, rng.uniform(0.8, 2.2, 100), np.zeros((channels, 100)), 25, drift=12 * ONE_BIN / 128)
    found = process(sweep + noise(rng, sweep.shape))
    assert len(found) == found.poor_fit.sum() == 100


def test_a_ramp_or_a_step_in_the_dc_level_is_no_clean_echo(rng):
    n, white = np.arange(20 * 128)[:, None, None], noise(rng, (20 * 128, 1, 50), "real")
    for level in (0.03 * n, 5 * (n // 300 % 2)):
        assert process(white + level).poor_fit.all()


def test_a_strong_tone_outside_the_range_leaves_no_ghost(rng):
    samples = tone(1280, radians(1520), np.zeros((4, 50)), 50) + noise(rng, (1280, 4, 50))
    assert len(process(samples, estimator__frequency_range_hz=[1600, 3200])) == 0
