"""Positions as the tracker reads them: in the four parts that a radar measures, sorted by window and range."""

import math

import numpy as np

from radar_pipeline.core.rows import Rows
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.simd.compiler import allocating_kernel
from radar_pipeline.tracking.matrices import dot, zeros

RANGE, AZIMUTH, ELEVATION, DOPPLER = range(4)

# There is one for each direction that a position might have come from. The parts are range in m, azimuth and elevation
# in rad, and radial velocity in m/s. One that is not measured is 0.
READING = np.dtype(
    [
        ("sample", "i8"),
        ("position", "i8"),  # its number among those of the window
        ("values", "f8", 4),
        ("noise", "f8", 4),  # variances
        ("spread", "f8", 4),  # the variance of the echo's own parts about its centroid
        ("bias", "f8", 4),  # the variance of an error that does not average away
        ("power", "f8"),
        ("is_misfit", "?"),
        ("is_ghost", "?"),
        ("is_ambiguous", "?"),
    ],
    align=True,
)


def readings_of(seen: Rows, has_doppler: bool, doppler_error_m_s: float) -> Array:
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
    readings = np.zeros(len(row), READING)
    readings["sample"], readings["values"] = seen.start_sample[row], values[order]
    readings["position"] = row - seen.start_sample.searchsorted(readings["sample"])
    readings["noise"], readings["spread"], readings["bias"] = noise[row], spread[row], bias[row]
    readings["power"], readings["is_misfit"] = 10 ** (seen.power_db[row] / 10), seen.misfit[row]
    readings["is_ghost"], readings["is_ambiguous"] = seen.ghost[row] != "", seen.ambiguous[row]
    return readings


@allocating_kernel
def within(seen: Array, range_m: float, reach_m: float) -> tuple[int, int]:
    """Return the first of one window's readings that lies within reach of a range, and the one after the last."""
    first, stop = 0, len(seen)
    while first < stop:
        middle = (first + stop) // 2
        first, stop = (middle + 1, stop) if seen[middle].values[RANGE] < range_m - reach_m else (first, middle)
    while stop < len(seen) and seen[stop].values[RANGE] <= range_m + reach_m:
        stop += 1
    return first, stop


@allocating_kernel
def wrapped(angle_rad: float) -> float:
    return float(angle_rad - 2 * math.pi * np.rint(angle_rad / (2 * math.pi)))


@allocating_kernel
def length_of(values: Array, first: int) -> float:
    """Of the vector of three values that begins at `first`."""
    return math.sqrt(values[first] ** 2 + values[first + 1] ** 2 + values[first + 2] ** 2)


@allocating_kernel
def metres_per_part(values: Array) -> tuple[float, float, float, float]:
    """Return what turns small differences from these values into metres and metres a second."""
    range_m = max(values[RANGE], 1e-3)
    return 1.0, range_m * max(math.cos(values[ELEVATION]), 1e-3), range_m, 1.0


@allocating_kernel
def line_of_sight(values: Array) -> Array:
    """Return the unit vectors outwards, to the left and upwards, as rows."""
    cos, sin = math.cos(values[AZIMUTH]), math.sin(values[AZIMUTH])
    level, rise, axes = math.cos(values[ELEVATION]), math.sin(values[ELEVATION]), zeros(3, 3)
    for at, value in enumerate((level * cos, level * sin, rise, -sin, cos, 0.0, -rise * cos, -rise * sin, level)):
        axes[at // 3, at % 3] = value
    return axes


@allocating_kernel
def look_at(state: Array) -> tuple[Array, Array]:
    """Return the four parts that a target in this state has, and their Jacobian. It is `RadarModel`, for kernels."""
    values, slopes, flat_m = np.zeros(4), zeros(4, 6), max(math.hypot(state[0], state[1]), 1e-6)
    values[RANGE] = range_m = math.hypot(flat_m, state[2])
    values[AZIMUTH], values[ELEVATION] = math.atan2(state[1], state[0]), math.atan2(state[2], flat_m)
    axes = line_of_sight(values)
    values[DOPPLER] = dot(axes[0], state[3:])
    for i in range(3):
        slopes[RANGE, i] = slopes[DOPPLER, 3 + i] = axes[0, i]
        slopes[AZIMUTH, i], slopes[ELEVATION, i] = axes[1, i] / flat_m, axes[2, i] / range_m
        slopes[DOPPLER, i] = (state[3 + i] - values[DOPPLER] * axes[0, i]) / range_m
    return values, slopes
