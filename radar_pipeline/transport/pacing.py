"""Plays recorded or simulated blocks at the pace at which the radar took them."""

import time
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Self

from radar_pipeline.core.block import Block
from radar_pipeline.core.errors import SettingsError
from radar_pipeline.settings import Settings

PIECE_S = 0.01


class Timing(NamedTuple):
    """What is known of the radar's timing beside what the blocks say. It overrides them."""

    rate_hz: float | None = None
    frame_samples: int | None = None
    frame_period_s: float | None = None

    @classmethod
    def of(cls, settings: Settings) -> Self:
        return cls(settings.stream.sample_rate_hz, settings.stream.frame_samples, settings.track.frame_period_s)


def paced(
    blocks: Iterable[Block], speed: float, timing: Timing, sleep: Callable[[float], object] = time.sleep
) -> Iterator[Block]:
    """Give each piece when its last sample is due. Speed 0 does not wait.

    Gaps take no time, and the pauses between frames take theirs only if the frames' period is known. After a hold-up of
    more than a second it does not hurry to catch up.
    """
    due, next_sample = None, 0
    for block in blocks:
        rate, frame = timing.rate_hz or block.sample_rate_hz, timing.frame_samples or block.frame_samples
        if not speed or not len(block):
            yield block
            continue
        if rate is None:
            raise SettingsError("stream.sample_rate_hz is not set, and the samples do not come with a rate")
        for piece in block.pieces(max(round(rate * speed * PIECE_S), 1)):
            first = next_sample if piece.first_sample is None else piece.first_sample
            next_sample, length_s = first + len(piece), len(piece) / rate
            if frame and timing.frame_period_s:
                frames_begun = (next_sample - 1) // frame - (first if due is None else first - 1) // frame
                length_s += frames_begun * max(timing.frame_period_s - frame / rate, 0)
            now = time.monotonic()
            due = (now if due is None or due < now - 1 else due) + length_s / speed
            if due > now:
                sleep(due - now)
            yield piece
