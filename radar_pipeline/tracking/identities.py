"""Gives out track ids, and remembers where each went unseen, so that an object which comes back keeps its own.

A Doppler radar loses an object that stops or that moves across the beam. So a new track takes the id of an unseen one
if it starts where that was last seen, or where it would be had it gone on across the beam.
"""

import numpy as np
from scipy.spatial import KDTree

from radar_pipeline.core.pairs import best_of_each
from radar_pipeline.core.sampletypes import Array

UNSEEN = np.dtype(
    [
        ("id", "i8"),
        ("seen_s", "f8"),
        ("state", "f8", 6),
        ("radius_m", "f8"),  # of the place where it would come back
        ("may_stop", "?"),
        ("is_crossing", "?"),
    ]
)
_WANDER = 0.25  # of the distance that a crossing object has gone unseen


class Identities:
    """Ids count from `last_id` + 1. At most `most` ended tracks are remembered, each for `memory_s`."""

    def __init__(self, last_id: int, memory_s: float, most: int) -> None:
        self.last_id = last_id
        self._memory_s, self._most = memory_s, most
        self._ended = np.empty(0, UNSEEN)

    def remember(self, ended: Array) -> None:
        self._ended = np.concatenate([self._ended, ended[ended["may_stop"] | ended["is_crossing"]]])[-self._most :]

    def name(self, places_m: Array, born_s: Array, coasting: Array, time_s: float) -> Array:
        """Return the ids of newly confirmed tracks. One may be that of a track in `coasting`, which must then end."""
        self._ended = self._ended[time_s - self._ended["seen_s"] <= self._memory_s]
        unseen = np.concatenate([self._ended, coasting[time_s - coasting["seen_s"] <= self._memory_s]])
        ids = np.zeros(len(places_m), np.int64)
        if len(unseen):
            stopped, crossing = unseen[unseen["may_stop"]], unseen[unseen["is_crossing"]]
            gone_m = crossing["state"][:, 3:] * (time_s - crossing["seen_s"])[:, None]
            expected_m = np.r_[stopped["state"][:, :3], crossing["state"][:, :3] + gone_m]
            unseen = np.concatenate([stopped, crossing])
            unseen["radius_m"][len(stopped) :] += _WANDER * np.linalg.norm(gone_m, axis=1)
            distance_m, track = KDTree(places_m).query(expected_m)
            near = np.flatnonzero((distance_m < unseen["radius_m"]) & (unseen["seen_s"] < born_s[track]))
            near = near[best_of_each(unseen["id"][near], distance_m[near])]
            near = near[best_of_each(track[near], distance_m[near])]
            ids[track[near]] = unseen["id"][near]
            self._ended = self._ended[~np.isin(self._ended["id"], ids)]
        new = np.flatnonzero(ids == 0)
        ids[new] = self.last_id + 1 + np.arange(len(new))
        self.last_id += len(new)
        return ids
