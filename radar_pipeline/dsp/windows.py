"""Cuts a stream into jumping windows that never span a gap, a frame boundary or a retune, and counts every sample."""

import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from radar_pipeline.dsp.tiles import as_parts, window_buffer
from radar_pipeline.errors import InputError
from radar_pipeline.model import Block, Counters
from radar_pipeline.sampletypes import Array
from radar_pipeline.timeline import NO_TIME, Timeline

log = logging.getLogger(__name__)


class Windows(NamedTuple):
    """Whole windows within one array. Everything but `samples` has one value for each window."""

    samples: Array
    offsets: Array  # where it begins in `samples`
    start_sample: Array
    time_ns: Array  # of its centre, or NO_TIME
    follows: Array  # whether it is contiguous with the window before it

    def select(self, first: int, stop: int) -> "Windows":
        """Some of the windows, with only the samples that they span."""
        offsets = self.offsets[first:stop]
        end = self.offsets[stop] if stop < len(self.offsets) else None
        return Windows(
            self.samples[offsets[0] : end], offsets - offsets[0], *(column[first:stop] for column in self[2:])
        )


class Windower:
    """Windows that lie inside a block are not copied. Only one that spans blocks is assembled in a buffer."""

    def __init__(self, window: int, frame_samples: int | None, rate_hz: float, counters: Counters) -> None:
        self._window, self._frame, self._counters = window, frame_samples, counters
        self._timeline = Timeline(rate_hz, frame_samples)
        self._buffer: Array | None = None
        self._carrier_hz: float | None = None
        self._held = 0
        self._held_time_ns = NO_TIME
        self._stretch_start = 0  # where the samples last became contiguous
        self._stretch_is_frame = False

    def cut(self, block: Block) -> Iterator[Windows]:
        """The windows that this block completes. Each must be used before the next is asked for."""
        timeline, counters = self._timeline, self._counters
        expected = timeline.next_sample
        first = (expected or 0) if block.first_sample is None else int(block.first_sample)
        if expected is not None and first < expected:
            raise InputError(f"a block goes backwards: it starts at sample {first}, and {expected} is next")
        lost = 0 if expected is None else first - expected
        retuned = None not in (block.carrier_hz, self._carrier_hz) and block.carrier_hz != self._carrier_hz
        self._carrier_hz = block.carrier_hz or self._carrier_hz
        if expected is None or lost or block.new_frame or retuned:
            if block.new_frame and self._stretch_is_frame and not lost:
                self._check_frame(first - self._stretch_start)
            self.discard()
            self._stretch_start, self._stretch_is_frame = first, block.new_frame or expected is None
        counters.samples_lost += lost
        counters.gaps += lost > 0
        counters.samples_received += len(block)
        counters.samples_pending += len(block)
        timeline.advance(first, len(block), block.time_ns, block.new_frame)
        yield from self._cut(block.samples, first)

    def discard(self) -> None:
        """Give up the samples of the unfinished window."""
        self._counters.samples_discarded += self._held
        self._counters.samples_pending -= self._held
        self._held = 0

    def _check_frame(self, length: int) -> None:
        if 0 < length < self._window:
            self._counters.frames_too_short += 1
            log.error(
                "A frame of %d samples is shorter than the window of %d, and was discarded. "
                "Set gate.window to %d or less.",
                *(length, self._window, length),
            )

    def _cut(self, samples: Array, first: int) -> Iterator[Windows]:
        window, stop, at = self._window, first + len(samples), first
        if self._held:
            at += self._hold(samples[: window - self._held])
            if self._held < window:
                return
            assert self._buffer is not None
            self._held = 0
            yield self._windows(self._buffer, at - window, np.array([at - window]), np.array([self._held_time_ns]))
        starts = self._starts(at, stop)
        whole = starts[starts + window <= stop]
        tail = stop - int(starts[-1]) if len(starts) > len(whole) else 0
        unused = stop - at - len(whole) * window - tail  # the ends of frames that are not whole windows long
        self._counters.samples_discarded += unused
        self._counters.samples_pending -= unused
        times = self._timeline.times_ns(starts, (window - 1) / 2)
        if len(whole):
            yield self._windows(samples, first, whole, times[: len(whole)])
        if tail:
            self._held_time_ns = int(times[-1])
            self._hold(samples[-tail:])

    def _starts(self, at: int, stop: int) -> Array:
        """Where windows begin, from `at` up to `stop`."""
        window, frame, timeline = self._window, self._frame, self._timeline
        if frame is None:
            return np.arange(at, stop, window)
        frame_start = timeline.frame_start(at)
        origin, frame_end = max(frame_start, self._stretch_start), frame_start + frame
        in_this_frame = np.arange(at + (origin - at) % window, min(stop, frame_end - window + 1), window)
        within = np.arange(0, min(frame - window + 1, max(stop - frame_end, 0)), window)
        later = (np.arange(frame_end, stop, frame)[:, None] + within).ravel()
        return np.concatenate([in_this_frame, later[later < stop]])

    def _hold(self, samples: Array) -> int:
        if self._buffer is None:
            self._buffer = window_buffer(self._window, samples)
        self._buffer[self._held : self._held + len(samples)] = as_parts(samples)
        self._held += len(samples)
        return len(samples)

    def _windows(self, samples: Array, first: int, starts: Array, times: Array) -> Windows:
        used = len(starts) * self._window
        self._counters.samples_processed += used
        self._counters.samples_pending -= used
        follows = starts != self._stretch_start
        if self._frame:
            follows &= starts != self._timeline.frame_start(starts)
        return Windows(samples, starts - first, starts, times, follows)
