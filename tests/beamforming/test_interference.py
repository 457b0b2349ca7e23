"""Bearings of a target beside a jammer, from the samples to the solver."""

import numpy as np
import pytest
from signals import assert_unit_normal, nested, noise, tone

from radar_pipeline import Pipeline, Solver
from radar_pipeline.beamforming.geometry import LIGHT_M_S, steering_vector

LINE = np.array([[0, k / 2, 0] for k in range(4)])
PLANE = np.array([[0, y / 2, z / 2] for y in range(3) for z in range(2)])
WINDOWS, BINS, TARGET_BIN = 100, 12, 6


@pytest.mark.parametrize(("elements", "angles"), [(LINE, 1), (PLANE, 2)], ids=["line", "plane"])
def test_a_bearing_beside_a_jammer_has_true_error_bars(rng, elements, angles):
    truth_deg = np.array([20.0, 10.0 * (angles - 1)])
    samples = noise(rng, (128 * WINDOWS, len(elements), BINS))
    samples += 30 * noise(rng, (len(samples), 1, BINS)) * steering_vector(elements, -0.5)[:, None]
    phases = np.angle(steering_vector(elements, *np.radians(truth_deg)))[:, None]
    samples[..., TARGET_BIN] += tone(len(samples), 0.8, phases, 10)[..., 0]
    settings = nested(array__positions_m=elements.tolist(), array__carrier_hz=LIGHT_M_S, interference__enabled=True)
    pipeline = Pipeline(settings)
    found = pipeline.push(samples)
    seen = Solver(settings).push(found[found.bin == TARGET_BIN], pipeline.stream).positions
    assert found.model_based.all()
    assert len(seen) == WINDOWS
    for name, true_deg in zip(("azimuth", "elevation")[:angles], truth_deg, strict=False):
        assert_unit_normal((getattr(seen, f"{name}_deg") - true_deg) / getattr(seen, f"{name}_std_deg"))
