"""What a track knows of its object beside the motion: its extent, its power, and how far its centroid can be trusted.

The extent is a random matrix in the manner of J. W. Koch, "Bayesian approach to extended object and cluster tracking
using random matrices": the mean scatter of the echoes, with exponential forgetting. Here it has four parts, the last
being radial velocity, and each echo's own noise is taken out. Everything is in the frame of the line of sight.
"""

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.tracking import constants
from radar_pipeline.tracking.gathering import Centroids
from radar_pipeline.tracking.readings import DOPPLER

BODY = np.dtype(
    [
        ("scatter", "f8", (4, 4)),
        ("extent", "f8", (4, 4)),  # the scatter, less what noise has made negative
        ("power", "f8"),
        ("count", "i8"),
        ("concentration", "f8"),
        ("offset", "f8", 4),  # of the last centroid from where it was expected
        ("jitter", "f8", 4),  # the variance of the centroid from window to window, beyond its noise
        ("lag", "f8", 4),  # the mean offset
        ("lag_noise", "f8", 4),  # its variance if the motion model holds
        ("updates", "i8"),
    ]
)
_EYE = np.eye(4)


def learn(bodies: Array, seen: Centroids, expected_noise: Array, size_m: float) -> Array:
    """Update `bodies` with one centroid each, and return the variance of its parts as a measure of the centre.

    `expected_noise` is the variance that the track's own error gives the offsets.
    """
    updates = bodies["updates"] = bodies["updates"] + 1
    rate = np.maximum(1 / updates, constants.EXTENT_RATE)
    faint = constants.LIMB_POWER**2 * bodies["power"]
    weakness = (faint / np.hypot(faint, seen.power)) ** 2
    bodies["scatter"] += rate[:, None, None] * (seen.scatter - bodies["scatter"])
    sizes, axes = np.linalg.eigh(bodies["scatter"])
    bodies["extent"] = (axes * np.maximum(sizes, 0)[:, None]) @ axes.swapaxes(1, 2)
    bodies["power"] += rate * (seen.power - bodies["power"])
    bodies["concentration"] += rate * (seen.concentration - bodies["concentration"])
    bodies["count"] = seen.members

    # The change of the offset shows the centroid's jitter, and a manoeuvre barely adds to it.
    change = (seen.offset - bodies["offset"]) ** 2 / 2 - seen.noise
    bodies["jitter"] += (rate * (updates > 3))[:, None] * (change - bodies["jitter"])
    bodies["offset"] = seen.offset
    extent = np.einsum("nii->ni", bodies["extent"])
    noise = seen.noise + np.maximum(np.maximum(bodies["jitter"], 0), extent * seen.concentration[:, None])
    noise += constants.BLUR * seen.blur
    noise += weakness[:, None] * np.minimum(extent * 10, [*[(size_m / 3) ** 2] * 3, 1])

    bodies["lag"] += constants.LAG_RATE * (updates > 2)[:, None] * (seen.offset - bodies["lag"])
    fresh = constants.LAG_RATE**2 * (updates > 2)[:, None] * (noise + expected_noise)
    bodies["lag_noise"] = (1 - constants.LAG_RATE) ** 2 * bodies["lag_noise"] + fresh
    return np.asarray(noise)


def centre_error(bodies: Array) -> Array:
    """Return the covariance, (track, 3, 3), of the errors that the filter knows nothing of.

    The same few echoes stand for the centre in every window. And in a turn too gentle for the manoeuvre model, the
    filter lags by the mean of its innovations.
    """
    lag = np.maximum(bodies["lag"] ** 2 - bodies["lag_noise"], 0)[:, :3, None] * _EYE[:3, :3]
    return np.asarray(bodies["extent"][:, :3, :3] * bodies["concentration"][:, None, None] / 2 + lag)


def is_extended(bodies: Array, doppler_error_m_s: float) -> Array:
    return np.asarray(bodies["extent"][:, DOPPLER, DOPPLER] > doppler_error_m_s**2 / 4)


def widths(velocity: Array, doubt: Array) -> tuple[Array, Array]:
    """Return the unit vector across each heading, and the largest body's width that way, over its length.

    It is narrower only as far as the heading is known. `doubt` is the variance of the velocity.
    """
    side = np.stack([-velocity[:, 1], velocity[:, 0], np.zeros(len(velocity))], 1)
    squared = (side**2).sum(1) + 1e-12
    width = np.sqrt(1 - (1 - constants.WIDTH**2) * squared / (squared + constants.DOUBT**2 * doubt))
    return side / np.sqrt(squared)[:, None], width


def outlines(side: Array, width: Array, size_m: float) -> Array:
    """Return the largest body's squared lengths as a matrix, (track, 3, 3)."""
    return np.asarray(size_m**2 * (_EYE[:3, :3] + (width**2 - 1)[:, None, None] * side[:, :, None] * side[:, None]))
