"""The sums over half a window, beside the same sums over all of it."""

import numba
import numpy as np
import pytest

from radar_pipeline.dsp.filters import folded
from radar_pipeline.dsp.simd.lanes import LANES, aligned_zeros, splat, store


@numba.njit
def sums_of_samples(carrier, weights, table, i, q, is_complex, out):
    folded.weigh(carrier, weights, table)
    for at, total in enumerate(folded.sample_moments(i, q, is_complex, len(i), table)):
        store(total, out, at)


@numba.njit
def sums_of_carriers(first, second, weights, out):
    folded.carrier_moments(first, second, weights, splat(1.0), out)


def made(rng, window):
    """Return the weights (power, time), their first halves, and two tones (time, lane)."""
    t = (2 * np.arange(window) + 1 - window) / window
    weights = np.cos(1.2 * t) ** 2 * t ** np.arange(3)[:, None]
    tones = np.exp(1j * t[:, None] * rng.uniform(-40, 40, (2, 1, LANES)))
    return weights, folded.new_folded(weights[None]), tones


def parts(tone):
    return np.stack([tone.real, tone.imag], 1)


@pytest.mark.parametrize("window", [8, 45, 128])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("table", ["precise", "quick"])
def test_sums_of_samples(rng, window, is_complex, table):
    weights, halves, (tone, _) = made(rng, window)
    table, out = getattr(halves, table), aligned_zeros((4, LANES))
    i, q = rng.standard_normal((2, window, LANES), np.float32)
    sums_of_samples(parts(tone), halves.weights[0], table, i, q, is_complex, out)
    expected = weights[:2] @ ((i + 1j * is_complex * q) * tone.conj())
    np.testing.assert_allclose(out[::2] + 1j * out[1::2], expected, rtol=0, atol=4 * window * np.finfo(table.dtype).eps)


@pytest.mark.parametrize("window", [8, 45, 128])
def test_sums_of_carriers(rng, window):
    weights, halves, (first, second) = made(rng, window)
    out = aligned_zeros((2, 3, 2, LANES))
    sums_of_carriers(parts(first), parts(second), halves.weights[0], out)
    expected = [weights @ (part * first.conj()) for part in (second.real, second.imag)]
    np.testing.assert_allclose(
        out[:, :, 0] + 1j * out[:, :, 1], expected, rtol=0, atol=4 * window * np.finfo(float).eps
    )
