"""Where the elements are, and the phases that a plane wave gives them.

x is along boresight, y to its left and z up. Azimuth turns from +x towards +y, and elevation rises towards +z.
"""

import numpy as np
import numpy.typing as npt

from radar_pipeline.core.errors import SettingsError
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.settings import Settings

LIGHT_M_S = 299_792_458.0


def direction(azimuth_rad: npt.ArrayLike, elevation_rad: npt.ArrayLike = 0.0) -> Array:
    """Return the unit vectors that point in these directions, shaped (..., 3)."""
    level = np.cos(elevation_rad)
    forwards = level * np.cos(azimuth_rad)
    unit = np.empty((*forwards.shape, 3), forwards.dtype)
    unit[..., 0], unit[..., 1], unit[..., 2] = forwards, level * np.sin(azimuth_rad), np.sin(elevation_rad)
    return unit


def direction_slopes(azimuth_rad: Array, elevation_rad: Array) -> list[Array]:
    """Return the derivatives of the unit vector by azimuth and by elevation, each shaped (..., 3), per radian."""
    sideways = direction(azimuth_rad + np.pi / 2) * np.cos(elevation_rad)[..., None]
    return [sideways, direction(azimuth_rad, elevation_rad + np.pi / 2)]


def direction_and_slopes(angles: Array) -> Array:
    """Return the unit vector and then its derivative by each angle, (..., 1 + angle, 3), for angles (..., angle).

    Without an elevation, that is taken as 0.
    """
    cos, sin, frame = np.cos(angles), np.sin(angles), np.zeros((*angles.shape[:-1], 1 + angles.shape[-1], 3))
    frame[..., 0, 0], frame[..., 0, 1], frame[..., 1, 0], frame[..., 1, 1] = (
        cos[..., 0],
        sin[..., 0],
        -sin[..., 0],
        cos[..., 0],
    )
    if angles.shape[-1] == 2:
        frame[..., 2, :] = -sin[..., 1:] * frame[..., 0, :]
        frame[..., :2, :] *= cos[..., 1:, None]
        frame[..., 0, 2], frame[..., 2, 2] = sin[..., 1], cos[..., 1]
    return frame


def steering_vector(
    positions_wavelengths: npt.ArrayLike, azimuth_rad: npt.ArrayLike, elevation_rad: npt.ArrayLike = 0.0
) -> Array:
    """Return the phasors exp(+j 2 pi p . u) that a plane wave from the direction u gives the elements at p.

    Args:
        positions_wavelengths: The elements' positions, shaped (channel, 3). x is along boresight, y left and z up.
        azimuth_rad: The angle from +x towards +y, of any shape (...).
        elevation_rad: The angle towards +z. It broadcasts with the azimuth.

    Returns:
        Complex numbers of magnitude 1, shaped (..., channel).
    """
    return np.asarray(
        np.exp(2j * np.pi * (direction(azimuth_rad, elevation_rad)[..., None, :] * positions_wavelengths).sum(-1))
    )


def positions_wavelengths(settings: Settings, channels: int, purpose: str) -> Array:
    """Return the elements' positions in wavelengths, shaped (channel, 3).

    Raises SettingsError, naming the `purpose`, if the geometry is missing or does not fit.
    """
    positions_m = settings.array.positions_m
    carrier_hz = settings.array.carrier_hz
    if positions_m is None or carrier_hz is None:
        raise SettingsError(f"{purpose} needs the array's geometry: set array.positions_m and array.carrier_hz")
    if len(positions_m) != channels:
        raise SettingsError(
            f"array.positions_m has {len(positions_m)} positions, and the samples have {channels} channels"
        )
    return np.asarray(np.array(positions_m) * carrier_hz / LIGHT_M_S)
