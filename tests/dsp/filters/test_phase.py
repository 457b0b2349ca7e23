"""The phase filter's running sums equal the textbook recursion."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from kernels import jit
from signals import KINDS, noise, tone

from radar_pipeline.dsp.filters import joint, phase
from radar_pipeline.dsp.simd.lanes import LANES, aligned_zeros
from radar_pipeline.dsp.simd.tiles import Shape

fit_phases, follow_step = map(jit, (phase.fit_phases, phase.follow_step))


@jit
def fit_jointly(work, values, shape, taper, out):
    joint.start(work, values, shape, taper)
    joint.fit(work, 1, values, shape, taper)
    joint.export(work, 1, 0, shape, 0, out)


def fitted(samples, w, form):
    """By the locked bins' filter, or by the joint one, with or without its taper."""
    length, channels, _ = samples.shape
    rows = np.stack([samples.real, samples.imag], 2).reshape(length, -1, LANES) if np.iscomplexobj(samples) else samples
    record, values = phase.new_fits(1), rows.transpose(1, 0, 2).copy()
    shape = Shape(length, channels, rows.shape[1] // channels, 1)
    if form == "locked":
        record["frequency"] = w
        fit_phases(
            record[0], values, shape, aligned_zeros((length, 2, LANES)), aligned_zeros((len(values), phase.SUMS, LANES))
        )
    else:
        work = joint.new_joint(shape, 1, False, True)
        work.used[1], work.values[0, 0] = 1, w
        fit_jointly(work, values, shape, int(form == "tapered"), record[0])
    return record[0]


def observation(angle, kind):
    """Rows of H for the state (A cos phi, A sin phi, DC level)."""
    c, s = np.cos(angle), np.sin(angle)
    return np.array([[c, -s, 1]] if kind == "real" else [[c, -s, 1, 0], [s, c, 0, 1]])


def parts(value, kind):
    return np.array([value.real] if kind == "real" else [value.real, value.imag])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("length", [32, 45])
@pytest.mark.parametrize("form", ["locked", "joint", "tapered"])
def test_sums_equal_the_kalman_recursion(rng, kind, length, form):
    w = np.linspace(0.15, 3.0, LANES)
    samples = tone(length, w, rng.uniform(-3, 3, (2, LANES)), 10, kind) + noise(rng, (length, 2, LANES), kind) + 3
    taper = 1 + np.cos(2 * np.pi * (np.arange(length) - (length - 1) / 2) / length) * (form == "tapered")
    fit = fitted(samples, w, form)
    for lane in range(LANES):
        rows, states = observation(0, kind).shape
        kalman = KalmanFilter(states, rows)
        kalman.P, kalman.Q = 1e8 * np.eye(states), np.zeros((states, states))  # as good as no prior, to 1e-5
        for n, value in enumerate(samples[:, 1, lane]):
            kalman.predict()
            kalman.update(
                parts(value, kind)[:, None],
                np.eye(rows) / taper[n],
                observation(w[lane] * (n - (length - 1) / 2), kind),
            )
        re, im, *_ = kalman.x.ravel()
        assert fit["phasor"][2:4, lane] == pytest.approx([re, im], abs=1e-5)
        slope = np.array([-im, re]) / (re * re + im * im)
        assert fit["phase_gain"][1, lane] == pytest.approx(slope @ kalman.P[:2, :2] @ slope, rel=1e-5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", ["locked", "joint"])
def test_step_is_the_gauss_newton_step(rng, kind, form):
    length, w = 40, np.linspace(0.2, 2.9, LANES)
    samples = (
        tone(length, w + 0.01, rng.uniform(-3, 3, (1, LANES)), 20, kind) + noise(rng, (length, 1, LANES), kind) + 2
    )
    fit, t = fitted(samples, w, form), np.arange(length) - (length - 1) / 2
    for lane in range(LANES):
        h = np.concatenate([observation(w[lane] * time, kind) for time in t])
        observed = np.concatenate([parts(value, kind) for value in samples[:, 0, lane]])
        re, im, *_ = np.linalg.lstsq(h, observed)[0]
        slope = np.repeat(t, len(h) // length) * (h[:, :2] @ [-im, re])
        assert fit["step"][lane] == pytest.approx(np.linalg.lstsq(np.c_[slope, h], observed)[0][0], rel=1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_following_the_step_gives_the_least_squares_fit_with_the_slope_in_it(rng, kind):
    """To first order: of the residual's own change with the frequency, a share of step x window is left out."""
    length, w, off = 40, np.linspace(0.2, 2.9, LANES), 0.002
    samples = tone(length, w + off, rng.uniform(-3, 3, (1, LANES)), 70, kind) + noise(rng, (length, 1, LANES), kind)
    fit, shape = fitted(samples, w, "locked"), Shape(length, 1, 1 if kind == "real" else 2, 1)
    before = fit["phasor"][:2].copy()
    follow_step(fit, shape)
    settled = fitted(samples, w + fit["step"], "locked")
    size = np.hypot(*before)
    assert np.abs(before - settled["phasor"][:2]).max() > (off * length) ** 2 / 8 * size.max()
    assert (np.abs(fit["phasor"][:2] - settled["phasor"][:2]) < (off * length) ** 2 / 8 * size).all()
    np.testing.assert_allclose(
        fit["noise"][0] - settled["noise"][0], 0, atol=(off * length) ** 4 / 50 * size.max() ** 2
    )
