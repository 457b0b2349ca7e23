"""The gate finds what it should, at the stated false-alarm rate, and does not latch."""

import numpy as np
import pytest
from scipy.stats import binom
from signals import KINDS, nested, noise, process, scene, tone

from radar_pipeline import Pipeline
from radar_pipeline.dsp.detection.gate import AUDIT_WINDOWS


def windows_of(found, window=128):
    return (found.start_sample // window).tolist()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("window", "channels"), [(16, 2), (128, 1), (64, 4)])
def test_the_fit_confirms_noise_at_about_the_set_rate(rng, kind, window, channels):
    trials, rate = 20_000, 0.01
    samples = noise(rng, (window, channels, trials), kind)
    found = process(samples, gate__window=window, gate__threshold=0, gate__false_alarm_rate=rate)
    assert binom.ppf(1e-5, trials, rate / 2) < len(found) < binom.isf(1e-5, trials, rate)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("given", ["auto", 1.0])
def test_the_gate_opens_on_noise_at_the_set_rate(rng, kind, given):
    pipeline, rate = (
        Pipeline(nested(gate__false_alarm_rate=0.02, gate__window=32, estimator__noise_variance=given)),
        0.02,
    )
    pipeline.push(noise(rng, (32 * 32, 2, 512), kind))
    before, trials = pipeline.counters.windows_open, AUDIT_WINDOWS * 512
    pipeline.push(noise(rng, (AUDIT_WINDOWS * 32, 2, 512), kind))
    opened = pipeline.counters.windows_open - before
    assert binom.ppf(1e-5, trials, 0.7 * rate) < opened < binom.isf(1e-5, trials, 1.1 * rate)


def test_a_fixed_threshold_is_an_absolute_variance(rng):
    samples = 0.1 * scene(rng, 256, 2, 1, snr_db=20)[0]  # variance 1.01
    assert len(process(samples, gate__threshold=0.9)) == 2
    assert len(process(samples, gate__threshold=1.1)) == 0


@pytest.mark.parametrize("factor", [10, 0.1])
def test_a_step_in_the_noise_is_learned_and_not_reported(rng, factor):
    samples = noise(rng, (12 * 128, 2, 50))
    samples[4 * 128 :] *= factor
    samples[10 * 128 :] += factor * tone(256, 1.0, np.zeros((2, 50)), 3)
    assert windows_of(process(samples)) == [10] * 50 + [11] * 50


def test_an_echo_right_after_a_burst_is_found(rng):
    samples = noise(rng, (7 * 128, 2, 20))
    samples[4 * 128 : 5 * 128] *= 30
    samples[5 * 128 :] += tone(256, 1.0, np.zeros((2, 20)), 5)
    assert windows_of(process(samples)) == [5] * 20 + [6] * 20


def test_an_echo_that_creeps_up_is_not_learned_as_noise(rng):
    length = 2000 * 128
    level = 10 ** (np.linspace(-25, 10, length) / 20)[:, None, None]
    found = process(level * tone(length, 1.0, np.zeros((2, 1)), 0) + noise(rng, (length, 2, 1)))
    at_0_db = 2000 * 25 // 35
    assert set(range(at_0_db, 2000)) <= set(windows_of(found))


def test_an_echo_is_reported_only_while_it_is_there(rng):
    samples = noise(rng, (300 * 128, 3, 1), "real")
    samples[: 290 * 128] += tone(290 * 128, 0.7, np.zeros((3, 1)), 5, "real")
    assert windows_of(process(samples)) == list(range(290))


def test_a_second_echo_is_found_when_the_first_leaves(rng):
    phases = rng.uniform(-3, 3, (3, 10))
    samples = noise(rng, (50 * 128, 3, 10)) + tone(50 * 128, -1.0, phases, 5)
    samples[: 45 * 128] += tone(45 * 128, 0.7, -phases, 20)
    found = process(samples)
    assert len(found) == 500
    assert np.array_equal(found.frequency_hz < 0, found.start_sample >= 45 * 128)
