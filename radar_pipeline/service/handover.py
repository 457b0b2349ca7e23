"""Holds a new run's first blocks until the run before it has ended.

A sender that restarts may still have blocks on their way, and these arrive mixed with the new run's. So a new run takes
over only once the present one falls silent. If that goes on sending, there are two senders, and it keeps the input.
"""

import logging
from collections import deque

from radar_pipeline.core.block import Block
from radar_pipeline.service.backlog import cost_bytes

log = logging.getLogger(__name__)

SILENCE_S = 0.2
PATIENCE_S = 2.0
_STREAK = 16  # blocks of others in a row, which show that the present run has none queued
_OVERLAP = 3  # blocks of the present run after a newcomer's, which are worth a warning


class Handover:
    def __init__(self, capacity_bytes: int) -> None:
        self.overlaps = 0
        self._capacity_bytes = capacity_bytes
        self._bytes = 0
        self._held: deque[tuple[Block, float]] = deque()
        self._streak = self._overlap = 0

    def __bool__(self) -> bool:
        return bool(self._held)

    def hold(self, block: Block, now: float) -> None:
        self._held.append((block, now))
        self._bytes += cost_bytes(block)
        self._streak += 1

    def note_present_run(self, run: str) -> None:
        self._streak = 0
        self._overlap = self._overlap + 1 if self._held else 0
        if self._overlap == _OVERLAP:
            self.overlaps += 1
            text = "There are two senders on this input. Run %r keeps it, and run %r is rejected unless that ends now."
            log.warning(text, run, self._held[0][0].run)

    def is_due(self, silent_s: float, is_dry: bool) -> bool:
        """Return whether the present run has ended. `is_dry` says that nothing more is waiting on the socket."""
        is_full = self._bytes > self._capacity_bytes
        return (silent_s > SILENCE_S and (is_dry or self._streak >= _STREAK)) or (is_full and self._streak >= _STREAK)

    def release(self) -> list[Block]:
        blocks = [block for block, _ in self._held]
        self._held.clear()
        self._bytes = self._streak = self._overlap = 0
        return blocks

    def expire(self, now: float) -> list[Block]:
        """Return the blocks that have waited too long or do not fit, given that the present run has just sent."""
        expired = []
        while self._held and (now > self._held[0][1] + PATIENCE_S or self._bytes > self._capacity_bytes):
            expired.append(self._held.popleft()[0])
            self._bytes -= cost_bytes(expired[-1])
        return expired
