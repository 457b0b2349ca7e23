"""Corrects the tracks with their readings, and starts new ones from the rest."""

import math

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.simd.compiler import Record, allocating_kernel
from radar_pipeline.tracking import bodies, constants, gathering, kalman, matrices
from radar_pipeline.tracking.centroids import centroids_of, values_of
from radar_pipeline.tracking.matrices import add_to, copy_to, transformed
from radar_pipeline.tracking.readings import (
    AZIMUTH,
    DOPPLER,
    RANGE,
    length_of,
    line_of_sight,
    look_at,
    metres_per_part,
    within,
    wrapped,
)
from radar_pipeline.tracking.tracks import Store, TrackRules
from radar_pipeline.tracking.unfolding import refold


@allocating_kernel
def unseen_s(track: Record, book: Record) -> float:
    return float(max(book.time_s - track.seen_s, 0.0))


@allocating_kernel
def move_on(track: Record, rules: TrackRules, dt_s: float) -> Array:
    """Set its state and covariance to the prediction. Returns the Q of its most agile model."""
    weights, states, covariances, added = kalman.predict(track.filter, rules.tuning, dt_s)
    for model in range(len(weights)):
        add_to(covariances[model], added[model], 1.0)
    state, covariance = kalman.mixed(weights, states, covariances)
    for i in range(6):
        track.state[i] = state[i]
    copy_to(track.covariance[:], covariance)
    agile: Array = added[len(weights) - 1]
    return agile


@allocating_kernel
def _expect(track: Record, rules: TrackRules, dt_s: float) -> None:
    expected, agile = track.expected, move_on(track, rules, dt_s)
    state, covariance, likely, widest = track.state[:], track.covariance[:], expected.likely[:], expected.widest[:]
    values, slopes = look_at(state)
    scale, axes = metres_per_part(values), line_of_sight(values)
    for part in range(4):
        for i in range(6):
            slopes[part, i] *= scale[part] * rules.is_measured[part]
    outwards_m_s, left_m_s = matrices.dot(axes[0], state[3:]), matrices.dot(axes[1], state[3:])
    side, expected.width = bodies.heading(outwards_m_s, left_m_s, matrices.trace(covariance, 3, 3))
    own, lengths = transformed(slopes, covariance), bodies.outline(side, expected.width, rules.size_m)
    copy_to(likely, matrices.combined(own, track.body.extent[:], 1.0))
    add_to(likely, lengths, constants.CORE**2)
    copy_to(widest, matrices.combined(own, transformed(slopes, agile), 1.0))
    add_to(widest, lengths, constants.REACH**2 / rules.limit)
    widest[DOPPLER, DOPPLER] += bodies.swing_m_s(length_of(state, 3), rules.size_m) ** 2 / rules.limit
    for part in range(4):
        expected.values[part], expected.own[part] = values[part], own[part, part]
        likely[part, part] += max(track.body.jitter[part], 0.0)
        widest[part, part] += max(track.body.jitter[part], 0.0)
    for i in range(3):
        expected.side[i] = side[i]
    expected.slack_m = 0.0
    if track.folding.is_open and not track.id:  # the filter's range is in doubt, so the last one is a better guide
        expected.values[RANGE] = track.folding.range_m + track.folding.velocity_m_s * dt_s
        expected.slack_m = constants.DOUBT * rules.speed_std_m_s * dt_s


@allocating_kernel
def update(store: Store, rules: TrackRules, seen: Array, is_taken: Array) -> None:
    """Correct each track with the centroid of its readings, and mark their positions in `is_taken`."""
    book = store.book[0]
    tracks = store.tracks[: book.tracks]
    for track in tracks:
        _expect(track, rules, unseen_s(track, book))
        first, stop = within(seen, track.expected.values[RANGE], 2 * math.sqrt(track.expected.widest[RANGE, RANGE]))
        track.absent *= stop == first
    centroids = centroids_of(gathering.gather(tracks, seen, rules, is_taken), seen, len(tracks))
    for at in range(len(tracks)):
        track, centroid = tracks[at], centroids[at]
        if not centroid.members:
            continue
        dt_s, values, folds = unseen_s(track, book), values_of(centroid, track.expected.values[:]), 0.0
        noise = bodies.learn(track.body, centroid, track.expected.own[:], rules.size_m)
        _note_hit(track, centroid, seen, rules, book)
        if rules.transmitters > 1 and rules.is_measured[DOPPLER]:
            _compare_folds(track, values[DOPPLER] - seen[centroid.strongest].values[DOPPLER], rules, book)
        if track.folding.is_open:
            std_m = math.sqrt(track.bias[RANGE] + (constants.FOLD_JITTER * rules.size_m) ** 2)
            most_m_s = (constants.DOUBT + 1) * rules.speed_std_m_s
            folds = refold(track.folding, values, std_m, dt_s, track.id > 0, rules.fold[DOPPLER], most_m_s)
        if not folds:
            _correct(track, store.pasts[at], rules, dt_s, values, noise)
            continue
        for part in range(4):  # the filter has learned from a wrong velocity, so it starts again
            values[part] += folds * rules.fold[part]
            track.body.jitter[part] = track.body.lag[part] = 0.0
        track.folding.range_m, track.body.updates = values[RANGE], 0
        _start_filter(store, at, rules, values, noise)


