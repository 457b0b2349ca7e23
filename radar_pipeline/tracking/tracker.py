"""Keeps one track for each object: starts, updates, confirms, merges and ends them. docs/objects.md has the method."""

import logging
from typing import NamedTuple

import numpy as np

from radar_pipeline.core.pairs import pairs_within
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.settings.solver import TrackSettings
from radar_pipeline.tracking import bodies, constants
from radar_pipeline.tracking.duplicates import duplicates
from radar_pipeline.tracking.filters import TrackingFilter
from radar_pipeline.tracking.gathering import Centroids, Expectations, Gatherer, centroids_of
from radar_pipeline.tracking.identities import UNSEEN, Identities
from radar_pipeline.tracking.models import RadarModel
from radar_pipeline.tracking.readings import DOPPLER, RANGE, Readings, line_of_sight, metres_per_part
from radar_pipeline.tracking.unfolding import FOLDING, refold

log = logging.getLogger(__name__)

_PARTS = ("range", "azimuth", "elevation", "radial_velocity")
_EYE = np.eye(4)
_TRACK = np.dtype(
    [
        ("id", "i8"),  # 0 until it is confirmed
        ("hits", "i8"),  # less those that were ghosts
        ("born_s", "f8"),
        ("seen_s", "f8"),
        ("seen_sample", "i8"),
        ("bias", "f8", 4),  # of its last reading
        ("misfit", "?"),
        ("contradicted", "f8"),  # how often the phases have shown another fold than the range has
        ("duplicate", "i8"),  # windows for which it has kept beside an older track
        ("absent", "i8"),  # windows in a row in which nothing at all lay at its range
        ("body", bodies.BODY),
        ("folding", FOLDING),
    ]
)


class Sensor(NamedTuple):
    """This is what the tracker must know of the radar."""

    has_elevation: bool
    has_doppler: bool
    fold_m_s: float  # the radial velocity at which the Doppler shift repeats
    fold_m: float  # what one fold adds to the range, since a beat holds the Doppler shift too
    transmitters: int  # that take turns. The phases show a fold unless it is a multiple of this


