"""Plays recorded or simulated blocks at the pace of their own sample rate."""

import time
from collections.abc import Callable, Iterable, Iterator

from radar_pipeline.core.block import Block
from radar_pipeline.core.errors import SettingsError

PIECE_S = 0.01


def paced(
    blocks: Iterable[Block],
    speed: float,
    rate_hz: float | None,
    sleep: Callable[[float], object] = time.sleep,
    pause_s: float = 0.0,
) -> Iterator[Block]:
    """Gives each piece when its last sample is due. Speed 0 does not wait. `rate_hz` overrides the blocks' own.

    Gaps take no time. The pause between frames takes `pause_s`, where a block starts a frame. After a hold-up of more
    than a second it does not hurry to catch up.
    """
    due = None
    for block in blocks:
        rate = rate_hz or block.sample_rate_hz
        if not speed or not len(block):
            yield block
            continue
        if rate is None:
            raise SettingsError("stream.sample_rate_hz is not set, and the samples do not come with a rate")
        if due is not None and block.frame_samples and (block.first_sample or 0) % block.frame_samples == 0:
            due += pause_s / speed
        for piece in block.pieces(max(round(rate * speed * PIECE_S), 1)):
            now = time.monotonic()
            due = (now if due is None or due < now - 1 else due) + len(piece) / (rate * speed)
            if due > now:
                sleep(due - now)
            yield piece
