"""The series and the closed forms, beside numpy's functions and plain sums in extended precision."""

import numpy as np
import pytest
from kernels import jit

from radar_pipeline.dsp.filters import angles
from radar_pipeline.dsp.simd.lanes import LANES, load, store


@jit
def cos_and_sin(w, out):
    cos, sin = angles.turn(load(w))
    store(cos, out, 0)
    store(sin, out, 1)


@jit
def moments(w, length, is_tapered, out):
    for row in range(len(w)):
        for power, total in enumerate(angles.moments(load(w, row), length, is_tapered)):
            store(total, out, power, row)


def test_turn_equals_numpys():
    w, out = np.linspace(-np.pi, np.pi, LANES), np.empty((2, LANES))
    cos_and_sin(w, out)
    np.testing.assert_allclose(out, [np.cos(w), np.sin(w)], rtol=0, atol=1e-15)


def test_angles_equal_numpys_on_the_axes_and_between_them(rng):
    @jit
    def run(re, im, out):
        for row in range(len(out)):
            store(angles.angle_of(load(re, row), load(im, row)), out, row)

    points = np.exp(rng.uniform(-90, 90, 4096) + 1j * rng.uniform(-np.pi, np.pi, 4096))
    points[:9], points[9:12] = (
        (np.arange(-1, 2) + 1j * np.arange(-1, 2)[:, None]).ravel(),
        [np.nan, 1 + 1e-99j, -1 - 1e-99j],
    )
    expected = np.angle(points + 0)
    expected[11] = np.pi  # for -pi, which is outside the range
    run(
        *(part.reshape(-1, LANES).copy() for part in (points.real, points.imag)),
        out := np.empty((4096 // LANES, LANES)),
    )
    np.testing.assert_allclose(out.ravel(), expected, rtol=4 * np.finfo(float).eps)


@pytest.mark.parametrize("length", [8, 45, 128, 4097])
@pytest.mark.parametrize("is_tapered", [False, True])
def test_moments_everywhere_and_beside_each_zero_of_the_denominator(rng, length, is_tapered):
    cell = 2 * np.pi / length
    zeros = np.array([0, cell, -cell, 2 * np.pi, cell - 2 * np.pi])
    beside = np.r_[0, 0.0599, 0.0601, np.geomspace(1e-9, 1, 13)] / length  # the series ends at 0.06
    w = np.r_[(zeros[:, None] - beside).ravel(), np.pi, -np.pi, rng.uniform(-2 * np.pi, 2 * np.pi, 46)]
    out, t = np.empty((3, len(w) // LANES, LANES)), np.arange(length, dtype=np.longdouble) - (length - 1) / 2
    moments(w.reshape(-1, LANES), length, is_tapered, out)
    taper, angle = 1 + is_tapered * np.cos(cell * t), t[:, None] * w
    for power, wave in enumerate((np.cos(angle), np.sin(angle), np.cos(angle))):
        # Each slope divides the rounding of N w / 2 once more by that angle, which is at least 0.03.
        tolerance = np.abs(t**power).sum() * np.finfo(float).eps * (8 / 0.03 ** (power + 1) + 4 * length)
        np.testing.assert_allclose(out[power].ravel(), ((taper * t**power) @ wave).astype(float), 0, float(tolerance))
