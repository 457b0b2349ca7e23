"""Positions as the tracker reads them: in the four parts that a radar measures, sorted by window and range."""

from typing import NamedTuple

import numpy as np

from radar_pipeline.core.rows import Rows
from radar_pipeline.core.sampletypes import Array

RANGE, AZIMUTH, ELEVATION, DOPPLER = range(4)


class Readings(NamedTuple):
    """There is one for each direction that a position might have come from.

    The parts are range in m, azimuth and elevation in rad, and radial velocity in m/s. One that is not measured is 0.
    """

    sample: Array
    row: Array  # of the positions
    values: Array  # (reading, part)
    noise: Array  # (reading, part): variances
    spread: Array  # (reading, part): the variance of the echo's own parts about its centroid
    bias: Array  # (reading, part): the variance of an error that does not average away
    power: Array
    is_misfit: Array
    is_ghost: Array
    is_ambiguous: Array

    def chosen(self, which: Array | slice) -> "Readings":
        return Readings(*(values[which] for values in self))


def readings_of(seen: Rows, has_doppler: bool, doppler_error_m_s: float) -> Readings:
    """Return the readings of any number of windows. A position that has no place gives none."""
    nothing = np.zeros(len(seen))
    to_si = np.array([1, np.pi / 180, np.pi / 180, float(has_doppler)])

    def parts(*columns: Array) -> Array:
        return np.asarray(np.nan_to_num(np.stack(columns, 1)) * to_si)

    doppler_std = np.hypot(np.nan_to_num(seen.radial_velocity_std_m_s, nan=1e3), doppler_error_m_s)
    values = parts(seen.range_m, seen.azimuth_deg, seen.elevation_deg, seen.radial_velocity_m_s)
    variance = parts(seen.range_std_m, seen.azimuth_std_deg, seen.elevation_std_deg, doppler_std) ** 2
    spread = parts(seen.depth_m, seen.azimuth_spread_deg, nothing, seen.velocity_spread_m_s) ** 2
    bias = parts(nothing, seen.azimuth_bias_deg, seen.elevation_bias_deg, nothing) ** 2
    noise = np.maximum(variance - bias, 1e-6 * variance)
    noise[:, RANGE] -= spread[:, RANGE]
    bias[:, RANGE] = noise[:, RANGE]  # a bin's range errs the same way for as long as a target stays in it

    row = np.arange(len(seen))
    if len(ambiguous := np.flatnonzero(seen.ambiguous)):
        extra = np.repeat(ambiguous, list(map(len, seen.other_azimuths_deg[ambiguous])))
        others = values[extra]
        others[:, AZIMUTH] = np.radians(np.concatenate(seen.other_azimuths_deg[ambiguous]))
        if len(elevations := np.concatenate(seen.other_elevations_deg[ambiguous])):
            others[:, ELEVATION] = np.radians(elevations)
        row, values = np.r_[row, extra], np.r_[values, others]
    order = np.lexsort((values[:, RANGE], seen.start_sample[row]))
    order = order[~np.isnan(seen.position_m[row[order], 0])]
    row = row[order]
    return Readings(
        sample=seen.start_sample[row],
        row=row,
        values=values[order],
        noise=noise[row],
        spread=spread[row],
        bias=bias[row],
        power=10 ** (seen.power_db[row] / 10),
        is_misfit=seen.misfit[row],
        is_ghost=seen.ghost[row] != "",
        is_ambiguous=seen.ambiguous[row],
    )


def metres_per_part(values: Array) -> Array:
    """Return what turns small differences from these values, shaped (..., part), into metres and metres a second."""
    scale = np.ones_like(values)
    scale[..., ELEVATION] = np.maximum(values[..., RANGE], 1e-3)
    scale[..., AZIMUTH] = scale[..., ELEVATION] * np.maximum(np.cos(values[..., ELEVATION]), 1e-3)
    return scale


def line_of_sight(values: Array) -> Array:
    """Return the unit vectors outwards, to the left and upwards, as the rows of (value, 3, 3)."""
    cos, sin = np.cos(values[..., AZIMUTH]), np.sin(values[..., AZIMUTH])
    level, rise = np.cos(values[..., ELEVATION]), np.sin(values[..., ELEVATION])
    rows = [level * cos, level * sin, rise, -sin, cos, 0 * cos, -rise * cos, -rise * sin, level]
    return np.array(rows).T.reshape(-1, 3, 3)
