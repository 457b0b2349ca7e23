"""Arithmetic on angles."""

import numpy as np

from radar_pipeline.core.sampletypes import Array


def wrap(angle_rad: Array) -> Array:
    """Wrap angles in radians to (-pi, pi]."""
    return np.asarray(angle_rad - 2 * np.pi * np.ceil(angle_rad / (2 * np.pi) - 0.5))
