"""Sums up the readings of each group, which is a track or the start of one, as one measurement.

Offsets are in the line of sight's frame: metres outwards, to the left and upwards, and metres a second receding.
"""

import math

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.simd.compiler import Record, allocating_kernel
from radar_pipeline.tracking import constants
from radar_pipeline.tracking.readings import AZIMUTH, DOPPLER, metres_per_part, wrapped
from radar_pipeline.tracking.tracks import TrackRules

# A reading, as seen from a group that it may belong to.
PAIR = np.dtype(
    [
        ("group", "i8"),
        ("reading", "i8"),
        ("offset", "f8", 4),
        ("noise", "f8", 4),
        ("spread", "f8", 4),
        ("weight", "f8"),
        ("misfit", "f8"),
        ("cost", "f8"),  # infinite outside the track's gate
        ("is_along_beam", "?"),  # whether it would be likely at the track's range
        ("is_member", "?"),
    ],
    align=True,
)

CENTROID = np.dtype(
    [
        ("members", "i8"),
        ("strongest", "i8"),  # the reading with the most weight
        ("offset", "f8", 4),
        ("noise", "f8", 4),  # what the readings' noise gives it
        ("blur", "f8", 4),  # the same for their own spread
        ("concentration", "f8"),  # 1 over the effective number of members
        ("scatter", "f8", (4, 4)),  # of the echo about the centroid, less the noise
        ("power", "f8"),
        ("ghost_share", "f8"),
    ]
)


@allocating_kernel
def measure_pair(pair: Record, reading: Record, centre: Array, rules: TrackRules) -> None:
    """Give it the reading's offset from a centre, in the nearest fold, and its noise and spread in the same units."""
    scale = metres_per_part(centre)
    folds = np.rint((reading.values[DOPPLER] - centre[DOPPLER]) * rules.is_measured[DOPPLER] / rules.fold[DOPPLER])
    for part in range(4):
        apart = (reading.values[part] - centre[part]) * rules.is_measured[part]
        pair.offset[part] = ((wrapped(apart) if part == AZIMUTH else apart) - rules.fold[part] * folds) * scale[part]
        pair.noise[part] = reading.noise[part] * scale[part] ** 2
        pair.spread[part] = reading.spread[part] * scale[part] ** 2


@allocating_kernel
def centroids_of(pairs: Array, seen: Array, groups: int) -> Array:
    """Return one for each group, from the pairs that are members. A group may have none."""
    centroids, totals, heaviest = np.zeros(groups, CENTROID), np.zeros(groups), np.zeros(groups)
    for pair in pairs:
        if pair.is_member:
            centroid = centroids[pair.group]
            if not centroid.members or pair.weight > heaviest[pair.group]:
                centroid.strongest, heaviest[pair.group] = pair.reading, pair.weight
            centroid.members += 1
            totals[pair.group] += pair.weight
    for pair in pairs:
        if pair.is_member:
            centroid, share = centroids[pair.group], pair.weight / totals[pair.group]
            centroid.concentration += share**2
            centroid.power += seen[pair.reading].power
            centroid.ghost_share += share * seen[pair.reading].is_ghost
            for part in range(4):
                centroid.offset[part] += share * pair.offset[part]
                centroid.noise[part] += share**2 * pair.noise[part]
                centroid.blur[part] += share**2 * pair.spread[part]
    for pair in pairs:
        if pair.is_member:
            centroid, share = centroids[pair.group], pair.weight / totals[pair.group]
            for i in range(4):
                centroid.scatter[i, i] += share * (pair.spread[i] - (1 - share) * pair.noise[i])
                for j in range(4):
                    apart = (pair.offset[i] - centroid.offset[i]) * (pair.offset[j] - centroid.offset[j])
                    centroid.scatter[i, j] += share * apart
    return centroids


@allocating_kernel
def values_of(centroid: Record, centre: Array) -> Array:
    """Return its parts as a reading has them."""
    values, scale = np.zeros(4), metres_per_part(centre)
    for part in range(4):
        values[part] = centre[part] + centroid.offset[part] / scale[part]
    return values


@allocating_kernel
def beyond_doubt(apart: float, variance: float) -> float:
    """Return what is left of a distance once what noise may have added is taken off."""
    return max(abs(apart) - constants.DOUBT * math.sqrt(variance), 0.0)
