"""Gives out track ids, and remembers where each went unseen, so that an object which comes back keeps its own.

A Doppler radar loses an object that stops or that moves across the beam. So a new track takes the id of an unseen one
if it starts where that was last seen, or where it would be had it gone on across the beam.
"""

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.tracking import kalman
from radar_pipeline.tracking.constants import FASTEST_WALK_M_S
from radar_pipeline.tracking.points import DOPPLER, Sensor
from radar_pipeline.tracking.tracks import ObjectModel

_WANDER = 0.25  # of the distance that a crossing object has gone unseen
_SIGHTING = np.dtype(
    [("id", "i8"), ("seen_s", "f8"), ("state", "f8", 6), ("radius_m", "f8"), ("may_stop", "?"), ("is_crossing", "?")]
)


class Identities:
    def __init__(self, model: ObjectModel, last_id: int) -> None:
        self.last_id, self._model = last_id, model
        self._ended = np.zeros(0, _SIGHTING)

    def remember(self, tracks: Array, sensor: Sensor) -> None:
        """Keep the ids of confirmed tracks that have ended. The oldest make room."""
        self._ended = np.concatenate([self._ended, self._sightings(tracks, sensor)])[-self._model.options.max_tracks :]

    def name(self, tracks: Array, ready: Array, time_s: float, sensor: Sensor) -> Array:
        """Give ids to the tracks at these indices. Returns which coasting tracks have lost theirs, and so must end."""
        is_coasting = (tracks["id"] > 0) & (tracks["misses"] > 0)
        unseen = np.concatenate([self._ended, self._sightings(tracks[is_coasting], sensor)])
        unseen = unseen[time_s - unseen["seen_s"] <= self._model.options.memory_s]
        gone_m = (time_s - unseen["seen_s"])[:, None] * unseen["state"][:, 3:]
        for at in ready:
            offset = tracks["state"][at, :3] - unseen["state"][:, :3]
            stayed, went_on = np.linalg.norm([offset, offset - gone_m], axis=2)
            stayed[~unseen["may_stop"] | (stayed > unseen["radius_m"])] = np.inf
            went_on[
                ~unseen["is_crossing"] | (went_on > unseen["radius_m"] + _WANDER * np.linalg.norm(gone_m, axis=1))
            ] = np.inf
            distance = np.where(unseen["seen_s"] < tracks["born_s"][at], np.minimum(stayed, went_on), np.inf)
            if distance.min(initial=np.inf) < np.inf:
                tracks["id"][at], unseen["seen_s"][distance.argmin()] = unseen["id"][distance.argmin()], np.inf
            else:
                tracks["id"][at] = self.last_id = self.last_id + 1
        self._ended = self._ended[~np.isin(self._ended["id"], tracks["id"][ready])]
        return np.asarray(is_coasting & np.isin(tracks["id"], tracks["id"][ready]))

    def _sightings(self, tracks: Array, sensor: Sensor) -> Array:
        memory, sightings = tracks["filter"], np.zeros(len(tracks), _SIGHTING)
        state, covariance = kalman.estimate(memory)
        sightings["id"], sightings["seen_s"], sightings["state"] = tracks["id"], tracks["seen_s"], state
        sightings["radius_m"] = self._model.size_m + 3 * np.sqrt(
            np.linalg.trace(covariance[:, :3, :3] + tracks["bias"])
        )
        sightings["is_crossing"] = np.abs(sensor.look_at(state)[0][:, DOPPLER]) < 2 * sensor.blind_m_s
        sightings["may_stop"] = np.linalg.norm(state[:, 3:], axis=1) < FASTEST_WALK_M_S
        return sightings