class Tracker:
    """A track gets its id when it is confirmed. Each is predicted from its own last update, so steps may be uneven."""

    def __init__(self, options: TrackSettings, radar: Sensor, last_id: int = 0) -> None:
        is_telling = radar.fold_m_s > constants.LEAST_FOLD * options.doppler_error_m_s
        self.has_doppler = radar.has_doppler and options.use_doppler and is_telling
        self.identities = Identities(last_id, options.memory_s, options.max_tracks)
        self._options, self._radar = options, radar
        self._is_measured = np.array([True, True, radar.has_elevation, self.has_doppler])
        self._fold = np.array([radar.fold_m, 0, 0, radar.fold_m_s])
        self._gatherer = Gatherer(options.object_size_m, self._is_measured, self._fold)
        self._model = RadarModel(_PARTS)
        measured = RadarModel([part for part, used in zip(_PARTS, self._is_measured, strict=True) if used])
        # A large object's centroid is too noisy to show a turn in time, so its filter must be ready for one.
        steady = options.process_noise * max(options.object_size_m / constants.ONE_CENTRE_M, 1) ** 2
        # A bin's range errs the same way for many windows on end, which second differences would take for no noise.
        self._filter = TrackingFilter(
            measured, np.empty((0, 6)), np.empty((0, 6, 6)), options.filter, process_noise=steady,
            manoeuvre_noise=max(options.manoeuvre_noise, steady), planar=not radar.has_elevation,
            least_noise_scale=1.0,
        )  # fmt: skip
        self._tracks = np.empty(0, _TRACK)
        self._time_s, self._sample, self._blind_m_s = 0.0, 0, 0.0

    def __len__(self) -> int:
        return int(np.count_nonzero(self._tracks["id"]))

    def step(self, seen: Readings, time_s: float, sample: int, window: int) -> dict[str, Array]:
        """Take one window's readings, which may be none, and return the confirmed tracks."""
        self._time_s, self._sample = time_s, sample
        self._blind_m_s = 1.5 * self._radar.fold_m_s / max(window, 1)  # what the removal of DC takes with it
        self._end_old_tracks(window)
        self._tracks["absent"] += 1
        if len(seen.row):
            is_free = self._update(seen) if len(self._tracks) else np.ones(len(seen.row), np.bool_)
            if (is_free & seen.is_ambiguous).any():
                log.warning("An ambiguous bearing starts no track. Narrow solver.azimuth_range_deg to settle it.")
            if (is_free := is_free & ~seen.is_ambiguous).any():
                self._start(seen.chosen(is_free))
        state, covariance = self._filter.predict(self._unseen_s()).combined()
        is_kept = self._merge(state, covariance)
        self._confirm(state, is_kept)
        rows = self._report(np.flatnonzero(is_kept & (self._tracks["id"] > 0)), state, covariance)
        self._keep(is_kept)
        return rows

    def _unseen_s(self) -> Array:
        return np.asarray(np.maximum(self._time_s - self._tracks["seen_s"], 0))

    def _keep(self, which: Array) -> None:
        if not which.all():
            self._tracks = self._tracks[which]
            self._filter.keep(which)

    def _end_old_tracks(self, window: int) -> None:
        is_confirmed, samples = self._tracks["id"] > 0, self._sample - self._tracks["seen_sample"]
        coast_s = np.minimum(self._options.coast_s, constants.COAST * (self._tracks["seen_s"] - self._tracks["born_s"]))
        is_alive = np.where(
            is_confirmed,
            (self._unseen_s() <= coast_s) | (samples < 2 * window),
            samples < (constants.TENTATIVE_MISSES + 2) * window,
        )
        if (has_ended := is_confirmed & ~is_alive).any():
            self.identities.remember(self._unseen(has_ended))
        self._keep(is_alive)

    def _unseen(self, which: Array) -> Array:
        """Return these tracks as they were last seen."""
        tracks, state, covariance = self._tracks[which], self._filter.state[which], self._filter.covariance[which]
        unseen = np.zeros(len(tracks), UNSEEN)
        unseen["id"], unseen["seen_s"], unseen["state"] = tracks["id"], tracks["seen_s"], state
        error_m = np.sqrt(np.einsum("nii->n", covariance[:, :3, :3]) + tracks["bias"][:, RANGE])
        unseen["radius_m"] = self._options.object_size_m + constants.DOUBT * error_m
        unseen["is_crossing"] = np.abs(self._model.predict(state)[0][:, DOPPLER]) < 2 * self._blind_m_s
        unseen["may_stop"] = np.linalg.norm(state[:, 3:], axis=1) < constants.FASTEST_WALK_M_S
        return unseen

    def _expect(self) -> tuple[Expectations, Array]:
        """Return what each track expects, and the variance that its own error gives each part."""
        tracks, size_m, dt_s = self._tracks, self._options.object_size_m, self._unseen_s()
        prediction = self._filter.predict(dt_s)
        state, covariance = prediction.combined()
        values, slopes = self._model.predict(state)
        slopes *= (metres_per_part(values) * self._is_measured)[..., None]
        own, widest = (
            slopes @ each @ slopes.swapaxes(1, 2) for each in (covariance, covariance + prediction.added[:, -1])
        )
        velocity = (line_of_sight(values) @ state[:, 3:, None])[..., 0]
        side, width = bodies.widths(velocity, np.einsum("nii->n", covariance[:, 3:, 3:]))
        lengths = bodies.outlines(side, width, size_m)
        limit = self._gatherer.limit
        jitter = np.maximum(tracks["body"]["jitter"], 0)[..., None] * _EYE
        widest += jitter
        widest[:, :3, :3] += constants.REACH**2 / limit * lengths
        widest[:, DOPPLER, DOPPLER] += constants.swing_m_s(np.linalg.norm(velocity, axis=1), size_m) ** 2 / limit
        likely = own + tracks["body"]["extent"] + jitter
        likely[:, :3, :3] += constants.CORE**2 * lengths

        # While the fold is in doubt, so is the filter's range. The last one measured is then the better guide.
        folding = tracks["folding"]
        is_young = folding["is_open"] & (tracks["id"] == 0)
        values[is_young, RANGE] = (folding["range_m"] + folding["velocity_m_s"] * dt_s)[is_young]
        slack_m = is_young * constants.DOUBT * self._options.speed_std_m_s * dt_s
        expected = Expectations(
            values, likely, widest, side, width, self._filter.noise_scale, slack_m, tracks["id"] > 0
        )
        return expected, np.einsum("nii->ni", own)

    def _update(self, seen: Readings) -> Array:
        """Correct each track with the centroid of its readings, and return which readings belong to none."""
        expected, own_noise = self._expect()
        at_its_range = pairs_within(expected.values[:, RANGE], 2 * np.sqrt(expected.widest[:, 0, 0]), seen.values[:, 0])
        self._tracks["absent"][at_its_range[0]] = 0
        members = self._gatherer.gather(expected, seen)
        if not len(members.group):
            return np.ones(len(seen.row), np.bool_)
        centroids = centroids_of(members, seen)
        which, dt_s = centroids.group, self._unseen_s()[centroids.group]
        tracks = self._tracks[which]
        scale = metres_per_part(expected.values[which])
        values = expected.values[which] + centroids.offset / scale
        noise = bodies.learn(tracks["body"], centroids, own_noise[which], self._options.object_size_m)
        self._note_hits(tracks, centroids, seen)
        if self._radar.transmitters > 1 and self.has_doppler:
            self._compare_folds(tracks, values[:, DOPPLER] - seen.values[centroids.strongest, DOPPLER])
        folds = np.zeros(len(which))
        if len(young := np.flatnonzero(tracks["folding"]["is_open"])):
            folding, most_m_s = tracks["folding"][young], (constants.DOUBT + 1) * self._options.speed_std_m_s
            std_m = np.sqrt(tracks["bias"][young, RANGE] + (constants.FOLD_JITTER * self._options.object_size_m) ** 2)
            about = std_m, dt_s[young], tracks["id"][young] > 0, self._radar.fold_m_s, most_m_s
            folds[young] = refold(folding, values[young], *about)
            tracks["folding"][young] = folding
        self._tracks[which] = tracks
        used = self._is_measured
        self._filter.update(dt_s, values[:, used], (noise / scale**2)[:, used, None] * np.eye(used.sum()), which)
        if (is_refolded := folds != 0).any():  # the filter has learned from a wrong velocity, so it starts again
            values += folds[:, None] * self._fold
            tracks["folding"]["range_m"] = values[:, RANGE]
            self._keep(~np.isin(np.arange(len(self._tracks)), which[is_refolded]))
            for name in ("jitter", "lag", "updates"):
                tracks["body"][name] = 0
            self._add(tracks[is_refolded], values[is_refolded], noise[is_refolded])
        rows = seen.row - seen.row.min()
        return np.asarray(np.bincount(rows[members.reading], minlength=rows.max() + 1)[rows] == 0)

    def _note_hits(self, tracks: Array, centroids: Centroids, seen: Readings) -> None:
        strongest = centroids.strongest
        hits = tracks["hits"] + np.where(centroids.is_ghost, -1, 1)
        tracks["hits"] = np.maximum(hits, -4 * self._options.confirm_hits)
        tracks["seen_s"], tracks["seen_sample"], tracks["absent"] = self._time_s, self._sample, 0
        tracks["bias"], tracks["misfit"] = seen.bias[strongest], seen.is_misfit[strongest]

    def _compare_folds(self, tracks: Array, apart_m_s: Array) -> None:
        """With two transmitters, an inverted one looks just like a fold. Only the change of range can tell."""
        is_other = np.rint(apart_m_s / self._radar.fold_m_s) % self._radar.transmitters != 0
        tracks["contradicted"] += constants.LAG_RATE * (is_other - tracks["contradicted"])
        if (is_contradicted := tracks["contradicted"] > 0.75).any():
            tracks["misfit"] |= is_contradicted
            log.warning(
                "A track's change of range contradicts the Doppler fold that its phases show. "
                "Check fmcw.inverted_transmitters, and calibrate."
            )

    def _start(self, seen: Readings) -> None:
        centroids = centroids_of(self._gatherer.cluster(seen), seen)
        if len(centroids.group) > (room := self._options.max_tracks - len(self._tracks)):
            log.warning("There are track.max_tracks tracks, so some positions start none.")
            kept = np.lexsort((-centroids.power, centroids.is_ghost))[:room]
            centroids = Centroids(*(values[kept] for values in centroids))
        leaders = seen.values[centroids.group]
        values = leaders + centroids.offset / metres_per_part(leaders)
        tracks = np.zeros(len(values), _TRACK)
        tracks["born_s"] = self._time_s
        self._note_hits(tracks, centroids, seen)
        noise = bodies.learn(tracks["body"], centroids, np.zeros_like(values), self._options.object_size_m)
        folding = tracks["folding"]
        folding["is_open"] = self.has_doppler and self._radar.fold_m_s < 8 * self._options.speed_std_m_s
        folding["range_m"], folding["velocity_m_s"] = values[:, RANGE], values[:, DOPPLER]
        self._add(tracks, values, noise)

    def _add(self, tracks: Array, values: Array, noise: Array) -> None:
        """Start the filters from one measurement each. `noise` is in metres and metres a second."""
        axes, speed_m_s = line_of_sight(values), np.full(len(values), self._options.speed_std_m_s)
        if self.has_doppler:  # few headings lie so nearly across the beam that the radial speed is no guide
            speed_m_s = np.minimum(
                speed_m_s, constants.SLOWEST * speed_m_s + constants.DOUBT * np.abs(values[:, DOPPLER])
            )
        variances = np.zeros((len(values), 2, 3, 1))
        variances[:, 0, :, 0] = noise[:, :3] * self._is_measured[:3]
        variances[:, 1, :, 0] = speed_m_s[:, None] ** 2 * self._is_measured[:3]
        if self.has_doppler:
            variances[:, 1, 0, 0] = noise[:, DOPPLER]
        covariance = np.zeros((len(values), 6, 6))
        covariance[:, :3, :3], covariance[:, 3:, 3:] = axes.swapaxes(1, 2) @ (variances.swapaxes(0, 1) * axes)
        self._filter.add(np.hstack([values[:, [RANGE]] * axes[:, 0], values[:, [DOPPLER]] * axes[:, 0]]), covariance)
        self._tracks = np.concatenate([self._tracks, tracks])

    def _merge(self, state: Array, covariance: Array) -> Array:
        """Return which tracks have not been duplicates for long enough to end."""
        tracks = self._tracks
        rank = np.lexsort((-tracks["body"]["power"], -tracks["hits"], tracks["id"] == 0)).argsort()
        std_m, size_m = np.sqrt(tracks["bias"][:, RANGE]), self._options.object_size_m
        tracks["duplicate"] += 1
        tracks["duplicate"] *= duplicates(state, covariance, rank, tracks["id"] > 0, std_m, size_m)
        return np.asarray(tracks["duplicate"] < np.where(tracks["id"] > 0, constants.DUPLICATE_WINDOWS, 2))

    def _confirm(self, state: Array, is_kept: Array) -> None:
        """Name the tracks that have earned it. A coasting track whose id is taken over is cleared in `is_kept`."""
        tracks = self._tracks
        is_ready = (tracks["id"] == 0) & (tracks["hits"] >= self._options.confirm_hits) & (tracks["duplicate"] == 0)
        if (is_ready := is_ready & ~tracks["folding"]["is_suspect"]).any():
            coasting = self._unseen((tracks["id"] > 0) & (tracks["seen_sample"] != self._sample))
            ids = self.identities.name(state[is_ready, :3], tracks["born_s"][is_ready], coasting, self._time_s)
            is_kept &= ~np.isin(tracks["id"], ids)
            tracks["id"][is_ready] = ids

    def _report(self, which: Array, state: Array, covariance: Array) -> dict[str, Array]:
        which = which[self._tracks["id"][which].argsort()]
        tracks, state, covariance = self._tracks[which], state[which], covariance[which]
        values = self._model.predict(state)[0]
        axes, is_coasting = line_of_sight(values), tracks["seen_sample"] != self._sample
        bias = (tracks["bias"] * metres_per_part(values) ** 2)[:, :3, None] * _EYE[:3, :3]
        is_placed = self._is_measured[:3, None] & self._is_measured[:3]
        covariance[:, :3, :3] += axes.swapaxes(1, 2) @ ((bodies.centre_error(tracks["body"]) + bias) * is_placed) @ axes
        if (may_stop := tracks["absent"] >= constants.STOPPED_WINDOWS).any():
            may_stop &= np.linalg.norm(state[:, 3:], axis=1) < constants.FASTEST_WALK_M_S
            may_stop &= np.abs(values[:, DOPPLER]) > 2 * self._blind_m_s
            gone = np.hstack([state[:, 3:] * self._unseen_s()[which, None], state[:, 3:]]) * may_stop[:, None]
            covariance += gone[:, :, None] * gone[:, None] / 2
            state -= gone * bodies.is_extended(tracks["body"], self._options.doppler_error_m_s)[:, None]
        extent = tracks["body"]["extent"]
        return {
            "track_id": tracks["id"],
            "position_m": state[:, :3],
            "velocity_m_s": state[:, 3:],
            "covariance": covariance,
            "coasting": is_coasting,
            "misfit": tracks["misfit"],
            "noise_scale": self._filter.noise_scale[which],
            "fading": self._filter.fading[which],
            "manoeuvre_probability": self._filter.manoeuvre_probability[which],
            "n_positions": tracks["body"]["count"] * ~is_coasting,
            "extent_m2": axes.swapaxes(1, 2) @ extent[:, :3, :3] @ axes,
            "velocity_spread_m_s": np.sqrt(extent[:, DOPPLER, DOPPLER]) if self.has_doppler else state[:, 0] * np.nan,
        }
