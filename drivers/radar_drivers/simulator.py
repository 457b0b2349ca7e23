"""Plays the scene of the `simulation` settings."""

import itertools
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from radar_pipeline.model import Block
from radar_pipeline.pacing import PIECE_S, paced
from radar_pipeline.settings.scene import Scene
from radar_pipeline.simulation import Simulator


@dataclass
class SimulatorSource:
    scene: Scene
    speed: float
    endless: bool
    skipped: Counter[str] = field(default_factory=Counter)

    def blocks(self) -> Iterator[Block]:
        simulator = Simulator(self.scene)
        size = min(max(round(self.scene.sample_rate_hz * self.speed * PIECE_S), 1), simulator.block_length)
        size = size if self.speed else simulator.block_length
        blocks = map(simulator.take, itertools.repeat(size)) if self.endless else simulator.blocks(size)
        began_ns, period_ns = time.time_ns(), 1e9 / self.scene.sample_rate_hz
        stamped = (replace(block, time_ns=began_ns + round((block.first_sample or 0) * period_ns)) for block in blocks)
        return paced(stamped, self.speed, None)
