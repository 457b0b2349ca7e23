"""The order of the tracker's work in one window, and the rows that it gives."""

import math

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.simd.compiler import Record, allocating_kernel
from radar_pipeline.tracking import bodies, constants, identities, kalman, matrices, updating
from radar_pipeline.tracking.duplicates import end_duplicates
from radar_pipeline.tracking.readings import DOPPLER, READING, length_of, line_of_sight, look_at, metres_per_part
from radar_pipeline.tracking.tracks import Store, TrackRules

# The fields of a track's row that the tracker knows. docs/solver.md describes them.
TRACK_ROW = np.dtype(
    [
        ("track_id", "i8"),
        ("position_m", "f8", 3),
        ("velocity_m_s", "f8", 3),
        ("covariance", "f8", (6, 6)),
        ("coasting", "?"),
        ("misfit", "?"),
        ("noise_scale", "f8"),
        ("fading", "f8"),
        ("manoeuvre_probability", "f8"),
        ("n_positions", "i8"),
        ("extent_m2", "f8", (3, 3)),
        ("velocity_spread_m_s", "f8"),
    ],
    align=True,
)


def step(store: Store, rules: TrackRules, seen: Array, time_s: float, sample: int, window: int) -> Array:
    """Take one window's readings, and return a row for each confirmed track. The store must have room for all."""
    book = store.book[0]
    book.time_s, book.sample, book.blind_m_s = time_s, sample, 1.5 * rules.fold[DOPPLER] / max(window, 1)
    for track in store.tracks[: book.tracks]:
        track.absent += 1
        track.has_ended = _is_overdue(track, rules, book, window)
        if track.has_ended and track.id:
            identities.remember(store, rules, track)
    _remove_ended(store)
    if len(seen):
        positions = 0
        for reading in seen:
            positions = max(positions, reading.position + 1)
        is_taken, free, count = np.zeros(positions, np.int64), np.zeros(len(seen), READING), 0
        updating.update(store, rules, seen, is_taken)
        for reading in seen:
            if not is_taken[reading.position]:
                free[count], count = reading, count + (not reading.is_ambiguous)
                book.saw_ambiguity |= reading.is_ambiguous and not reading.is_misfit  # a misfit has its own warning
        updating.start(store, rules, free[:count])
    for track in store.tracks[: book.tracks]:
        updating.move_on(track, rules, updating.unseen_s(track, book))
    end_duplicates(store.tracks[: book.tracks], rules.size_m)
    identities.confirm(store, rules)
    _remove_ended(store)
    rows, book.confirmed = np.zeros(book.tracks, TRACK_ROW), 0
    for track in store.tracks[: book.tracks]:
        if track.id:
            _report(rows[book.confirmed], track, rules, book)
            book.confirmed += 1
    return rows[: book.confirmed]


@allocating_kernel
def _is_overdue(track: Record, rules: TrackRules, book: Record, window: int) -> bool:
    samples = book.sample - track.seen_sample
    if not track.id:
        return bool(samples >= (constants.TENTATIVE_MISSES + 2) * window)
    coast_s = min(rules.coast_s, constants.COAST * (track.seen_s - track.born_s))
    return bool(updating.unseen_s(track, book) > coast_s and samples >= 2 * window)


@allocating_kernel
def _remove_ended(store: Store) -> None:
    book, tracks, pasts, kept = store.book[0], store.tracks, store.pasts, 0
    for at in range(book.tracks):
        if tracks[at].has_ended:
            continue
        if kept < at:
            tracks[kept] = tracks[at]
            matrices.copy_to(pasts[kept], pasts[at])
        kept += 1
    book.tracks = kept


@allocating_kernel
def _report(row: Record, track: Record, rules: TrackRules, book: Record) -> None:
    state, body, covariance = track.state[:], track.body, row.covariance[:]
    values, error = look_at(state)[0], bodies.centre_error(body)
    to_room, scale = matrices.transposed(line_of_sight(values)), metres_per_part(values)
    for i in range(3):
        error[i, i] += track.bias[i] * scale[i] ** 2
        for j in range(3):
            error[i, j] *= rules.is_measured[i] and rules.is_measured[j]
    matrices.add_to(covariance, track.covariance[:], 1.0)
    matrices.add_to(covariance, matrices.transformed(to_room, error), 1.0)
    matrices.add_to(row.extent_m2[:], matrices.transformed(to_room, matrices.block(body.extent[:], 0, 3)), 1.0)

    # A slow object whose echo has vanished has either stopped or gone on. One with limbs is reported where it stopped.
    may_stop = track.absent >= constants.STOPPED_WINDOWS and length_of(state, 3) < constants.FASTEST_WALK_M_S
    may_stop &= abs(values[DOPPLER]) > 2 * book.blind_m_s
    gone, has_limbs = np.zeros(6), body.extent[DOPPLER, DOPPLER] > rules.doppler_error_m_s**2 / 4
    for i in range(3):
        gone[i], gone[3 + i] = state[3 + i] * updating.unseen_s(track, book) * may_stop, state[3 + i] * may_stop
        row.position_m[i], row.velocity_m_s[i] = state[i] - gone[i] * has_limbs, state[3 + i] - gone[3 + i] * has_limbs
    for i in range(6):
        for j in range(6):
            covariance[i, j] += gone[i] * gone[j] / 2

    row.track_id, row.coasting, row.misfit = track.id, track.seen_sample != book.sample, track.misfit
    row.noise_scale, row.fading = track.filter.scale, track.filter.fading
    row.manoeuvre_probability = track.filter.weights[1] if rules.tuning.kind == kalman.IMM else math.nan
    row.n_positions = 0 if row.coasting else body.count
    row.velocity_spread_m_s = math.sqrt(body.extent[DOPPLER, DOPPLER]) if rules.is_measured[DOPPLER] else math.nan
