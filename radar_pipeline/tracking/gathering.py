"""Decides which readings belong to which object."""

import math

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.simd.compiler import Record, allocating_kernel
from radar_pipeline.tracking import constants, matrices
from radar_pipeline.tracking.bodies import swing_m_s
from radar_pipeline.tracking.centroids import PAIR, beyond_doubt, measure_pair
from radar_pipeline.tracking.readings import AZIMUTH, DOPPLER, RANGE, length_of, metres_per_part, within, wrapped
from radar_pipeline.tracking.tracks import TrackRules


@allocating_kernel
def gather(tracks: Array, seen: Array, rules: TrackRules, is_taken: Array) -> Array:
    """Give each position to the track that makes it most likely, and return the pairs. Confirmed tracks choose first.

    `is_taken` has a value for each position, which is set if some track takes it.
    """
    pairs, has_member = _pairs_in_reach(tracks, seen, rules), np.zeros(len(tracks), np.int64)
    costs, positions, groups = np.zeros(len(pairs)), np.zeros(len(pairs), np.int64), np.zeros(len(pairs), np.int64)
    for at in range(len(pairs)):
        positions[at], groups[at] = seen[pairs[at].reading].position, pairs[at].group
    for turn in range(3):
        for at in range(len(pairs)):
            pair, track, costs[at] = pairs[at], tracks[groups[at]], math.inf
            if is_taken[positions[at]]:
                continue
            if turn == (0 if track.id else 1):
                costs[at] = pair.cost
            # A young track that found nothing may be a fast target, whose Doppler has folded. It looks along the beam.
            elif turn == 2 and track.expected.slack_m > 0 and not has_member[groups[at]] and pair.is_along_beam:
                costs[at] = abs(pair.offset[RANGE])
        _keep_best_of_each(positions, costs, len(is_taken))
        for at in range(len(pairs)):
            if costs[at] < math.inf:
                costs[at] = -seen[pairs[at].reading].power if turn == 2 else -pairs[at].weight
        if turn == 2:
            _keep_best_of_each(groups, costs, len(tracks))
        else:
            _keep_one_body_each(pairs, groups, costs, tracks, rules)
        for at in range(len(pairs)):
            if costs[at] < math.inf:
                pairs[at].is_member, is_taken[positions[at]], has_member[groups[at]] = True, 1, 1
    _widen_blends(pairs, tracks, has_member, len(seen), rules)
    return pairs


@allocating_kernel
def _pairs_in_reach(tracks: Array, seen: Array, rules: TrackRules) -> Array:
    most_noise_m2, pairs = 0.0, np.zeros(0, PAIR)
    for reading in seen:
        most_noise_m2 = max(most_noise_m2, reading.noise[RANGE] + reading.spread[RANGE])
    for is_counted in range(2):
        count = 0
        for group in range(len(tracks)):
            expected, noise_scale = tracks[group].expected, tracks[group].filter.scale
            reach_m = math.sqrt(rules.limit * (expected.widest[RANGE, RANGE] + noise_scale * most_noise_m2))
            own_rad2 = expected.widest[AZIMUTH, AZIMUTH] / metres_per_part(expected.values[:])[AZIMUTH] ** 2
            first, stop = within(seen, expected.values[RANGE], reach_m + expected.slack_m)
            for at in range(first, stop):
                reading = seen[at]
                reach_rad2 = rules.limit * (own_rad2 + noise_scale * reading.noise[AZIMUTH] + reading.spread[AZIMUTH])
                if wrapped(reading.values[AZIMUTH] - expected.values[AZIMUTH]) ** 2 < reach_rad2:
                    if is_counted:
                        pairs[count].group, pairs[count].reading = group, at
                        _judge(pairs[count], tracks[group], reading, rules)
                    count += 1
        if not is_counted:
            pairs = np.zeros(count, PAIR)
    return pairs


@allocating_kernel
def _judge(pair: Record, track: Record, reading: Record, rules: TrackRules) -> None:
    expected, offset, stated, across = track.expected, pair.offset[:], matrices.zeros(4, 4), np.zeros(4)
    measure_pair(pair, reading, expected.values[:], rules)
    for part in range(4):  # a variance of 1 keeps a part that is not measured out of the way
        stated[part, part] = pair.noise[part] * track.filter.scale + pair.spread[part] + (not rules.is_measured[part])
        across[part] = 0.0 if part == RANGE else offset[part]
    likely = matrices.combined(stated, expected.likely[:], 1.0)
    pair.misfit, pair.cost = math.log1p(matrices.squared_distance(offset, likely) / constants.TAIL), math.inf
    if matrices.squared_distance(offset, matrices.combined(stated, expected.widest[:], 1.0)) < rules.limit:
        pair.cost = (constants.TAIL + rules.parts) * pair.misfit + matrices.inverted(likely)[1]
    pair.is_along_beam = expected.slack_m > 0 and matrices.squared_distance(across, likely) < rules.limit
    blur = (pair.noise[0] + pair.noise[1] + pair.noise[2]) / (constants.BLURRED * rules.size_m**2 + pair.noise[RANGE])
    pair.weight = reading.power**rules.exponent * math.exp(-pair.misfit) / (1 + blur)


