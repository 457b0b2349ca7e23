"""What a track knows of its object beside the motion: its extent, its power, and how far its centroid can be trusted.

The extent is a random matrix in the manner of J. W. Koch, "Bayesian approach to extended object and cluster tracking
using random matrices": the mean scatter of the echoes, with exponential forgetting. Here it has four parts, the last
being radial velocity, and each echo's own noise is taken out. Everything is in the frame of the line of sight.
"""

import math

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.simd.compiler import Record, allocating_kernel
from radar_pipeline.tracking import constants, matrices
from radar_pipeline.tracking.readings import DOPPLER


@allocating_kernel
def learn(body: Record, centroid: Record, expected_noise: Array, size_m: float) -> Array:
    """Update a body with one centroid, and return the variance of that one's parts as a measure of the centre.

    `expected_noise` is the variance that the track's own error gives the offsets.
    """
    body.updates += 1
    rate, faint = max(1 / body.updates, constants.EXTENT_RATE), constants.LIMB_POWER**2 * body.power
    weakness = (faint / math.hypot(faint, centroid.power)) ** 2
    matrices.add_to(body.scatter[:], matrices.combined(centroid.scatter[:], body.scatter[:], -1.0), rate)
    matrices.copy_to(body.extent[:], matrices.raised_to(body.scatter[:], 0.0))
    body.power += rate * (centroid.power - body.power)
    body.concentration += rate * (centroid.concentration - body.concentration)
    body.count, noise, lag_rate = centroid.members, np.zeros(4), constants.LAG_RATE * (body.updates > 2)
    for part in range(4):
        offset, extent = centroid.offset[part], body.extent[part, part]
        # The change of the offset shows the centroid's jitter, and a manoeuvre barely adds to it.
        change = (offset - body.offset[part]) ** 2 / 2 - centroid.noise[part]
        body.jitter[part] += rate * (body.updates > 3) * (change - body.jitter[part])
        body.offset[part] = offset
        noise[part] = centroid.noise[part] + max(max(body.jitter[part], 0.0), extent * centroid.concentration)
        noise[part] += constants.BLUR * centroid.blur[part]
        noise[part] += weakness * min(extent * 10, 1.0 if part == DOPPLER else (size_m / 3) ** 2)
        body.lag[part] += lag_rate * (offset - body.lag[part])
        fresh = lag_rate**2 * (noise[part] + expected_noise[part])
        body.lag_noise[part] = (1 - constants.LAG_RATE) ** 2 * body.lag_noise[part] + fresh
    return noise


@allocating_kernel
def centre_error(body: Record) -> Array:
    """Return the covariance, (3, 3), of the errors that the filter knows nothing of.

    The same few echoes stand for the centre in every window. And in a turn too gentle for the manoeuvre model, the
    filter lags by the mean of its innovations.
    """
    error = matrices.combined(matrices.zeros(3, 3), matrices.block(body.extent[:], 0, 3), body.concentration / 2)
    for part in range(3):
        error[part, part] += max(body.lag[part] ** 2 - body.lag_noise[part], 0.0)
    return error


@allocating_kernel
def heading(forwards_m_s: float, left_m_s: float, doubt: float) -> tuple[Array, float]:
    """Return the unit vector across a heading, and the largest body's width that way, over its length.

    It is narrower only as far as the heading is known. `doubt` is the variance of the velocity.
    """
    side, squared = np.zeros(3), forwards_m_s**2 + left_m_s**2 + 1e-12
    side[0], side[1] = -left_m_s / math.sqrt(squared), forwards_m_s / math.sqrt(squared)
    return side, math.sqrt(1 - (1 - constants.WIDTH**2) * squared / (squared + constants.DOUBT**2 * doubt))


@allocating_kernel
def outline(side: Array, width: float, size_m: float) -> Array:
    """Return the largest body's squared lengths as a matrix, (3, 3)."""
    lengths = matrices.zeros(3, 3)
    for i in range(3):
        for j in range(3):
            lengths[i, j] = size_m**2 * ((i == j) + (width**2 - 1) * side[i] * side[j])
    return lengths


@allocating_kernel
def swing_m_s(speed_m_s: float, size_m: float) -> float:
    """Return how far a part's radial velocity may lie from the body's. A foot swings from rest to twice the speed."""
    return (1.5 * min(speed_m_s, constants.FASTEST_WALK_M_S) + 0.4) * (size_m > 0)
