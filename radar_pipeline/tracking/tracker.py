"""Keeps one track for each object: starts, updates, confirms, merges and ends them. docs/objects.md has the method."""

import logging
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.simd.compiler import compiled
from radar_pipeline.settings.solver import TrackSettings
from radar_pipeline.tracking import constants, kalman, stepping
from radar_pipeline.tracking.readings import READING
from radar_pipeline.tracking.tracks import BOOK, TRACK, UNSEEN, Store, TrackRules

log = logging.getLogger(__name__)

_WARNINGS = {
    "saw_ambiguity": "An ambiguous bearing starts no track. Narrow solver.azimuth_range_deg to settle it.",
    "saw_contradiction": (
        "A track's change of range contradicts the Doppler fold that its phases show. "
        "Check fmcw.inverted_transmitters, and calibrate."
    ),
    "was_full": "There are track.max_tracks tracks, so some positions start none.",
}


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
        self._rules = rules = _rules_of(options, radar, self.has_doppler)
        book, blank, ended = np.zeros(1, BOOK), np.zeros(1, TRACK), np.zeros(options.max_tracks, UNSEEN)
        blank["filter"], past = kalman.blank(rules.tuning, rules.parts)
        self._store = Store(book, blank.copy(), past[None].copy(), ended, np.zeros(1, UNSEEN), blank, past)
        self._book["last_id"] = last_id

    @property
    def _book(self) -> Any:
        return self._store.book[0]

    def __len__(self) -> int:
        return int(self._book["confirmed"])

    @property
    def last_id(self) -> int:
        return int(self._book["last_id"])

    def step(self, seen: Array, time_s: float, sample: int, window: int) -> Array:
        """Take one window's readings, which may be none, and return a TRACK_ROW for each confirmed track."""
        store = self._store
        if (needed := min(int(self._book["tracks"]) + len(seen), self._rules.max_tracks)) > len(store.tracks):
            order = np.arange(2 * needed) % len(store.tracks)
            self._store = store = store._replace(tracks=store.tracks[order], pasts=store.pasts[order])
        arguments = store, self._rules, seen, float(time_s), int(sample), int(window)
        rows = compiled(stepping.step, *arguments, allocates=True)(*arguments)
        for name, text in _WARNINGS.items():
            if self._book[name]:
                self._book[name] = False
                log.warning(text)
        return np.asarray(rows[rows["track_id"].argsort()])


def warm_up() -> None:
    """Load or compile the kernels, so that no stream has to."""
    Tracker(TrackSettings(), Sensor(False, False, 1.0, 0.0, 1)).step(np.zeros(0, READING), 0.0, 0, 1)


def _rules_of(options: TrackSettings, radar: Sensor, has_doppler: bool) -> TrackRules:
    is_measured = True, True, bool(radar.has_elevation), bool(has_doppler)
    parts, bulk = sum(is_measured), max(options.object_size_m / constants.ONE_CENTRE_M, 1.0) ** 2
    # A large object's centroid is too noisy to show a turn in time, so its filter must be ready for one.
    steady = options.process_noise * bulk
    process_noise = steady, max(options.manoeuvre_noise, steady)
    # A bin's range errs the same way for many windows on end, which second differences would take for no noise.
    least_scale = 1.0
    return TrackRules(
        tuning=kalman.tuning_of(options.filter, parts, process_noise, not radar.has_elevation, least_scale, 0.0),
        is_measured=is_measured,
        parts=parts,
        fold=(float(radar.fold_m), 0.0, 0.0, float(radar.fold_m_s)),
        transmitters=radar.transmitters,
        limit=float(special.chdtri(parts, constants.GATE_RATE)),
        exponent=1 / bulk,
        size_m=float(options.object_size_m),
        speed_std_m_s=float(options.speed_std_m_s),
        doppler_error_m_s=float(options.doppler_error_m_s),
        coast_s=float(options.coast_s),
        memory_s=float(options.memory_s),
        confirm_hits=options.confirm_hits,
        max_tracks=options.max_tracks,
    )
