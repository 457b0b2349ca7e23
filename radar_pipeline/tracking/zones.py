"""Counts the tracks in each zone of the floor plan, and those that enter and leave it."""

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.settings.site import Site

_MARGIN_M = 0.15  # by which a track must pass an edge. A person who stands on one sways by less


def _cross(a: Array, b: Array) -> Array:
    return np.asarray(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0])


def depth_in(corners: Array, places_m: Array) -> Array:
    """Return each place's distance from the nearest edge of a polygon, which is negative outside it."""
    edges, offsets = np.roll(corners, -1, 0) - corners, places_m[:, None, :2] - corners
    along = np.clip(np.vecdot(offsets, edges) / np.maximum(np.vecdot(edges, edges), 1e-300), 0, 1)
    distance = np.linalg.norm(offsets - along[..., None] * edges, axis=2).min(1)
    spans = (offsets[..., 1] < 0) != (offsets[..., 1] < edges[:, 1])
    crossings = (spans & (_cross(edges, offsets) * edges[:, 1] > 0)).sum(1)
    return np.asarray(np.where(crossings % 2, distance, -distance))


def _margin_m(corners: Array) -> float:
    """A narrow zone has a smaller margin, or it could never be entered."""
    following = np.roll(corners, -1, 0)
    area = abs(_cross(corners, following).sum()) / 2
    return float(min(_MARGIN_M, area / np.linalg.norm(following - corners, axis=1).sum() / 2))


class Zones:
    """A track that starts in a zone enters it, and one that ends in it leaves it."""

    def __init__(self, site: Site) -> None:
        self._names = np.array(list(site.zones), str)
        self._corners = [np.array(corners) for corners in site.zones.values()]
        self._margins_m = np.array([_margin_m(corners) for corners in self._corners])
        self._ids, self._is_inside = np.zeros(0, np.int64), np.zeros((0, len(self._names)), np.bool_)
        self._entries = np.zeros(len(self._names), np.int64)

    def follow(self, ids: Array, places_m: Array) -> Array:
        """Take the confirmed tracks of one scan, in the order of their ids, and return each one's zones as a tuple."""
        zones = np.empty(len(ids), object)
        zones.fill(())
        if not self._corners:
            return zones
        is_old, was_inside = np.isin(ids, self._ids), np.zeros((len(ids), len(self._names)), np.bool_)
        was_inside[is_old] = self._is_inside[self._ids.searchsorted(ids[is_old])]
        depths = np.transpose([depth_in(corners, places_m) for corners in self._corners])
        is_inside = depths > np.where(was_inside, -1, is_old[:, None]) * self._margins_m
        self._entries = self._entries + (is_inside & ~was_inside).sum(0)
        self._ids, self._is_inside = ids.copy(), is_inside
        for at, chosen in enumerate(is_inside):
            zones[at] = tuple(self._names[chosen].tolist())
        return zones

    def columns(self) -> dict[str, Array]:
        """Return a row for each zone. Entries and exits are totals."""
        count = self._is_inside.sum(0, np.int64)
        return {"zone": self._names, "count": count, "entries": self._entries, "exits": self._entries - count}
