"""Turns sample indices into Unix times, as far as the source's timestamps allow."""

from typing import TypeVar

import numpy as np

from radar_pipeline.core.limits import MAX_INDEX
from radar_pipeline.core.sampletypes import Array

NO_TIME = int(np.iinfo(np.int64).min)
ROUNDING_NS = 1000
_NO_TIMES = np.array([NO_TIME])

Index = TypeVar("Index", int, Array)


class Timeline:
    """Follows one run.

    A timestamp holds through gaps of known size, and ends with its frame, since the pause between frames is unknown.
    A later one replaces it unless the two agree to within rounding, so that times do not depend on how the stream is
    cut into blocks.
    """

    def __init__(self, rate_hz: float, frame_samples: int | None = None) -> None:
        self.next_sample: int | None = None
        self._period_ns = 1e9 / rate_hz
        self._frame = frame_samples
        self._frame_origin = 0
        self._anchor: tuple[int, int] | None = None

    def advance(self, first_sample: int, count: int, time_ns: int | None, new_frame: bool) -> bool:
        """Take note of a block. Returns whether its timestamp said anything new."""
        self.next_sample = first_sample + count
        if new_frame:
            self._frame_origin = first_sample
            self._anchor = None
        if time_ns is None or abs(self.time_ns(first_sample) - time_ns) <= ROUNDING_NS:
            return False
        self._anchor = first_sample, int(time_ns)
        return True

    def starts_marked_frame(self, sample: int) -> bool:
        """Return whether a frame starts here that counting from sample 0 would not find."""
        return bool(self._frame and self.frame_start(sample) == sample and sample % self._frame)

    def frame_start(self, sample: Index) -> Index:
        """Frames count from sample 0, or from the last block that was marked as a new frame."""
        assert self._frame is not None
        start: Index = sample - (sample - self._frame_origin) % self._frame
        return start

    def time_ns(self, sample: int, later_by: float = 0.0) -> int:
        """Return the time of one sample index plus `later_by` samples, or NO_TIME."""
        return int(self.times_ns(np.array([sample]), later_by)[0])

    def times_ns(self, samples: Array, later_by: float = 0.0) -> Array:
        """Return the time of each sample index plus `later_by` samples, or NO_TIME."""
        if self._anchor is None:
            return _NO_TIMES.repeat(len(samples))
        sample, time_ns = self._anchor
        elapsed_ns = np.rint((samples - sample + later_by) * self._period_ns)
        known = elapsed_ns < MAX_INDEX
        if self._frame:
            known &= samples < self.frame_start(sample) + self._frame
        return np.where(known, time_ns + (elapsed_ns * known).astype(np.int64), NO_TIME)
