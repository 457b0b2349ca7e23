"""The sums over half a window, beside the same sums over all of it."""

import numpy as np
import pytest
from kernels import jit

from radar_pipeline.dsp.filters import mirrored
from radar_pipeline.dsp.simd.lanes import LANES, aligned_zeros, load
from radar_pipeline.dsp.simd.tiles import Shape


@jit
def take_sums(w, values, shape, table, where, out):
    mirrored.take_sums(load(w), values, shape, 0, table, load(where), out)


@pytest.mark.parametrize("window", [8, 45, 128])
@pytest.mark.parametrize("parts", [1, 2])
@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_sums_of_samples(rng, window, parts, precision):
    t, w, where = np.arange(window) - (window - 1) / 2, rng.uniform(-np.pi, np.pi, LANES), np.arange(LANES) % 3 % 2.0
    weights = np.cos(2.4 * t / window) ** 2 * (t / window) ** np.arange(2)[:, None]
    values, out = rng.standard_normal((3 * parts, window, LANES), np.float32), aligned_zeros((3, 4, LANES)) + 7
    take_sums(w, values, Shape(window, 3, parts, 1), mirrored.new_table(weights[None], precision), where, out)
    samples = values if parts == 1 else values[::2] + 1j * values[1::2]
    expected = np.where(where, weights @ (samples * np.exp(-1j * w * t[:, None])), 7 + 7j)
    tolerance = 4 * window * np.finfo(precision).eps + window**1.5 * np.finfo(float).eps  # the sum's, and the carrier's
    np.testing.assert_allclose(out[:, ::2] + 1j * out[:, 1::2], expected, rtol=0, atol=tolerance)
