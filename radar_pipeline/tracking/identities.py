"""Gives out track ids, and remembers where each went unseen, so that an object which comes back keeps its own.

A Doppler radar loses an object that stops or that moves across the beam. So a new track takes the id of an unseen one
if it starts where that was last seen, or where it would be had it gone on across the beam.
"""

import math

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.simd.compiler import Record, allocating_kernel
from radar_pipeline.tracking import constants, kalman, matrices
from radar_pipeline.tracking.readings import DOPPLER, RANGE, length_of, look_at
from radar_pipeline.tracking.tracks import Store, TrackRules

_WANDER = 0.25  # of the distance that a crossing object has gone unseen


@allocating_kernel
def remember(store: Store, rules: TrackRules, track: Record) -> None:
    """Keep the id of a track that has ended, if it may come back. The oldest makes room."""
    book, ended, unseen = store.book[0], store.ended, store.unseen[0]
    _note_last_sighting(unseen, track, rules, book)
    if unseen.may_stop or unseen.is_crossing:
        if book.ended == len(ended):
            ended[0].id = 0
            _forget(book, ended, rules)
        ended[book.ended] = unseen
        book.ended += 1


@allocating_kernel
def _forget(book: Record, ended: Array, rules: TrackRules) -> None:
    """Drop what is too old, or has lost its id."""
    kept = 0
    for at in range(book.ended):
        if ended[at].id and book.time_s - ended[at].seen_s <= rules.memory_s:
            ended[kept] = ended[at]
            kept += 1
    book.ended = kept


@allocating_kernel
def _note_last_sighting(unseen: Record, track: Record, rules: TrackRules, book: Record) -> None:
    """Set every field of `unseen` from the track as it was last seen."""
    memory = track.filter
    state, covariance = kalman.mixed(memory.weights[:], memory.states[:], memory.covariances[:])
    unseen.id, unseen.seen_s = track.id, track.seen_s
    for i in range(6):
        unseen.state[i] = state[i]
    unseen.radius_m = rules.size_m + constants.DOUBT * math.sqrt(matrices.trace(covariance, 0, 3) + track.bias[RANGE])
    unseen.is_crossing = abs(look_at(state)[0][DOPPLER]) < 2 * book.blind_m_s
    unseen.may_stop = length_of(state, 3) < constants.FASTEST_WALK_M_S


@allocating_kernel
def confirm(store: Store, rules: TrackRules) -> None:
    """Name the tracks that have earned it. A coasting track whose id is taken over ends."""
    book, ended, unseen = store.book[0], store.ended, store.unseen[0]
    tracks, ready, count = store.tracks[: book.tracks], np.zeros(book.tracks, np.int64), 0
    for at in range(len(tracks)):
        track = tracks[at]
        if not (track.id or track.duplicate or track.folding.is_suspect) and track.hits >= rules.confirm_hits:
            ready[count] = at
            count += 1
    if not count:
        return
    _forget(book, ended, rules)
    ready, ids, distances_m = ready[:count], np.zeros(count, np.int64), np.zeros(count)
    for at in range(book.ended):
        _offer(ended[at], tracks, ready, book.time_s, ids, distances_m)
    for at in range(len(tracks)):
        track = tracks[at]
        if track.id and track.seen_sample != book.sample and book.time_s - track.seen_s <= rules.memory_s:
            _note_last_sighting(unseen, track, rules, book)
            _offer(unseen, tracks, ready, book.time_s, ids, distances_m)
    for number in range(count):
        if ids[number]:
            for at in range(book.ended):
                ended[at].id *= ended[at].id != ids[number]
            for at in range(len(tracks)):
                tracks[at].has_ended |= tracks[at].id == ids[number]
        else:
            book.last_id += 1
        tracks[ready[number]].id = ids[number] or book.last_id
    _forget(book, ended, rules)


@allocating_kernel
def _offer(unseen: Record, tracks: Array, ready: Array, time_s: float, ids: Array, distances_m: Array) -> None:
    """Give its id to the nearest of the ready tracks, if that could be its object and has no nearer offer."""
    best, best_m, apart = -1, math.inf, np.zeros(3)
    for has_gone_on in range(1 - unseen.may_stop, 1 + unseen.is_crossing):
        gone_s, nearest, nearest_m = (time_s - unseen.seen_s) * has_gone_on, 0, math.inf
        for number in range(len(ready)):
            for i in range(3):
                apart[i] = tracks[ready[number]].state[i] - unseen.state[i] - unseen.state[3 + i] * gone_s
            if length_of(apart, 0) < nearest_m:
                nearest, nearest_m = number, length_of(apart, 0)
        radius_m = unseen.radius_m + _WANDER * length_of(unseen.state[:], 3) * gone_s
        if nearest_m < min(radius_m, best_m) and unseen.seen_s < tracks[ready[nearest]].born_s:
            best, best_m = nearest, nearest_m
    if best >= 0 and (not ids[best] or best_m < distances_m[best]):
        ids[best], distances_m[best] = unseen.id, best_m
