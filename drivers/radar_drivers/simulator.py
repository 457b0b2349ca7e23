"""Plays the scene of the `simulation` settings."""

import itertools
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from radar_pipeline.core.block import Block
from radar_pipeline.settings.scene import Scene
from radar_pipeline.simulation import RawSimulator, Simulator
from radar_pipeline.transport.pacing import PIECE_S, Timing, paced


@dataclass
class SimulatorSource:
    scene: Scene
    speed: float
    endless: bool
    skipped: Counter[str] = field(default_factory=Counter)

    def blocks(self) -> Iterator[Block]:
        return self._raw_blocks() if self.scene.is_raw else self._binned_blocks()

    def _block_length(self, rate_hz: float, longest: int) -> int:
        return min(max(round(rate_hz * self.speed * PIECE_S), 1), longest) if self.speed else longest

    def _binned_blocks(self) -> Iterator[Block]:
        simulator = Simulator(self.scene)
        size = self._block_length(self.scene.sample_rate_hz, simulator.block_length)
        blocks = map(simulator.take, itertools.repeat(size)) if self.endless else simulator.blocks(size)
        began_ns = time.time_ns()
        period_ns = 1e9 / self.scene.sample_rate_hz
        stamped = (replace(block, time_ns=began_ns + round((block.first_sample or 0) * period_ns)) for block in blocks)
        return paced(stamped, self.speed, Timing())

    def _raw_blocks(self) -> Iterator[Block]:
        simulator = RawSimulator(self.scene)
        radar = self.scene.radar
        blocks = simulator.blocks(self._block_length(radar.rate_hz, simulator.block_length), self.endless)
        began_ns = time.time_ns()
        stamped = (replace(block, time_ns=began_ns + (block.time_ns or 0)) for block in blocks)
        return paced(stamped, self.speed, Timing(frame_period_s=radar.fmcw.frame_period_s))
