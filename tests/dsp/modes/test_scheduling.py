"""Windows that are examined before their turn give what they would have given in it."""

import numpy as np
import pytest
from scipy import signal
from signals import nested, noise, tone

from radar_pipeline import Measurements, Pipeline


def restless(rng, bins, windows=150, length=64):
    """In each bin, tones and humps of coloured noise come and go by chance. Some windows are spoiled or constant."""
    shape = (windows, length, 2, bins)

    def at_times(share):
        return (rng.random((windows // 5, 1, 1, bins)) < share).repeat(5, 0) & (rng.random((windows, 1, 1, bins)) < 0.9)

    tones = tone(windows * length, rng.uniform(0.5, 2.5, bins), rng.uniform(-3, 3, (2, bins)), 10, "complex")
    humps = signal.lfilter([1], [1, -0.9j], noise(rng, shape, "complex"), axis=1) * rng.uniform(
        0, 3, (windows, 1, 1, 1)
    )
    samples = noise(rng, shape, "complex") + tones.reshape(shape) * at_times(0.4) + humps * at_times(0.5)
    samples[rng.integers(0, windows, 4), 3, 0, 0], samples[rng.integers(0, windows, 4), :, :, -1] = np.nan, 1
    return samples.astype(np.complex64)


@pytest.mark.parametrize("bins", [1, 3, 21])
@pytest.mark.parametrize(
    "flat", [{}, {"gate__detector": "spectral", "estimator__max_tones": 2}, {"gate__remove_dc": False}], ids=str
)
def test_one_block_equals_a_block_for_each_window(rng, bins, flat):
    windows, (whole, piecewise) = restless(rng, bins), (Pipeline(nested(gate__window=64, **flat)) for _ in range(2))
    together = whole.push(windows.reshape(-1, 2, bins))
    apart = Measurements.concatenate([piecewise.push(window) for window in windows])
    assert whole.counters == piecewise.counters
    assert 20 < len(together) < len(windows) * bins
    for name, column in together.columns().items():
        np.testing.assert_array_equal(column, getattr(apart, name), name)
