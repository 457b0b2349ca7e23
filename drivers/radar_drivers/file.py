"""Plays a capture."""

import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from radar_pipeline.captures import Capture
from radar_pipeline.core.block import Block
from radar_pipeline.core.errors import InputError, SettingsError
from radar_pipeline.transport.pacing import Timing, paced


@dataclass
class FileSource:
    capture: Capture
    timing: Timing
    speed: float
    loop: bool
    skipped: Counter[str] = field(default_factory=Counter)

    def blocks(self) -> Iterator[Block]:
        return paced(self._passes(), self.speed, self.timing)

    def _passes(self) -> Iterator[Block]:
        """Yield the capture's blocks, pass after pass.

        Each pass is a run of its own, since the end of a capture does not join its start.
        """
        for number in itertools.count() if self.loop else [0]:
            for block in self.capture.blocks():
                rate_hz = self.timing.rate_hz or block.sample_rate_hz
                if rate_hz is None:
                    raise SettingsError("stream.sample_rate_hz is not set, and the capture does not have a rate")
                yield replace(block, sample_rate_hz=rate_hz, run=f"{number} {block.run}")
        if self.capture.damage:
            raise InputError(self.capture.damage)