@allocating_kernel
def _best_of_each(groups: Array, costs: Array, count: int) -> Array:
    """Return the index of each group's lowest cost, or -1 if none is finite."""
    best = np.zeros(count, np.int64)
    best.fill(-1)
    for at in range(len(costs)):
        if costs[at] < (math.inf if best[groups[at]] < 0 else costs[best[groups[at]]]):
            best[groups[at]] = at
    return best


@allocating_kernel
def _keep_best_of_each(groups: Array, costs: Array, count: int) -> None:
    """Make all other costs infinite."""
    best = _best_of_each(groups, costs, count)
    for at in range(len(costs)):
        if best[groups[at]] != at:
            costs[at] = math.inf


@allocating_kernel
def _keep_one_body_each(pairs: Array, groups: Array, costs: Array, tracks: Array, rules: TrackRules) -> None:
    """Make the cost infinite for a pair that lies more than one body's length from its track's best. It splits off.

    Where they are too far apart across the heading, so does the half that is further from the best.
    """
    best, most_m = _best_of_each(groups, costs, len(tracks)), constants.SPLIT * rules.size_m
    left, right, across = np.zeros(len(tracks)), np.zeros(len(tracks)), np.zeros(len(pairs))
    for at in range(len(pairs)):
        if costs[at] < math.inf:
            group, beyond_m2, across_m2 = groups[at], 0.0, 0.0
            for i in range(3):
                apart, side = pairs[at].offset[i] - pairs[best[group]].offset[i], tracks[group].expected.side[i]
                variance = pairs[at].noise[i] + pairs[best[group]].noise[i]
                beyond_m2 += beyond_doubt(apart, variance) ** 2
                across[at], across_m2 = across[at] + apart * side, across_m2 + variance * side**2
            if beyond_m2 <= most_m**2:
                left[group] = max(left[group], across[at] - constants.DOUBT * math.sqrt(across_m2))
                right[group] = min(right[group], across[at] + constants.DOUBT * math.sqrt(across_m2))
            else:
                costs[at] = math.inf
    for at in range(len(pairs)):
        group = groups[at]
        middle = (left[group] + right[group]) / 2
        if left[group] - right[group] > most_m * tracks[group].expected.width and (across[at] - middle) * middle > 0:
            costs[at] = math.inf


@allocating_kernel
def _widen_blends(pairs: Array, tracks: Array, has_member: Array, readings: int, rules: TrackRules) -> None:
    """An echo in the cell of a track that got none is a blend of two objects, and may lie anywhere between them."""
    rival_of = np.zeros(readings, np.int64)
    rival_of.fill(-1)
    for at in range(len(pairs)):
        pair = pairs[at]
        is_near = length_of(pair.offset[:], 0) < constants.RIVAL_REACH * rules.size_m
        is_hidden, rival = tracks[pair.group].id > 0 and not has_member[pair.group], rival_of[pair.reading]
        if is_hidden and is_near and pair.misfit < (constants.RIVAL if rival < 0 else pairs[rival].misfit):
            rival_of[pair.reading] = at
    for pair in pairs:
        if pair.is_member and rival_of[pair.reading] >= 0:
            for part in range(4):
                apart = pair.offset[part] - pairs[rival_of[pair.reading]].offset[part]
                pair.noise[part] += constants.BLEND * apart**2


@allocating_kernel
def cluster(seen: Array, rules: TrackRules) -> Array:
    """Group readings that belong to no track. A group is numbered as its leader, which has no stronger neighbour."""
    pairs, trial, is_led = np.zeros(len(seen), PAIR), np.zeros(1, PAIR), np.zeros(len(seen), np.int64)
    for knows_leaders in range(2):
        for own in range(len(seen)):
            first, stop = within(seen, seen[own].values[RANGE], constants.SPLIT * rules.size_m)
            for other in range(first, stop):
                excess = seen[other].power - seen[own].power
                is_stronger = excess > 0 or (excess == 0 and other > own)
                matters = not is_led[other] if knows_leaders else is_stronger and not is_led[own]
                if not (matters and _are_neighbours(trial[0], seen[own], seen[other], rules)):
                    continue
                if not knows_leaders:
                    is_led[own] = 1
                elif not pairs[own].is_member or length_of(trial[0].offset[:], 0) < length_of(pairs[own].offset[:], 0):
                    trial[0].group, trial[0].reading, trial[0].is_member = other, own, True
                    trial[0].weight = seen[own].power ** rules.exponent
                    pairs[own] = trial[0]
    return pairs


@allocating_kernel
def _are_neighbours(pair: Record, own: Record, other: Record, rules: TrackRules) -> bool:
    """Whether `own` may be a part of the same body as `other`. The pair is left with its offset from that."""
    measure_pair(pair, own, other.values[:], rules)
    scale, beyond = metres_per_part(other.values[:]), np.zeros(4)
    for part in range(4):
        variance = pair.noise[part] + other.noise[part] * scale[part] ** 2
        beyond[part] = beyond_doubt(pair.offset[part], variance)
    is_limb = own.power < constants.LIMB_POWER * other.power
    is_near = length_of(beyond, 0) <= constants.SPLIT * rules.size_m
    return bool(is_near and beyond[DOPPLER] <= swing_m_s(is_limb * abs(other.values[DOPPLER]), rules.size_m))
