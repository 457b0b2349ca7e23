"""Keeps tracks: gating, assignment, confirmation, coasting and deletion."""

import logging

import numpy as np
from scipy import special
from scipy.optimize import linear_sum_assignment

from radar_pipeline.beamforming.geometry import direction
from radar_pipeline.core.rows import Rows
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.settings.solver import TrackSettings
from radar_pipeline.tracking.filters import TrackingFilter, squared_distance
from radar_pipeline.tracking.models import RadarModel

log = logging.getLogger(__name__)

_GATE_RATE = 1e-5  # of a track's own measurement falling outside its gate
_TENTATIVE_MISSES = 2
_FORBIDDEN = 1e9
_TRACK = np.dtype(
    [("id", "i8"), ("hits", "i8"), ("seen_s", "f8"), ("seen_sample", "i8"), ("range_std_m", "f8"), ("misfit", "?")]
)


class Tracker:
    """A track gets its id when it is confirmed. Each is predicted from its own last update, so steps may be uneven."""

    def __init__(self, options: TrackSettings, has_elevation: bool, has_doppler: bool, last_id: int = 0) -> None:
        self.last_id = last_id
        self._options = options
        self._has_elevation = has_elevation
        self._has_doppler = has_doppler and options.use_doppler
        self._used = np.flatnonzero([True, True, has_elevation, self._has_doppler])
        self._model = RadarModel([("range", "azimuth", "elevation", "radial_velocity")[part] for part in self._used])
        # A bin's range errs the same way for many windows on end, which second differences would take for no noise.
        self._filter = TrackingFilter(
            self._model, np.empty((0, 6)), np.empty((0, 6, 6)), options.filter, process_noise=options.process_noise,
            manoeuvre_noise=options.manoeuvre_noise, planar=not has_elevation, least_noise_scale=1.0,
        )  # fmt: skip
        self._tracks = np.empty(0, _TRACK)

    def __len__(self) -> int:
        return int(np.count_nonzero(self._tracks["id"]))

    def step(self, seen: Rows, time_s: float, sample: int, window: int) -> dict[str, Array]:
        """Take one window's positions, which may be none, and return the confirmed tracks."""
        tracks = self._tracks
        options = self._options
        is_alive = np.where(
            tracks["id"] > 0,
            (time_s - tracks["seen_s"] <= options.coast_s) | (sample - tracks["seen_sample"] < 2 * window),
            sample - tracks["seen_sample"] < (_TENTATIVE_MISSES + 2) * window,
        )
        self._keep(is_alive)
        if not (is_placed := ~np.isnan(seen.position_m[:, 0])).all():
            seen = seen[is_placed]
        if len(seen):
            self._take(seen, time_s, sample)
        confirmed = np.flatnonzero(self._tracks["id"])
        confirmed = confirmed[np.argsort(self._tracks["id"][confirmed])]
        tracks = self._tracks[confirmed]
        state, covariance = self._filter.predict(np.maximum(time_s - tracks["seen_s"], 0), confirmed).combined()
        # A bin's range error does not average away, as the filter assumes, while the target stays in that bin.
        along = state[:, :3] * (tracks["range_std_m"] / np.maximum(np.linalg.norm(state[:, :3], axis=1), 1e-9))[:, None]
        covariance[:, :3, :3] += along[:, :, None] * along[:, None, :]
        return {
            "track_id": tracks["id"],
            "position_m": state[:, :3],
            "velocity_m_s": state[:, 3:],
            "covariance": covariance,
            "coasting": tracks["seen_sample"] != sample,
            "misfit": tracks["misfit"],
            "noise_scale": self._filter.noise_scale[confirmed],
            "fading": self._filter.fading[confirmed],
            "manoeuvre_probability": self._filter.manoeuvre_probability[confirmed],
        }

    def _keep(self, which: Array) -> None:
        if not which.all():
            self._tracks = self._tracks[which]
            self._filter.keep(which)

    def _measurements(self, seen: Rows) -> tuple[Array, Array, Array]:
        """z and its variances for every direction that a row might have come from, and the row that each belongs to."""
        z = np.c_[seen.range_m, np.radians(seen.azimuth_deg), np.radians(seen.elevation_deg), seen.radial_velocity_m_s]
        doppler_std = np.hypot(np.nan_to_num(seen.radial_velocity_std_m_s, nan=1e3), self._options.doppler_error_m_s)
        std = np.c_[seen.range_std_m, np.radians(seen.azimuth_std_deg), np.radians(seen.elevation_std_deg), doppler_std]
        extra = np.repeat(np.arange(len(z)), list(map(len, seen.other_azimuths_deg)))
        others = z[extra]
        others[:, 1] = np.radians([angle for angles in seen.other_azimuths_deg for angle in angles])
        if self._has_elevation:
            others[:, 2] = np.radians([angle for angles in seen.other_elevations_deg for angle in angles])
        rows = np.r_[np.arange(len(z)), extra]
        return np.r_[z, others][:, self._used], std[rows][:, self._used] ** 2, rows

    def _take(self, seen: Rows, time_s: float, sample: int) -> None:
        tracks = self._tracks
        (z, variances, rows) = self._measurements(seen)
        dt_s = np.maximum(time_s - tracks["seen_s"], 0)
        noise = variances[:, :, None] * np.eye(len(self._used))
        cost, choice = self._costs(dt_s, z, noise, rows, len(seen))
        is_free = np.ones(len(seen), np.bool_)
        matched = []
        readings = []
        for group in (np.flatnonzero(tracks["id"]), np.flatnonzero(tracks["id"] == 0)):  # confirmed tracks choose first
            free = np.flatnonzero(is_free)
            track, row = linear_sum_assignment(cost[np.ix_(group, free)])
            is_gated = cost[group[track], free[row]] < _FORBIDDEN
            track = group[track[is_gated]]
            row = free[row[is_gated]]
            is_free[row] = False
            matched.append(track)
            readings.append(choice[track, row])
        track = np.concatenate(matched)
        reading = np.concatenate(readings)
        if len(track):
            self._filter.update(dt_s[track], z[reading], noise[reading], track)
            tracks["hits"][track] += 1
            tracks["range_std_m"][track] = seen.range_std_m[rows[reading]]
            tracks["misfit"][track] = seen.misfit[rows[reading]]
            tracks["seen_s"][track] = time_s
            tracks["seen_sample"][track] = sample
        if (is_free & seen.ambiguous).any():
            log.warning("An ambiguous bearing starts no track. Narrow solver.azimuth_range_deg to settle it.")
        self._start(seen[is_free & ~seen.ambiguous], time_s, sample)
        ready = np.flatnonzero((self._tracks["id"] == 0) & (self._tracks["hits"] >= self._options.confirm_hits))
        self._tracks["id"][ready] = self.last_id + 1 + np.arange(len(ready))
        self.last_id += len(ready)

    def _costs(self, dt_s: Array, z: Array, noise: Array, rows: Array, count: int) -> tuple[Array, Array]:
        """Return the negative log likelihood of each row's best reading, and which that is, both shaped (track, row).

        A reading passes the gate if any of the track's models admits it.
        """
        cost = np.full((len(dt_s), count), _FORBIDDEN)
        choice = np.zeros((len(dt_s), count), np.int64)
        _, states, carried, added = self._filter.predict(dt_s)
        expected, h = self._model.predict(states)
        spread = h @ (carried + added) @ h.swapaxes(2, 3)
        scale = self._filter.noise_scale
        limit = special.chdtri(z.shape[1], _GATE_RATE)
        range_variance = spread[:, :, 0, 0].max(1)[:, None] + scale[:, None] * noise[:, 0, 0]
        off_m = np.abs(z[:, 0] - expected[:, :, :1]).min(1)
        track, reading = np.nonzero(off_m**2 < limit * range_variance)  # range alone rules out most pairs cheaply
        s = spread[track] + (scale[track, None, None] * noise[reading])[:, None]
        distance = squared_distance(self._model.difference(z[reading, None], expected[track]), s)
        score = np.where(distance < limit, distance + np.linalg.slogdet(s)[1], _FORBIDDEN).min(1)
        order = np.argsort(-score)  # where a row has several readings, the best is written last
        cost[track[order], rows[reading[order]]] = score[order]
        choice[track[order], rows[reading[order]]] = reading[order]
        return cost, choice

    def _start(self, seen: Rows, time_s: float, sample: int) -> None:
        if len(seen) > (room := self._options.max_tracks - len(self._tracks)):
            log.warning("There are track.max_tracks tracks, so some positions start none.")
            seen = seen[np.argsort(-seen.snr_db)[:room]]
        if not len(seen):
            return
        unit = direction(np.radians(seen.azimuth_deg), np.radians(np.nan_to_num(seen.elevation_deg)))
        state = np.c_[seen.position_m, np.zeros_like(unit)]
        covariance = np.zeros((len(seen), 6, 6))
        unknown = self._options.speed_std_m_s**2
        covariance[:, :3, :3] = seen.position_covariance_m2
        covariance[:, 3:, 3:] = unknown * np.diag([1, 1, self._has_elevation])
        if self._has_doppler:
            along = self._measurements(seen)[1][:, -1]
            state[:, 3:] = seen.radial_velocity_m_s[:, None] * unit
            covariance[:, 3:, 3:] += (along - unknown)[:, None, None] * unit[:, :, None] * unit[:, None, :]
        self._filter.add(state, covariance)
        self._tracks = np.r_[
            self._tracks,
            np.array([(0, 1, time_s, sample, *row) for row in zip(seen.range_std_m, seen.misfit, strict=True)], _TRACK),
        ]