@allocating_kernel
def _correct(track: Record, past: Array, rules: TrackRules, dt_s: float, values: Array, noise: Array) -> None:
    prediction, size, models = kalman.predict(track.filter, rules.tuning, dt_s), rules.parts, rules.tuning.models
    z, change, stated = np.zeros(size), np.zeros(size), matrices.zeros(size, size)
    innovations, slopes = matrices.zeros(models, size), np.zeros((models, size, 6))
    scale = metres_per_part(track.expected.values[:])
    for model in range(models):
        (predicted, jacobian), at = look_at(prediction[1][model]), 0
        for part in range(4):
            if rules.is_measured[part]:
                z[at], stated[at, at] = values[part], noise[part] / scale[part] ** 2
                change[at], innovations[model, at] = z[at] - past[kalman.LAST, at], z[at] - predicted[part]
                if part == AZIMUTH:
                    change[at], innovations[model, at] = wrapped(change[at]), wrapped(innovations[model, at])
                for i in range(6):
                    slopes[model, at, i] = jacobian[part, i]
                at += 1
    kalman.correct(track.filter, past, rules.tuning, prediction, dt_s, (z, change, stated), innovations, slopes)


@allocating_kernel
def _note_hit(track: Record, centroid: Record, seen: Array, rules: TrackRules, book: Record) -> None:
    is_ghost, strongest = centroid.ghost_share > constants.GHOST_SHARE, seen[centroid.strongest]
    track.hits = max(track.hits + (-1 if is_ghost else 1), -4 * rules.confirm_hits)
    track.seen_s, track.seen_sample, track.absent, track.misfit = book.time_s, book.sample, 0, strongest.is_misfit
    for part in range(4):
        track.bias[part] = strongest.bias[part]


@allocating_kernel
def _compare_folds(track: Record, apart_m_s: float, rules: TrackRules, book: Record) -> None:
    """With two transmitters, an inverted one looks just like a fold. Only the change of range can tell."""
    is_other = np.rint(apart_m_s / rules.fold[DOPPLER]) % rules.transmitters != 0
    track.contradicted += constants.LAG_RATE * (is_other - track.contradicted)
    if track.contradicted > 0.75:
        track.misfit = book.saw_contradiction = True


@allocating_kernel
def start(store: Store, rules: TrackRules, seen: Array) -> None:
    """Start a track from each cluster of these readings. If there is no room for all, the strongest come first."""
    book, centroids = store.book[0], centroids_of(gathering.cluster(seen, rules), seen, len(seen))
    surplus = book.tracks - rules.max_tracks
    for centroid in centroids:
        surplus += centroid.members > 0
    for _ in range(surplus):
        _drop_weakest(centroids)
        book.was_full = True
    for leader in range(len(seen)):
        if centroids[leader].members:
            store.tracks[book.tracks] = store.blank[0]
            track, values = store.tracks[book.tracks], values_of(centroids[leader], seen[leader].values[:])
            track.born_s, track.folding.range_m, track.folding.velocity_m_s = (
                book.time_s,
                values[RANGE],
                values[DOPPLER],
            )
            track.folding.is_open = rules.is_measured[DOPPLER] and rules.fold[DOPPLER] < 8 * rules.speed_std_m_s
            _note_hit(track, centroids[leader], seen, rules, book)
            noise = bodies.learn(track.body, centroids[leader], np.zeros(4), rules.size_m)
            _start_filter(store, book.tracks, rules, values, noise)
            book.tracks += 1


@allocating_kernel
def _drop_weakest(centroids: Array) -> None:
    """Any ghost goes before any other."""
    weakest, least = 0, (2, 0.0)
    for at in range(len(centroids)):
        worth = 1 * (centroids[at].ghost_share <= constants.GHOST_SHARE), centroids[at].power
        if centroids[at].members and worth <= least:
            weakest, least = at, worth
    centroids[weakest].members = 0


@allocating_kernel
def _start_filter(store: Store, at: int, rules: TrackRules, values: Array, noise: Array) -> None:
    """From one measurement, whose `noise` is in metres and metres a second."""
    track, past, axes, speed_m_s = store.tracks[at], store.pasts[at], line_of_sight(values), rules.speed_std_m_s
    track.filter = store.blank[0].filter
    copy_to(past, store.blank_past)
    if rules.is_measured[DOPPLER]:  # few headings lie so nearly across the beam that the radial speed is no guide
        speed_m_s = min(speed_m_s, constants.SLOWEST * speed_m_s + constants.DOUBT * abs(values[DOPPLER]))
    for axis in range(3):
        of_place, of_velocity = noise[axis] * rules.is_measured[axis], speed_m_s**2 * rules.is_measured[axis]
        if axis == RANGE and rules.is_measured[DOPPLER]:
            of_velocity = noise[DOPPLER]
        for model in range(rules.tuning.models):
            state, covariance = track.filter.states[model], track.filter.covariances[model]
            state[axis], state[3 + axis] = values[RANGE] * axes[0, axis], values[DOPPLER] * axes[0, axis]
            for i in range(3):
                for j in range(3):
                    covariance[i, j] += of_place * axes[axis, i] * axes[axis, j]
                    covariance[3 + i, 3 + j] += of_velocity * axes[axis, i] * axes[axis, j]
