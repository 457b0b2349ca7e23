"""Real recordings, against a Hann-windowed FFT of the same samples. docs/accuracy.md credits them."""

import numpy as np
import pytest
from public_recordings import golfer_frames, ti_chirps
from signals import process

from radar_pipeline.core.angles import wrap


def windowed_phase_differences(samples, w):
    """At frequency w, for (time, channel) samples."""
    n = np.arange(len(samples))
    phasors = (np.hanning(len(samples)) * np.exp(-1j * w * n)) @ (samples - samples.mean(0))
    return np.angle(phasors / phasors[0])


def test_three_phase_mains(public_data):
    volts = np.genfromtxt(public_data / "mains/keating_1999.DAT", delimiter=",", max_rows=2048)[:, 6:9]
    found = process(volts, gate__window=2048, stream__sample_rate_hz=30707.244)
    assert found.frequency_hz == pytest.approx([59.97], abs=0.02)
    expected = windowed_phase_differences(volts, np.arccos(found.alpha[0]))
    assert np.degrees(found.phase_diff_rad[0]) == pytest.approx(np.degrees(expected), abs=0.05)


def test_fmcw_radar_with_two_movers_in_one_bin(public_data):
    chirps = ti_chirps(public_data)
    bins = np.fft.fft(chirps * np.hanning(128))
    found = process(bins, stream__sample_rate_hz=5434.8)
    row = found[found.bin == 60]
    assert row.frequency_hz == pytest.approx([311], abs=2)
    assert row.poor_fit.all()
    expected = windowed_phase_differences(bins[:, :, 60], np.arccos(row.alpha[0]))
    assert np.degrees(row.phase_diff_rad[0]) == pytest.approx(np.degrees(expected), abs=0.5)
    assert found.bin.min() > 50  # nothing moves nearer than the two people


def test_doppler_radar_watching_a_golfer(public_data):
    frames = golfer_frames(public_data)
    found = process(frames.reshape(-1, 2), stream__sample_rate_hz=8941, stream__frame_samples=256)
    assert len(found) > 300
    assert found.start_sample.max() < (len(frames) - 300) * 256  # the last 300 frames are quiet
    apart = [
        wrap(row["phase_diff_rad"][1] - windowed_phase_differences(frames[row["start_sample"] // 256], w)[1])
        for row, w in zip(found.rows(), found.frequency_hz * 2 * np.pi / 8941, strict=True)
    ]
    assert np.degrees(np.nanmedian(np.abs(apart))) < 3  # a spread echo is more than the one frequency of that FFT
