"""The default kernel from end to end. `make test-lowest-numba` runs this under the lowest allowed numba too."""

import numpy as np

from radar_pipeline import process


def test_the_default_kernel_measures_a_tone_in_every_bin(rng):
    rate_hz, window, windows = 8000, 128, 4
    frequency_hz = np.linspace(-2000, 3000, 19)  # one for each bin, so that a second vector is partly filled
    phase_rad = np.array([0.0, 1.0, -2.0])
    time_s = np.arange(window * windows) / rate_hz
    tone = np.exp(1j * (2 * np.pi * frequency_hz * time_s[:, None, None] + phase_rad[:, None]))
    samples = tone + 0.01 * (rng.normal(size=tone.shape) + 1j * rng.normal(size=tone.shape))

    found = process(samples.astype(np.complex64), {"stream": {"sample_rate_hz": rate_hz}, "gate": {"window": window}})

    assert np.bincount(found.bin).tolist() == [windows] * len(frequency_hz)
    np.testing.assert_allclose(found.frequency_hz, frequency_hz[found.bin], rtol=0, atol=0.1)
    np.testing.assert_allclose(found.phase_diff_rad, np.tile(phase_rad, (len(found), 1)), rtol=0, atol=0.01)
