"""The O(q) filters equal the dense extended Kalman filter, with FilterPy as the independent reference."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from kernels import jit
from peers import dense_filter
from signals import KINDS, noise, process, radians, scene, tone

from radar_pipeline.core.angles import wrap
from radar_pipeline.dsp.filters import frequency
from radar_pipeline.dsp.simd.lanes import LANES, aligned_zeros
from radar_pipeline.dsp.simd.tiles import Shape
from radar_pipeline.settings.schema import PHASE_DELAY

estimate = jit(frequency.estimate)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("channels", "length"), [(1, 64), (3, 101)])
def test_seeded_filter_equals_the_dense_one(rng, kind, channels, length):
    samples, w, _ = scene(rng, length, channels, LANES, 6, kind)
    rows = samples if kind == "real" else np.stack([samples.real, samples.imag], 2).reshape(length, -1, LANES) * 2**0.5
    seeds = w + rng.uniform(-0.5, 0.5, LANES) / length
    record, result = aligned_zeros(1, frequency.ekf_type(np.float64)), seeds.copy()
    estimate(record[0], rows.transpose(1, 0, 2).copy(), Shape(length, channels, rows.shape[1] // channels, 1), result)

    for lane, seed in enumerate(seeds):
        std = frequency.SEED_STD / length
        start, std = (np.cos(seed), std * np.sin(seed)) if kind == "real" else (seed, std)
        state = np.r_[start, rows[:2, :, lane].T.ravel() if kind == "real" else rows[0, :, lane]]
        # A prior variance of 1e8 stands in for none, and leaves an error of about 1e-8 of a sample.
        *_, ekf = dense_filter(rows[:, :, lane], state, np.diag([std**2, *[1e8] * (2 * channels)]), kind)
        assert record["shared"][0, lane] == pytest.approx(ekf.x[0], abs=1e-8)
        assert 1 / record["information"][0, lane] == pytest.approx(ekf.P[0, 0], rel=1e-5)
        without_prior = (ekf.x[0] / ekf.P[0, 0] - start / std**2) / (1 / ekf.P[0, 0] - 1 / std**2)
        assert result[lane] == pytest.approx(np.arccos(without_prior) if kind == "real" else without_prior, abs=1e-7)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("length", [8, 128, frequency.LONGEST_IN_FLOAT32])
@pytest.mark.parametrize("snr_db", [0, 40])
def test_float32_rounding_is_far_below_the_noise(rng, kind, length, snr_db):
    """Down to one cycle in a window and up to one short of half the rate, where alpha is nearest to 1 and -1."""
    channels, w = 8, np.linspace(2 * np.pi / length, np.pi - 2 * np.pi / length, LANES)
    samples = tone(length, w, rng.uniform(-3, 3, (channels, LANES)), snr_db, kind)
    samples += noise(rng, samples.shape, kind)
    rows = samples if kind == "real" else np.stack([samples.real, samples.imag], 2).reshape(length, -1, LANES) * 2**0.5
    tile, shape = rows.transpose(1, 0, 2).astype(np.float32, "C"), Shape(length, channels, rows.shape[1] // channels, 1)
    narrow, wide = w.copy(), w.copy()
    estimate(aligned_zeros(1, frequency.ekf_type(np.float32))[0], tile, shape, narrow)
    estimate(aligned_zeros(1, frequency.ekf_type(np.float64))[0], tile, shape, wide)
    bound = np.sqrt(12 / shape.parts / (channels * 10 ** (snr_db / 10) * length * (length**2 - 1)))
    assert np.sqrt(np.mean((narrow - wide) ** 2)) < 0.14 * bound  # which would add 1% to the error


def test_paper_mode_is_the_printed_method(rng):
    """The whole mode, from the gate on, against a dense EKF that feeds textbook Kalman filters."""
    channels, variance, phases = 3, 0.01, np.array([[0.3], [1.5], [-2.0]])
    samples = 0.5 + 0.1 * noise(rng, (500, channels, 1), "real")
    samples[200:] += 0.1 * tone(300, 0.451, phases, 23, "real")
    found = process(
        samples, estimator__mode="paper", gate__window=100, gate__threshold=0.05,
        estimator__noise_variance=variance, estimator__frequency_range_hz=[400, 800],
    )  # fmt: skip
    assert found.start_sample.tolist() == [300, 400]

    observed = samples[300:, :, 0] - samples[:200, :, 0].mean(0)
    phase_filters = [KalmanFilter(2, 1) for _ in range(channels)]
    for kalman in phase_filters:
        kalman.P, kalman.Q = 1e6 * np.eye(2), np.zeros((2, 2))
    for n, ekf in enumerate(
        dense_filter(
            observed, np.r_[np.cos(radians(600)), np.zeros(2 * channels)], np.eye(2 * channels + 1), "real", variance
        )
    ):
        angle = np.arccos(np.clip(ekf.x[0], -1, 1)) * (n - PHASE_DELAY)
        for k, kalman in enumerate(phase_filters if n >= PHASE_DELAY else []):
            kalman.predict()
            kalman.update(ekf.x[1 + 2 * k], ekf.P[1 + 2 * k, 1 + 2 * k], np.array([[np.cos(angle), np.sin(angle)]]))
        if n % 100 == 99:
            phi = np.array([np.arctan2(*kalman.x.ravel()) for kalman in phase_filters])
            assert found.alpha[n // 100] == pytest.approx(ekf.x[0], abs=1e-11)
            assert found.phase_diff_rad[n // 100] == pytest.approx(wrap(phi - phi[0]), abs=1e-7)
