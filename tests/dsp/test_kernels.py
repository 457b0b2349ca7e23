"""The remaining fast kernels against plain numpy, and the code that they compile to."""

import platform
import re

import numba
import numpy as np
import pytest
from scenes import KINDS, noise

from radar_pipeline.dsp import frequency, gate, levels, spectrum, tiles
from radar_pipeline.dsp.lanes import LANES, aligned_zeros
from radar_pipeline.sampletypes import dtype_named

measure, gather, pool = numba.njit(levels.measure), numba.njit(tiles.gather), numba.njit(spectrum.pool)


def stored(rng, shape, name):
    """Samples of a SigMF type, and the same as (time, channel, bin, part) in float64."""
    dtype = dtype_named(name)
    values = rng.integers(90, 120, (*shape, 2 if name[0] == "c" else 1))
    return values.astype(dtype_named("r" + name[1:])).view(dtype).reshape(shape), values.astype(float)


@pytest.mark.parametrize("name", ["rf32_le", "cf32_le", "rf64_le", "cf64_be", "ri16_le", "ci16_be", "cu8", "ri32_le"])
@pytest.mark.parametrize("bins", [1, 37])
def test_levels_and_tiles(rng, name, bins):
    samples, plain = stored(rng, (30, 3, bins), name)
    shape, source, start, first_bin = (
        tiles.Shape(21, 3, plain.shape[-1], bins),
        tiles.source_of(samples, samples.dtype),
        9,
        bins // 9,
    )
    window = plain[start:, :, first_bin:]
    found = levels.new_levels(shape, first_bin, bins - first_bin)
    measure(source, start, shape, found, np.zeros(1, gate.TALLY)[0])
    np.testing.assert_allclose(found.variance, window.var(0, ddof=1).sum(-1).T, rtol=1e-12)
    np.testing.assert_allclose(found.mean[:, : window[0, 0].size], window.mean(0).reshape(3, -1), rtol=1e-12)

    for chosen in (np.arange(LANES) % (bins - first_bin), rng.integers(0, bins - first_bin, LANES)):
        tile, values = aligned_zeros(1, tiles.TILE), tiles.tile_values(shape)
        tile["bin"], tile["level"], tile["scale"] = chosen, 100, 4 * shape.parts
        gather(source, start, shape, first_bin, tile[0], values)
        expected = (window[:, :, chosen] - 100) / 2
        np.testing.assert_array_equal(values[:, :21], expected.transpose(1, 3, 0, 2).reshape(-1, 21, LANES))
        np.testing.assert_array_equal(tile["highest"][0], window[:, :, chosen].max((0, 1, 3)))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("length", [8, 16, 100, 256])
def test_spectrum_equals_numpys(rng, kind, length):
    samples = noise(rng, (2, length, LANES), kind)
    rows = samples if kind == "real" else np.stack([samples.real, samples.imag], 1).reshape(4, length, LANES)
    shape, work = tiles.Shape(length, 2, len(rows) // 2, 1), spectrum.new_spectrum(length)
    pool(rows, shape, work)
    transform = np.fft.rfft if kind == "real" else np.fft.fft
    expected = (np.abs(transform(samples * work.hann[:, None], len(work.power), axis=1)) ** 2).sum(0)
    np.testing.assert_allclose(work.power[: len(expected)] * (work.hann**2).sum() * shape.parts, expected, rtol=1e-9)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 assembly")
def test_the_filter_compiles_to_vector_arithmetic():
    compiled = numba.njit(frequency.run_complex)
    compiled(aligned_zeros(1, frequency.EKF)[0], aligned_zeros((2, 8, LANES)), 1, 8)
    packed = re.findall(r"\b(?:v?mul|vfn?m(?:add|sub)\d+)pd\b", compiled.inspect_asm(compiled.signatures[0]))
    assert len(packed) >= 18  # the multiplications in one channel's step
