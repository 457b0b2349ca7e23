"""Finds the tracks that follow the same object as a better one."""

import numpy as np

from radar_pipeline.core.pairs import pairs_within
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.tracking import constants
from radar_pipeline.tracking.bodies import outlines, widths
from radar_pipeline.tracking.filters import squared_distance


def duplicates(state: Array, covariance: Array, rank: Array, is_confirmed: Array, std_m: Array, size_m: float) -> Array:
    """Return which tracks lie within the body of one with a lower `rank`, and have its velocity."""
    is_duplicate = np.zeros(len(state), np.bool_)
    range_m = np.linalg.norm(state[:, :3], axis=1)
    order = range_m.argsort()
    own, other = pairs_within(range_m, constants.DUPLICATE * size_m + std_m, range_m[order])
    is_better = rank[order[other]] < rank[own]
    if is_better.any():
        own, other = own[is_better], order[other[is_better]]
        apart, doubt = state[own] - state[other], (covariance[own] + covariance[other])[:, 3:, 3:]
        lengths = outlines(*widths(state[other, 3:], np.einsum("nii->n", covariance[other, 3:, 3:])), size_m)
        outline = constants.DUPLICATE**2 * lengths + std_m[own, None, None] ** 2 * np.eye(3)
        deviations = np.where(is_confirmed[own], 1, constants.DOUBT)[:, None, None]
        pace = deviations**2 * doubt + constants.ONE_PACE_M_S**2 * np.eye(3)
        is_same = (squared_distance(apart[:, :3], outline) < 1) & (squared_distance(apart[:, 3:], pace) < 1)
        is_duplicate[own[is_same]] = True
    return is_duplicate
