"""Finds the tracks that follow the same object as a better one."""

import math

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.simd.compiler import Record, allocating_kernel
from radar_pipeline.tracking import bodies, constants, matrices
from radar_pipeline.tracking.readings import RANGE, length_of


@allocating_kernel
def end_duplicates(tracks: Array, size_m: float) -> None:
    """End those that have lain within the body of a better one, and had its velocity, for long enough."""
    ranges_m = np.zeros(len(tracks))
    for own in range(len(tracks)):
        ranges_m[own] = length_of(tracks[own].state[:], 0)
    for own in range(len(tracks)):
        track, is_duplicate = tracks[own], False
        reach_m = constants.DUPLICATE * size_m + math.sqrt(track.bias[RANGE])
        for other in range(len(tracks)):
            if abs(ranges_m[own] - ranges_m[other]) <= reach_m and _is_better(tracks[other], track, other < own):
                is_duplicate = is_duplicate or _keeps_beside(track, tracks[other], size_m)
        track.duplicate = track.duplicate + 1 if is_duplicate else 0
        track.has_ended = track.duplicate >= (constants.DUPLICATE_WINDOWS if track.id else 2)


@allocating_kernel
def _is_better(track: Record, other: Record, is_older: bool) -> bool:
    if (track.id > 0) != (other.id > 0):
        return bool(track.id > 0)
    if track.hits != other.hits:
        return bool(track.hits > other.hits)
    return bool(track.body.power > other.body.power or (track.body.power == other.body.power and is_older))


@allocating_kernel
def _keeps_beside(track: Record, other: Record, size_m: float) -> bool:
    side, width = bodies.heading(other.state[3], other.state[4], matrices.trace(other.covariance[:], 3, 3))
    outline, pace, apart = bodies.outline(side, width, constants.DUPLICATE * size_m), matrices.zeros(3, 3), np.zeros(6)
    doubt = matrices.block(matrices.combined(track.covariance[:], other.covariance[:], 1.0), 3, 3)
    matrices.add_to(pace, doubt, 1.0 if track.id else constants.DOUBT**2)
    for i in range(3):
        outline[i, i] += track.bias[RANGE]
        pace[i, i] += constants.ONE_PACE_M_S**2
    for i in range(6):
        apart[i] = track.state[i] - other.state[i]
    return matrices.squared_distance(apart, outline) < 1 and matrices.squared_distance(apart[3:], pace) < 1
