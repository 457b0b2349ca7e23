"""Decides which readings belong to which object, and sums each object's up as one measurement.

Offsets are in the line of sight's frame: metres outwards, to the left and upwards, and metres a second receding.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from radar_pipeline.core.angles import wrap
from radar_pipeline.core.pairs import best_of_each, pairs_within
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.tracking import constants
from radar_pipeline.tracking.filters import squared_distance
from radar_pipeline.tracking.readings import AZIMUTH, DOPPLER, RANGE, Readings, metres_per_part

_EYE = np.eye(4)


class Expectations(NamedTuple):
    """This is what each track expects of the next readings."""

    values: Array  # (track, part)
    likely: Array  # (track, part, part): the covariance of a reading's offset, less the reading's noise
    widest: Array  # (track, part, part): the same in a manoeuvre, and out to the ends of the largest body
    side: Array  # (track, 3): the unit vector across its heading
    width: Array  # of the largest body that way, over its length
    noise_scale: Array
    slack_m: Array  # how far off in range it may be, if its Doppler has folded
    is_confirmed: Array


class Members(NamedTuple):
    """These are the readings that belong to some group, which is a track or the start of one."""

    group: Array
    reading: Array
    offset: Array  # (member, part)
    noise: Array  # (member, part)
    spread: Array  # (member, part)
    weight: Array


class Centroids(NamedTuple):
    """There is one for each group that has members."""

    group: Array
    members: Array
    strongest: Array  # the reading with the most weight
    offset: Array  # (group, part)
    noise: Array  # (group, part): what the readings' noise gives it
    blur: Array  # (group, part): the same for their own spread
    concentration: Array  # 1 over the effective number of members
    scatter: Array  # (group, part, part): of the echo about the centroid, less the noise
    power: Array
    is_ghost: Array


class Gatherer:
    """`size_m` is the length of the largest body. `fold` is what one fold of the Doppler shift adds to each part."""

    def __init__(self, size_m: float, is_measured: Array, fold: Array) -> None:
        self._size_m = size_m
        self._unmeasured = 1.0 - is_measured  # a variance that keeps those parts out of the way
        self._fold = fold
        self._is_measured = is_measured
        self.limit = special.chdtri(is_measured.sum(), constants.GATE_RATE)
        self._exponent = (constants.ONE_CENTRE_M / max(size_m, constants.ONE_CENTRE_M)) ** 2

    def offsets(self, values: Array, expected: Array) -> Array:
        apart = (values - expected) * self._is_measured
        apart[:, AZIMUTH] = wrap(apart[:, AZIMUTH])
        return np.asarray(apart - self._fold * np.rint(apart[:, [DOPPLER]] / self._fold[DOPPLER]))

    def gather(self, tracks: Expectations, seen: Readings) -> Members:
        """Give each position to the track that makes it most likely. Confirmed tracks choose first."""
        noise_m2 = tracks.noise_scale * (seen.noise[:, RANGE] + seen.spread[:, RANGE]).max()
        reach_m = np.sqrt(self.limit * (tracks.widest[:, RANGE, RANGE] + noise_m2)) + tracks.slack_m
        track, reading = pairs_within(tracks.values[:, RANGE], reach_m, seen.values[:, RANGE])
        scale = metres_per_part(tracks.values)
        reach_rad2 = self.limit * tracks.widest[:, AZIMUTH, AZIMUTH] / scale[:, AZIMUTH] ** 2
        own_rad2 = self.limit * (
            tracks.noise_scale[track] * seen.noise[reading, AZIMUTH] + seen.spread[reading, AZIMUTH]
        )
        is_near = (
            wrap(seen.values[reading, AZIMUTH] - tracks.values[track, AZIMUTH]) ** 2 < reach_rad2[track] + own_rad2
        )
        track, reading = track[is_near], reading[is_near]
        scale = scale[track]
        offset = self.offsets(seen.values[reading], tracks.values[track]) * scale
        noise = seen.noise[reading] * scale**2
        spread = seen.spread[reading] * scale**2
        stated = (noise * tracks.noise_scale[track, None] + spread + self._unmeasured)[..., None] * _EYE
        is_gated = squared_distance(offset, tracks.widest[track] + stated) < self.limit
        likely = tracks.likely[track] + stated
        misfit = np.log1p(squared_distance(offset, likely) / constants.TAIL)
        cost = (constants.TAIL + self._is_measured.sum()) * misfit + np.log(np.linalg.det(likely))
        weight = seen.power[reading] ** self._exponent * np.exp(-misfit)
        weight /= 1 + noise[:, :3].sum(1) / (constants.BLURRED * self._size_m**2 + noise[:, RANGE])
        pairs = Members(track, reading, offset, noise, spread, weight)

        rows = seen.row[reading] - seen.row.min()
        is_free = np.ones(np.ptp(seen.row) + 1, np.bool_)
        is_confirmed = tracks.is_confirmed[track]
        chosen = []
        for is_offered in (is_gated & is_confirmed, is_gated & ~is_confirmed):
            if len(offered := np.flatnonzero(is_offered & is_free[rows])):
                taken = offered[best_of_each(rows[offered], cost[offered])]
                chosen.append(taken := taken[self._is_of_one_body(pairs, taken, tracks)])
                is_free[rows[taken]] = False
        kept = np.concatenate([np.empty(0, np.int64), *chosen])

        # A young track that found nothing may be a fast target, whose Doppler has folded. It looks along the beam.
        is_searching = tracks.slack_m > 0
        is_searching[track[kept]] = False
        if len(offered := np.flatnonzero(is_searching[track] & is_free[rows])):
            across = offset[offered] * (1 - _EYE[RANGE])
            offered = offered[squared_distance(across, likely[offered]) < self.limit]
            offered = offered[best_of_each(rows[offered], np.abs(offset[offered, RANGE]))]
            kept = np.r_[kept, offered[best_of_each(track[offered], -seen.power[reading[offered]])]]
        members = Members(*(values[kept] for values in pairs))

        # An echo in the cell of a track that got none is a blend of two objects, and may lie anywhere between them.
        is_hidden = tracks.is_confirmed.copy()
        is_hidden[members.group] = False
        is_near = (offset[:, :3] ** 2).sum(1) < (constants.RIVAL_REACH * self._size_m) ** 2
        if len(rivals := np.flatnonzero(is_hidden[track] & is_near & (misfit < constants.RIVAL))):
            member_of = np.full(len(seen.row), -1)
            member_of[members.reading] = np.arange(len(kept))
            rivals = rivals[member_of[reading[rivals]] >= 0]
            blended = member_of[reading[rivals]]
            members.noise[blended] += constants.BLEND * (members.offset[blended] - offset[rivals]) ** 2
        return members

    def _is_of_one_body(self, pairs: Members, taken: Array, tracks: Expectations) -> Array:
        """Return which members lie within one body's length of their track's best. The others split off.

        Where they are too far apart across the heading, so does the half that is further from the best.
        """
        track = pairs.group[taken]
        best = taken[best_of_each(track, -pairs.weight[taken])]
        if len(best) == len(taken):
            return np.ones(len(taken), np.bool_)
        best, most_m = best[pairs.group[best].searchsorted(track)], constants.SPLIT * self._size_m
        apart = pairs.offset[taken, :3] - pairs.offset[best, :3]
        doubt = constants.DOUBT * np.sqrt(pairs.noise[taken, :3] + pairs.noise[best, :3])
        is_near = (np.maximum(np.abs(apart) - doubt, 0) ** 2).sum(1) <= most_m**2
        across, across_doubt = (apart * tracks.side[track]).sum(1), np.linalg.norm(doubt * tracks.side[track], axis=1)
        left, right = np.zeros((2, len(tracks.side)))
        np.maximum.at(left, track[is_near], (across - across_doubt)[is_near])
        np.minimum.at(right, track[is_near], (across + across_doubt)[is_near])
        middle, is_too_wide = (left + right)[track] / 2, (left - right > most_m * tracks.width)[track]
        return np.asarray(is_near & ~(is_too_wide & ((across - middle) * middle > 0)))

    def cluster(self, seen: Readings) -> Members:
        """Group readings that belong to no track. A group is named for its leader, which has no stronger neighbour."""
        reach_m = constants.SPLIT * self._size_m
        own, other = pairs_within(seen.values[:, RANGE], reach_m, seen.values[:, RANGE])
        scale = metres_per_part(seen.values)[other]
        offset = self.offsets(seen.values[own], seen.values[other]) * scale
        noise = seen.noise[own] * scale**2
        apart = np.maximum(np.abs(offset) - constants.DOUBT * np.sqrt(noise + seen.noise[other] * scale**2), 0)
        is_limb = seen.power[own] < constants.LIMB_POWER * seen.power[other]
        swing_m_s = constants.swing_m_s(is_limb * np.abs(seen.values[other, DOPPLER]), self._size_m)
        is_near = ((apart[:, :3] ** 2).sum(1) <= reach_m**2) & (apart[:, DOPPLER] <= swing_m_s)
        rank = seen.power.argsort().argsort()
        is_leader = np.ones(len(rank), np.bool_)
        is_leader[own[is_near & (rank[other] > rank[own])]] = False
        offered = np.flatnonzero(is_near & is_leader[other])
        kept = offered[best_of_each(own[offered], (offset[offered, :3] ** 2).sum(1))]
        pairs = other, own, offset, noise, seen.spread[own] * scale**2, seen.power[own] ** self._exponent
        return Members(*(values[kept] for values in pairs))


def centroids_of(members: Members, seen: Readings) -> Centroids:
    order = np.lexsort((-members.weight, members.group))
    group, reading, offset, noise, spread, weight = (values[order] for values in members)
    is_first = np.ones(len(group), np.bool_)
    is_first[1:] = group[1:] != group[:-1]
    firsts, owner = np.flatnonzero(is_first), is_first.cumsum() - 1

    def total(values: Array) -> Array:
        return np.asarray(np.add.reduceat(values, firsts))

    share = (weight / total(weight)[owner])[:, None]
    mean = total(share * offset)
    apart = offset - mean[owner]
    own = spread - (1 - share) * noise
    scatter = total(share[..., None] * (apart[:, :, None] * apart[:, None] + own[..., None] * _EYE))
    return Centroids(
        group=group[firsts],
        members=np.bincount(owner),
        strongest=reading[firsts],
        offset=mean,
        noise=total(share**2 * noise),
        blur=total(share**2 * spread),
        concentration=total(share[:, 0] ** 2),
        scatter=scatter,
        power=total(seen.power[reading]),
        is_ghost=total(share[:, 0] * seen.is_ghost[reading]) > constants.GHOST_SHARE,
    )
