"""What a tracking filter measures. A state is (..., 6): position in metres, then velocity."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import numpy.typing as npt

from radar_pipeline.core.angles import wrap
from radar_pipeline.core.errors import InputError
from radar_pipeline.core.sampletypes import Array

_PARTS = ("range", "azimuth", "elevation", "radial_velocity")


class MeasurementModel(Protocol):
    """A measurement model says which m values a sensor would measure for a target's state.

    `TrackingFilter` takes any object with these two methods. A state is (..., 6): x, y and z in metres, then the
    velocity in metres a second.
    """

    def predict(self, state: Array) -> tuple[Array, Array]:
        """Return h(x), shaped (..., m), and its Jacobian, shaped (..., m, 6), for states shaped (..., 6)."""

    def difference(self, a: Array, b: Array) -> Array:
        """Return a - b for measurements shaped (..., m), with any angles wrapped."""


class RadarModel:
    """This model measures any of range (m), azimuth and elevation (rad) and radial velocity (m/s, positive receding).

    Angles alone make a bearing-only model.

    Args:
        parts: Any of "range", "azimuth", "elevation" and "radial_velocity", in the order in which they are measured.
        sites: Where the radars stand, in metres, shaped (3,) or (site, 3). The parts repeat for each site in turn.

    Raises:
        InputError: `parts` is empty, or has an unknown name.
    """

    def __init__(self, parts: Sequence[str] = _PARTS, sites: npt.ArrayLike = (0.0, 0.0, 0.0)) -> None:
        if not parts or not set(parts) <= set(_PARTS):
            raise InputError(f"the parts must be among {', '.join(_PARTS)}")
        self._rows = np.array([_PARTS.index(part) for part in parts])
        self._sites = np.reshape(sites, (-1, 3))
        self._is_angle = np.tile(np.isin(self._rows, (1, 2)), len(self._sites))

    def predict(self, state: Array) -> tuple[Array, Array]:
        """Return the measurements, shaped (..., m), and their Jacobian, shaped (..., m, 6), for states (..., 6).

        m is the number of sites times the number of parts.
        """
        p, v = state[..., None, :3] - self._sites, state[..., None, 3:]
        x, y, z = p[..., 0], p[..., 1], p[..., 2]
        flat = np.maximum(np.hypot(x, y), 1e-6)
        values, slopes = np.empty((*x.shape, 4)), np.zeros((*x.shape, 4, 6))
        values[..., 0] = distance = np.hypot(flat, z)
        slopes[..., 0, :3] = slopes[..., 3, 3:] = unit = p / distance[..., None]
        values[..., 1], values[..., 2], values[..., 3] = np.arctan2(y, x), np.arctan2(z, flat), np.vecdot(unit, v)
        slopes[..., 1, 0], slopes[..., 1, 1] = -y / flat**2, x / flat**2
        slopes[..., 2, :2] = unit[..., :2] * (-unit[..., 2] / flat)[..., None]
        slopes[..., 2, 2] = flat / distance**2
        slopes[..., 3, :3] = (v - values[..., 3:] * unit) / distance[..., None]
        shape = (*state.shape[:-1], len(self._is_angle))
        return values.take(self._rows, -1).reshape(shape), slopes.take(self._rows, -2).reshape(*shape, 6)

    def difference(self, a: Array, b: Array) -> Array:
        """Return a - b for measurements shaped (..., m), with the angles wrapped to (-pi, pi]."""
        return np.where(self._is_angle, wrap(a - b), a - b)


class TimeDifferenceModel:
    """This model measures time differences of arrival, multiplied by the speed of light to give metres.

    Args:
        stations_m: The stations' positions, shaped (station, 3).
        pairs: Each pair (i, j) measures the range to station i less that to station j. The default pairs each station
            with the first.

    Raises:
        InputError: The stations are wrongly shaped, or a pair names one past the last.
    """

    def __init__(self, stations_m: npt.ArrayLike, pairs: Sequence[tuple[int, int]] | None = None) -> None:
        self._stations = np.asarray(stations_m, np.float64)
        count = len(self._stations)
        plus, minus = np.transpose(pairs or [(i, 0) for i in range(1, max(count, 2))])
        if self._stations.shape != (count, 3) or max(*plus, *minus) >= count:
            raise InputError("the stations must be shaped (station, 3), and the pairs must name two of them")
        self._pairing = np.eye(count)[plus] - np.eye(count)[minus]

    def covariance(self, range_std_m: float) -> Array:
        """Return the covariance of the differences in m^2, shaped (pair, pair).

        Each station's range has an independent error of `range_std_m`, so pairs that share a station are correlated.
        """
        return np.asarray(range_std_m**2 * self._pairing @ self._pairing.T)

    def predict(self, state: Array) -> tuple[Array, Array]:
        """Return the differences in metres, (..., pair), and their Jacobian, (..., pair, 6), for states (..., 6)."""
        offsets = state[..., None, :3] - self._stations
        ranges = np.maximum(np.linalg.norm(offsets, axis=-1), 1e-9)
        slopes = self._pairing @ (offsets / ranges[..., None])
        return ranges @ self._pairing.T, np.concatenate([slopes, np.zeros_like(slopes)], -1)

    def difference(self, a: Array, b: Array) -> Array:
        """Return a - b in metres, for measurements shaped (..., pair)."""
        return np.asarray(a - b)
