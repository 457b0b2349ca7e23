"""One scan as the tracker reads it. A point has four parts: x, y and z in metres, and its radial velocity."""

from typing import NamedTuple

import numpy as np

from radar_pipeline.core.sampletypes import Array

Z, DOPPLER = 2, 3


class Points(NamedTuple):
    values: Array  # (point, 4). A radial velocity that is not measured is NaN
    noise: Array  # (point, 4, 4)
    spread: Array  # (point, 4, 4): the covariance of the echo's own parts about the point
    bias: Array  # (point, 3, 3): the covariance of an error that does not average away
    power: Array
    has_height: Array
    is_misfit: Array
    is_ghost: Array  # it is likely to be no object, so it may only continue a confirmed track
    is_ambiguous: Array  # it is one of several readings of an echo, and so starts no track

    def chosen(self, rows: Array | slice) -> "Points":
        return Points(*(values[rows] for values in self))


class Sensor(NamedTuple):
    """This is what the tracker must know of the radar that made a scan."""

    place_m: Array
    blind_m_s: float  # the radial speed under which an echo is as good as still
    fold_m_s: float = np.inf  # the radial velocity at which the Doppler shift repeats
    fold_m: float = 0.0  # what one fold adds to the range, since a beat holds the Doppler shift too
    transmitters: int = 1  # that take turns. The phases show a fold unless it is a multiple of this

    def sight(self, places_m: Array) -> tuple[Array, Array]:
        """Return the range of each place, and the unit vector towards it."""
        offsets = places_m[..., :3] - self.place_m
        range_m = np.sqrt(np.vecdot(offsets, offsets)) + 1e-9
        return range_m, offsets / range_m[..., None]

    def fold_along(self, outwards: Array) -> Array:
        """Return what one Doppler fold adds to the four parts of a point on each of these lines of sight."""
        return np.asarray(np.c_[self.fold_m * outwards, np.full(len(outwards), self.fold_m_s)])

    def look_at(self, states: Array) -> tuple[Array, Array]:
        """Return the four parts that objects in these states have, and their Jacobians."""
        (range_m, outwards), velocity = self.sight(states), states[..., 3:]
        values, slopes = states[..., :4].copy(), np.zeros((*states.shape[:-1], 4, 6))
        values[..., DOPPLER] = np.vecdot(outwards, velocity)
        slopes[..., :3, :3], slopes[..., DOPPLER, 3:] = np.eye(3), outwards
        slopes[..., DOPPLER, :3] = (velocity - values[..., DOPPLER:] * outwards) / np.maximum(range_m, 1e-3)[..., None]
        return values, slopes
