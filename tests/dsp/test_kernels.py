"""The remaining fast kernels against plain numpy, and the code that they compile to."""

import platform
import re

import numpy as np
import pytest
from kernels import jit
from signals import KINDS, nested, noise

from radar_pipeline import Block, Pipeline
from radar_pipeline.core.sampletypes import dtype_named
from radar_pipeline.dsp.detection import levels
from radar_pipeline.dsp.filters import frequency, phase, spectrum
from radar_pipeline.dsp.simd import tiles
from radar_pipeline.dsp.simd.lanes import LANES, aligned_zeros

measure, gather, transform = map(jit, (levels.measure, tiles.gather, spectrum.transform))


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
        tiles.flat_samples(samples, samples.dtype),
        9,
        bins // 9,
    )
    window = plain[start:, :, first_bin:]
    found = levels.new_levels(shape, first_bin, bins - first_bin)
    measure(source, start, shape, found, 0, len(found.is_locked))  # whole numbers so small are summed exactly
    np.testing.assert_allclose(found.variance, window.var(0, ddof=1).sum(-1).T, rtol=1e-12)
    np.testing.assert_allclose(found.mean[:, : window[0, 0].size], window.mean(0).reshape(3, -1), rtol=1e-12)

    for chosen in (np.arange(2 * LANES) % (bins - first_bin), rng.integers(0, bins - first_bin, 2 * LANES)):
        for precision in (np.float32, np.float64):
            strip = tiles.new_strip(shape, 2 * LANES, precision)
            strip.tiles["bin"], strip.tiles["level"], strip.tiles["scale"] = chosen.reshape(2, -1), 100, 4 * shape.parts
            strip.tiles["start"] = start
            gather(source, shape, first_bin, strip, 2)
            expected = (window[:, :, chosen] - 100) / 2
            values = np.concatenate(strip.values[:, :, :21], -1)
            np.testing.assert_array_equal(values, expected.transpose(1, 3, 0, 2).reshape(-1, 21, 2 * LANES))
            if name[1] != "f":
                np.testing.assert_array_equal(strip.tiles["highest"].ravel(), window[:, :, chosen].max((0, 1, 3)))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("length", [8, 45, 130])
