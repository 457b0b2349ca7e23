"""What the tracker's kernels work on: the tracks, and the settings as plain numbers."""

from typing import NamedTuple

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.tracking.kalman import FILTER, Tuning

BODY = np.dtype(
    [
        ("scatter", "f8", (4, 4)),
        ("extent", "f8", (4, 4)),  # the scatter, less what noise has made negative
        ("power", "f8"),
        ("count", "i8"),
        ("concentration", "f8"),
        ("offset", "f8", 4),  # of the last centroid from where it was expected
        ("jitter", "f8", 4),  # the variance of the centroid from window to window, beyond its noise
        ("lag", "f8", 4),  # the mean offset
        ("lag_noise", "f8", 4),  # its variance if the motion model holds
        ("updates", "i8"),
    ]
)

FOLDING = np.dtype(
    [
        ("is_open", "?"),  # whether the fold is still in doubt
        ("is_suspect", "?"),
        ("range_m", "f8"),  # as last measured
        ("velocity_m_s", "f8"),  # likewise
        ("drift_m", "f8"),  # the change of range since the track began, less what the Doppler shift accounts for
        ("span_s", "f8"),
        ("proposed", "f8"),  # the folds that the last stretch of a confirmed track has shown
    ],
    align=True,
)

# What a track expects of the readings of the window in hand.
EXPECTATION = np.dtype(
    [
        ("values", "f8", 4),
        ("own", "f8", 4),  # the variance that the track's own error gives a reading's offset
        ("likely", "f8", (4, 4)),  # the covariance of that offset, less the reading's noise
        ("widest", "f8", (4, 4)),  # the same in a manoeuvre, and out to the ends of the largest body
        ("side", "f8", 3),  # the unit vector across its heading
        ("width", "f8"),  # of the largest body that way, over its length
        ("slack_m", "f8"),  # how far off in range it may be, if its Doppler has folded
    ]
)

TRACK = np.dtype(
    [
        ("id", "i8"),  # 0 until it is confirmed
        ("hits", "i8"),  # less those that were ghosts
        ("born_s", "f8"),
        ("seen_s", "f8"),
        ("seen_sample", "i8"),
        ("bias", "f8", 4),  # of its last reading
        ("misfit", "?"),
        ("has_ended", "?"),  # and is still to be taken out of the array
        ("contradicted", "f8"),  # how often the phases have shown another fold than the range has
        ("duplicate", "i8"),  # windows for which it has kept beside an older track
        ("absent", "i8"),  # windows in a row in which nothing at all lay at its range
        ("state", "f8", 6),  # at the window in hand
        ("covariance", "f8", (6, 6)),
        ("filter", FILTER),
        ("body", BODY),
        ("folding", FOLDING),
        ("expected", EXPECTATION),
    ],
    align=True,
)

# A track as it was last seen.
UNSEEN = np.dtype(
    [
        ("id", "i8"),
        ("seen_s", "f8"),
        ("state", "f8", 6),
        ("radius_m", "f8"),  # of the place where it would come back
        ("may_stop", "?"),
        ("is_crossing", "?"),
    ],
    align=True,
)

BOOK = np.dtype(
    [
        *((name, "i8") for name in ("tracks", "confirmed", "ended", "last_id")),
        ("sample", "i8"),  # of the window in hand
        ("time_s", "f8"),
        ("blind_m_s", "f8"),  # the radial speed that the removal of DC takes with it
        *((name, "?") for name in ("saw_ambiguity", "saw_contradiction", "was_full")),  # for the caller to report
    ],
    align=True,
)


class TrackRules(NamedTuple):
    tuning: Tuning
    is_measured: tuple[bool, bool, bool, bool]  # each part
    parts: int  # that are measured
    fold: tuple[float, float, float, float]  # what one fold of the Doppler shift adds to each part
    transmitters: int
    limit: float  # of the squared distance in a gate
    exponent: float  # of an echo's power, in its weight
    size_m: float  # the length of the largest body
    speed_std_m_s: float
    doppler_error_m_s: float
    coast_s: float
    memory_s: float
    confirm_hits: int
    max_tracks: int


class Store(NamedTuple):
    """The arrays have room to spare, and the book says how much of each is in use."""

    book: Array  # one BOOK
    tracks: Array
    pasts: Array  # (track, row, part): for each one's filter
    ended: Array  # of UNSEEN, oldest first
    unseen: Array  # one UNSEEN, as scratch space
    blank: Array  # one TRACK
    blank_past: Array
