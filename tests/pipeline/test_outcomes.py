"""Every window that passes the gate gives a row, or is counted under a reason that the summary explains."""

import numpy as np
import pytest
from scipy.signal import lfilter
from signals import nested, noise, process, scene, tone

from radar_pipeline import Pipeline
from radar_pipeline.dsp.detection.gate import OUTCOMES
from radar_pipeline.pipeline.summary import summary

SHAPE, SAME = (512, 4, 10), np.zeros((4, 10))


@pytest.mark.parametrize(
    ("make", "settings", "reason", "words"),
    [
        (lambda rng: 0, {}, "only_noise", "gate.false_alarm_rate"),
        (lambda rng: 3 * noise(rng, (512, 1, 10)), {}, "broadband", "estimator.broadband: true"),
        (lambda rng: lfilter([3], [1, -0.9], noise(rng, SHAPE), axis=0), {}, "no_direction", "no one direction"),
        (lambda rng: tone(512, 1.0, SAME, 20), {"estimator__exclude_hz": [[1000, 1500]]}, "out_of_range", "exclude_hz"),
        (
            lambda rng: tone(512, 1.0, SAME, 20),
            {"estimator__frequency_range_hz": [-900, 0]},
            "out_of_range",
            "range_hz",
        ),
        (lambda rng: tone(512, 0.01, SAME, 30), {}, "too_slow", "gate.remove_dc: false"),
        (lambda rng: tone(512, 1.0, SAME, -10), {}, "too_weak", "gate.detector: spectral"),
    ],
)
def test_the_summary_names_the_setting(rng, make, settings, reason, words):
    pipeline = Pipeline(nested(**settings))
    pipeline.push(make(rng) + noise(rng, SHAPE))
    counts = {name: getattr(pipeline.counters, f"windows_{name}") for name in OUTCOMES}
    assert sum(counts.values()) == pipeline.counters.windows_open
    assert counts[reason] >= 0.5 * pipeline.counters.windows_open > 0
    assert words in " ".join(summary(pipeline.counters, 1.0))


@pytest.mark.parametrize(
    "settings", [{}, {"estimator__max_tones": 3}, {"estimator__mode": "paper"}, {"gate__detector": "spectral"}], ids=str
)
def test_the_reasons_add_up_to_the_open_windows(rng, settings):
    samples = scene(rng, 80 * 128, 3, 40, snr_db=0)[0] * np.repeat(rng.choice([0.1, 0.1, 0.3], (80, 1, 40)), 128, 0)
    samples[:, :, ::3] = noise(rng, (len(samples), 3, 14))
    samples[700, 1, 5] = np.nan
    pipeline = Pipeline(nested(runtime__threads=2, **settings))
    found, counters = pipeline.push(samples), pipeline.counters
    assert sum(getattr(counters, f"windows_{name}") for name in OUTCOMES) == counters.windows_open
    assert counters.windows_reported == len(set(zip(found.start_sample, found.bin, strict=True))) > 0


def test_a_channel_in_a_null_of_one_bin_keeps_a_wide_error_bar(rng):
    gains = np.ones((4, 12))
    gains[2, 5] = 0
    found = process(gains * tone(1280, 1.0, np.zeros((4, 12)), 10) + noise(rng, (1280, 4, 12)))
    assert not np.isnan(found.phase_diff_rad).any()
    assert np.median(found[found.bin == 5].phase_diff_std_rad[:, 2]) > 1


def test_faint_echoes_never_make_a_channel_dead(rng):
    found = process(scene(rng, 50 * 128, 8, 30, snr_db=-14)[0], gate__detector="spectral")
    assert len(found) > 1000
    assert not np.isnan(found.phase_diff_rad).any()
