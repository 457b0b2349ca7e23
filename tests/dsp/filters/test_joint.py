"""The joint fit of several tones, beside weighted least squares on the whole model."""

import numpy as np
import pytest
from kernels import jit
from signals import KINDS, noise, tone

from radar_pipeline.dsp.filters import joint
from radar_pipeline.dsp.simd.lanes import LANES
from radar_pipeline.dsp.simd.tiles import Shape

start, fit, subtract = map(jit, (joint.start, joint.fit, joint.subtract))
TONES = 3


def as_real(columns, kind):
    return columns.real if kind == "real" else np.concatenate([columns.real, columns.imag])


def least_squares(samples, w, drift, taper, kind):
    """Return one channel's phasors, its residual, and the step of each w and then of each drift."""
    t = (np.arange(len(samples)) - (len(samples) - 1) / 2)[:, None]
    root, waves = np.sqrt(1 + taper * np.cos(2 * np.pi * t / len(t))), np.exp(1j * (w * t + (drift or 0) * t**2 / 2))
    terms = np.c_[t**0, waves]
    linear, observed = as_real(root * np.c_[terms, 1j * terms], kind), as_real(root[:, 0] * samples, kind)
    re, im = np.linalg.lstsq(linear, observed)[0].reshape(2, -1)
    slopes = 1j * (re + 1j * im)[1:] * waves
    slopes = as_real(root * (t * slopes if drift is None else np.c_[t * slopes, t**2 / 2 * slopes]), kind)
    steps = np.linalg.lstsq(np.c_[slopes, linear], observed)[0][: slopes.shape[1]]
    return (re + 1j * im)[1:], as_real(samples - terms @ (re + 1j * im), kind), steps


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("length", [45, 128])
@pytest.mark.parametrize("taper", [0, 1])
@pytest.mark.parametrize("drift", [None, 1e-4])
def test_phasors_steps_and_residual(rng, kind, length, taper, drift):
    """Lanes have from one tone to three. Two of them move between the fits, so that no old sum may be reused."""
    w = np.array([[0.5], [1.3], [2.8]]) * (rng.choice([-1, 1], LANES) if kind == "complex" else 1)
    w, counts = w + rng.uniform(-0.2, 0.2, (TONES, LANES)), 1 + np.arange(LANES) % TONES
    samples = 2 + noise(rng, (length, 1, LANES), kind)
    for own in w:
        samples += tone(length, own + 0.002, rng.uniform(-3, 3, (1, LANES)), 10, kind)
    values = as_real(samples.transpose(1, 0, 2), kind).astype(np.float32, order="C")
    shape, residual = Shape(length, 1, len(values), 1), np.zeros_like(values)
    work = joint.new_joint(shape, TONES, drift is not None, True)
    work.used[1:], work.values[0], work.values[1] = np.arange(TONES)[:, None] < counts, w, drift or 0
    work.values[0, 0, 1] += 0.01
    work.values[0, 2, 2] += 1e-5
    start(work, values, shape, taper)
    fit(work, TONES, values, shape, taper)
    work.values[0] = w
    fit(work, TONES, values, shape, taper)
    subtract(work, TONES, values, shape, residual)
    for lane, count in enumerate(counts):  # float32 leaves about 1e-6 of amplitudes near 4
        phasors, left, steps = least_squares(samples[:, 0, lane], w[:count, lane], drift, taper, kind)
        np.testing.assert_allclose(work.amplitudes[0, 1 : 1 + count, :, lane] @ [1, 1j], phasors, rtol=0, atol=1e-5)
        np.testing.assert_allclose(residual[..., lane].ravel(), left, rtol=0, atol=2e-5)
        found = work.steps[:, lane].reshape(-1, TONES)[:, :count].ravel()
        np.testing.assert_allclose(found, steps, rtol=0, atol=1e-5 / length)