def test_the_pass_takes_the_phase_filters_sums_of_locked_bins(rng, kind, length):
    samples = (noise(rng, (length, 3, 37), kind) + 1000).astype("f4" if kind == "real" else "c8")
    columns, t = samples.view("f4").astype(float), np.arange(length)[:, None, None] - (length - 1) / 2
    shape, w = tiles.Shape(length, 3, samples.itemsize // 4, 37), rng.uniform(-3, 3, columns.shape[2])
    found = levels.new_levels(shape, 0, 37)
    found.is_locked[:], found.frequency[: len(w)] = True, w
    measure(tiles.flat_samples(samples, samples.dtype), 0, shape, found, 0, len(found.is_locked))
    x, c, s = columns - columns[length // 2], np.cos(w * t), np.sin(w * t)
    for which, factor in enumerate((1, x, c, s, t * s, t * c)):
        error = found.sums[which // 2, :, :, which % 2].reshape(3, -1)[:, : len(w)] - (x * factor).sum(0)
        assert (np.abs(error) < 4 * np.finfo("f4").eps * (np.abs(x) * np.abs(factor).max()).sum(0)).all()


@pytest.mark.parametrize("length", [8, 11, 45, 130])
def test_a_vector_has_the_same_levels_alone_as_among_others(rng, length):
    samples, shape = noise(rng, (2 * length, 3, 37)).astype("c8"), tiles.Shape(length, 3, 2, 37)
    source, (together, alone) = (
        tiles.flat_samples(samples, samples.dtype),
        (levels.new_levels(shape, 0, 37) for _ in "ab"),
    )
    measure(source, 0, shape, together, 0, len(together.is_locked))
    for vector in range(len(alone.is_locked)):
        measure(source, 0, shape, alone, vector, vector + 1)
    np.testing.assert_array_equal(alone.variance, together.variance)
    np.testing.assert_array_equal(alone.mean, together.mean)


@pytest.mark.parametrize(("scale", "dtype"), [(1e-30, "f4"), (1e30, "f4"), (1e-120, "f8"), (1e120, "f8"), (1, "f4")])
def test_levels_that_float32_cannot_sum_are_still_right(rng, scale, dtype):
    """The second bin has a spike at the pivot, and the third is constant."""
    samples = rng.standard_normal((4096, 1, 3))
    samples[2048, 0, 1], samples[:, 0, 2] = 1e6, 7
    samples, shape = (samples * scale).astype(dtype), tiles.Shape(4096, 1, 1, 3)
    found = levels.new_levels(shape, 0, 3)
    assert measure(tiles.flat_samples(samples, samples.dtype), 0, shape, found, 0, 1) == 0
    np.testing.assert_allclose(found.variance[:2].T, samples[..., :2].astype(float).var(0, ddof=1), rtol=1e-5)
    assert found.variance[2, 0] == 0


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("length", [8, 16, 45, 90, 100, 128, 143, 256, 34])
@pytest.mark.parametrize("drift", [0.0, 0.002])
def test_spectra_equal_numpys(rng, kind, length, drift):
    samples = noise(rng, (3, length, LANES), kind)
    rows = samples if kind == "real" else np.stack([samples.real, samples.imag], 1).reshape(6, length, LANES)
    shape = tiles.Shape(length, 3, len(rows) // 3, 1)
    plan, out = spectrum.new_transform(shape), spectrum.new_spectra(shape)
    plan.per_channel[:] = 1 / 3
    transform(rows.astype(np.float32), shape, plan, drift, False, out)
    used = 33 if length == 34 else length  # 34 has the factor 17
    samples = (samples * np.exp(-0.5j * drift * (np.arange(length)[:, None] - (length - 1) / 2) ** 2))[:, :used]
    count = used if kind == "complex" else used // 2 + 1
    for taper, weights in enumerate((np.ones(used), np.sin(np.pi * np.arange(used) / used) ** 2)):
        expected = np.fft.fft(samples * weights[:, None], axis=1)[:, :count] / np.sqrt(shape.parts * np.sum(weights**2))
        re, im = np.moveaxis(out.channels[taper, :, :count], 2, 0)
        np.testing.assert_allclose(re + 1j * im, expected, atol=1e-5)
    np.testing.assert_allclose(out.power[:count], np.mean(np.abs(expected) ** 2, 0), atol=1e-4)


@pytest.mark.parametrize("is_paper", [False, True])
def test_one_compiled_kernel_serves_every_stream(rng, is_paper):
    mode = {"estimator__mode": "paper"} if is_paper else {}
    whole_numbers = {"gate__threshold": 1, "estimator__noise_variance": 1, "estimator__frequency_range_hz": [9, 99]}
    beyond_the_paper = {
        "estimator__max_tones": 2,
        "estimator__max_drift_hz_per_s": 9,
        "estimator__exclude_hz": [[40, 60]],
        "estimator__broadband": True,
        "gate__remove_dc": False,
        "gate__noise_floor": "kalman",
    }
    for name, bins, flat in (
        ("rf32_le", 1, {}),
        ("ci16_be", 40, whole_numbers),
        ("cu8", 3, {"stream__frame_samples": 64}),
        ("cf64_le", 3, {} if is_paper else beyond_the_paper),
    ):
        samples, pipeline = stored(rng, (700, 2, bins), name)[0], Pipeline(nested(**mode, **flat))
        for part in (samples[:5], samples[5:600:2], np.asfortranarray(samples), Block(samples, time_ns=10**18)):
            pipeline.push(part)
        assert pipeline.counters.windows > 0


@pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 assembly")
@pytest.mark.parametrize(
    ("name", "suffix", "least"), [("ekf", "ps", 18), ("phase", "pd", 16), ("levels", "ps", 32), ("fft", "ps", 12)]
)
def test_the_hot_loops_compile_to_vector_arithmetic(name, suffix, least):
    """`least` is the number of multiplications in one step of the loop."""
    shape, values = tiles.Shape(8, 1, 2, 1), aligned_zeros((2, 8, LANES), np.float32)
    source = tiles.flat_samples(np.zeros((8, 1, 1), np.complex64), np.dtype(np.complex64))
    kernel, *arguments = {
        "ekf": (
            jit(frequency.run_complex),
            aligned_zeros(1, frequency.ekf_type(np.float32))[0],
            values,
            1,
            8,
        ),
        "phase": (
            jit(phase.fit_phases),
            aligned_zeros(1, phase.FIT)[0],
            values,
            shape,
            aligned_zeros((8, 2, LANES)),
            aligned_zeros((2, phase.SUMS, LANES)),
        ),
        "levels": (measure, source, 0, shape, levels.new_levels(shape, 0, 1), 0, 1),
        "fft": (transform, values, shape, spectrum.new_transform(shape), 0.0, False, spectrum.new_spectra(shape)),
    }[name]
    kernel(*arguments)
    packed = re.findall(
        rf"\b(?:v?mul|vfn?m(?:add|sub)\d+){suffix}\b", kernel.dispatcher.inspect_asm(kernel.dispatcher.signatures[-1])
    )
    assert len(packed) >= least
