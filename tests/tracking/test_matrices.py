"""The tracker's own linear algebra and geometry, against numpy's and the public model's."""

import numpy as np
import pytest

from radar_pipeline.tracking import RadarModel, matrices, readings


@pytest.mark.parametrize("size", [1, 2, 4, 7])
def test_inverse_distance_and_eigenvalues(rng, size):
    """These kernels use no vector type, so they run as plain Python too."""
    root, vector = rng.standard_normal((size, size + 2)), rng.standard_normal(size)
    covariance = root @ root.T
    inverse, log_determinant = matrices.inverted(covariance)
    np.testing.assert_allclose(inverse @ covariance, np.eye(size), atol=1e-10)
    assert log_determinant == pytest.approx(np.linalg.slogdet(covariance)[1])
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), vector)
    np.testing.assert_allclose(matrices.whitened(vector, covariance), whitened, atol=1e-10)
    indefinite = covariance - np.trace(covariance) / size * 0.9 * np.eye(size)
    values, vectors = np.linalg.eigh(indefinite)
    np.testing.assert_allclose(matrices.raised_to(indefinite, 0.1), vectors * values.clip(0.1) @ vectors.T, atol=1e-10)


def test_the_trackers_model_is_the_public_one(rng):
    for state in rng.uniform(-50, 50, (10, 6)):
        for ours, public in zip(readings.look_at(state), RadarModel().predict(state), strict=True):
            np.testing.assert_allclose(ours, public, atol=1e-12)
