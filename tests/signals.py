"""Test signals, shaped (time, channel, bin), and checks on results."""

import numpy as np
import pytest

import radar_pipeline
from radar_pipeline.core.angles import wrap

RATE_HZ = 8000.0
KINDS = ["real", "complex"]


def noise(rng, shape, kind="complex"):
    white = rng.standard_normal(shape)
    return white if kind == "real" else (white + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def tone(length, w, phases, snr_db, kind="complex", drift=0.0):
    """At snr_db over unit noise, with frequency and phases (channel, bin) taken at the centre."""
    t = (np.arange(length) - (length - 1) / 2)[:, None, None]
    wave = 10 ** (snr_db / 20) * np.exp(1j * (w * t + drift * t * t / 2 + phases))
    return np.sqrt(2) * wave.real if kind == "real" else wave


def spread_echo(rng, centres, width, snr_db, length=128):
    """Random waveforms (time, bin) at exactly this SNR. Their spectra are Gaussian, in FFT bins of a window of 128."""
    apart = (np.fft.fftfreq(4 * length)[:, None] * 128 - centres + 64) % 128 - 64
    waves = np.fft.ifft(np.exp(-((apart / width) ** 2) / 4) * noise(rng, apart.shape), axis=0)[:length]
    return waves * 10 ** (snr_db / 20) / np.sqrt(np.mean(np.abs(waves) ** 2, 0))


def scene(rng, length, channels, bins, snr_db=15, kind="complex"):
    """A tone in every bin. Returns the samples, the frequencies and the phases."""
    w, phases = rng.uniform(0.4, 2.6, bins), rng.uniform(-np.pi, np.pi, (channels, bins))
    if kind == "complex":
        w *= rng.choice([-1, 1], bins)
    return tone(length, w, phases, snr_db, kind) + noise(rng, (length, channels, bins), kind), w, phases


def nested(**flat):
    """nested(gate__window=64) is {"gate": {"window": 64}}, with a sample rate."""
    tree = {"stream": {"sample_rate_hz": RATE_HZ}}
    for key, value in flat.items():
        section, name = key.split("__")
        tree.setdefault(section, {})[name] = value
    return tree


def process(samples, **flat):
    return radar_pipeline.process(samples, nested(**flat))


def radians(hz):
    return hz * 2 * np.pi / RATE_HZ


def phase_errors(found, phases, reference=0):
    """Errors and stated deviations, without the reference channel."""
    others = np.arange(len(phases)) != reference
    errors = wrap(found.phase_diff_rad - (phases - phases[reference]).T[found.bin])
    return errors[:, others], found.phase_diff_std_rad[:, others]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def assert_unit_normal(scores, slack=0.0):
    """Errors over deviations have mean 0 and spread 1, to 4.5 sigma. Only rows need be independent."""
    rows = len(scores)
    assert abs(scores.mean()) < 4.5 / np.sqrt(rows) + slack
    assert rms(scores) == pytest.approx(1, abs=4.5 / np.sqrt(2 * rows) + slack)


def assert_identical(found, expected):
    assert len(expected) > 0
    for name, column in expected.columns().items():
        np.testing.assert_array_equal(np.ma.filled(getattr(found, name), -1), np.ma.filled(column, -1), err_msg=name)
