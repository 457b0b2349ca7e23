"""Positions as the tracker's points, with what the solver knows of their errors."""

import numpy as np

from radar_pipeline.beamforming.geometry import direction, direction_slopes
from radar_pipeline.core.rows import Rows
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.settings import Settings
from radar_pipeline.tracking.points import DOPPLER, Points
from radar_pipeline.tracking.site import on_site


def points_of(seen: Rows, settings: Settings, has_doppler: bool) -> tuple[Points, Array]:
    """Return a point for each direction that a position might have come from, and the `start_sample` of each.

    A position that has no place, or one where no object can be, gives none.
    """
    row, azimuth, elevation = _readings(seen)
    seen, has_height, nothing = seen[row], ~np.isnan(elevation), np.zeros(len(row))
    elevation, rotation = np.nan_to_num(elevation), settings.mount.rotation
    # The columns are what a metre of range, a degree of each angle and a metre a second add to the four parts.
    axes, metres_per_degree = np.zeros((len(row), 4, 4)), np.radians(seen.range_m)[:, None]
    sideways, upwards = (metres_per_degree * slope for slope in direction_slopes(azimuth, elevation))
    axes[:, :3, :3], axes[:, DOPPLER, DOPPLER] = (
        rotation @ np.stack([direction(azimuth, elevation), sideways, upwards], 2),
        1,
    )

    def variances(*deviations: Array) -> Array:
        return np.asarray(np.nan_to_num(np.stack(deviations, 1)) ** 2)

    def covariances(variances: Array) -> Array:
        return np.asarray(axes * variances[:, None] @ axes.mT)

    doppler_std = np.hypot(np.nan_to_num(seen.radial_velocity_std_m_s, nan=1e3), settings.track.doppler_error_m_s)
    whole = variances(seen.range_std_m, seen.azimuth_std_deg, seen.elevation_std_deg, doppler_std)
    spread = variances(seen.depth_m, seen.azimuth_spread_deg, nothing, seen.velocity_spread_m_s * has_doppler)
    bias = variances(nothing, seen.azimuth_bias_deg, seen.elevation_bias_deg, nothing)
    noise = np.maximum(whole - bias, 1e-6 * whole)
    noise[:, 0] -= spread[:, 0]
    bias[:, 0] = noise[:, 0]  # a bin's range errs the same way for as long as a target stays in it
    places_m = settings.mount.position_m + np.where(seen.range_m >= 0, seen.range_m, np.nan)[:, None] * axes[:, :3, 0]
    points = Points(
        values=np.c_[places_m, seen.radial_velocity_m_s if has_doppler else nothing + np.nan],
        noise=covariances(noise) + 1e-12 * np.eye(4),
        spread=covariances(spread),
        bias=covariances(bias)[:, :3, :3],
        power=10 ** (seen.power_db / 10),
        has_height=has_height,
        is_misfit=seen.misfit,
        is_ghost=seen.ghost != "",
        is_ambiguous=seen.ambiguous,
    )
    points, is_kept = on_site(points, settings)
    return points, seen.start_sample[is_kept]


def _readings(seen: Rows) -> tuple[Array, Array, Array]:
    """Return the row of each direction, in order, with its azimuth and elevation in radians."""
    row, azimuth_deg, elevation_deg = np.arange(len(seen)), seen.azimuth_deg, seen.elevation_deg
    if len(ambiguous := np.flatnonzero(seen.ambiguous)):
        extra = np.repeat(ambiguous, list(map(len, seen.other_azimuths_deg[ambiguous])))
        elevations = np.concatenate(seen.other_elevations_deg[ambiguous])
        row, azimuth_deg = np.r_[row, extra], np.r_[azimuth_deg, np.concatenate(seen.other_azimuths_deg[ambiguous])]
        elevation_deg = np.r_[elevation_deg, elevations if len(elevations) else elevation_deg[extra]]
    order = np.argsort(row, kind="stable")
    return row[order], np.radians(azimuth_deg[order]), np.radians(elevation_deg[order])
