"""Blocks that wait for processing, bounded in bytes."""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

from radar_pipeline.core.block import Block

_OVERHEAD_BYTES = 1024  # of the objects around a block's samples


class Waiting(NamedTuple):
    block: Block
    epoch: int
    arrived_at: float


def cost_bytes(block: Block) -> int:
    return block.samples.nbytes + _OVERHEAD_BYTES


class Backlog:
    """It is full at `capacity_bytes`, and may pass that by one block, so that a block of any size gets through."""

    def __init__(self, capacity_bytes: int) -> None:
        self.capacity_bytes = capacity_bytes
        self.bytes = self.samples = self.samples_shed = self.blocks_shed = 0
        self._queue: deque[Waiting] = deque()
        self._shed_mark: Waiting | None = None

    def __len__(self) -> int:
        return len(self._queue)

    @property
    def is_full(self) -> bool:
        return self.bytes >= self.capacity_bytes

    def add(self, waiting: Waiting, may_shed: bool) -> None:
        """Sheds the oldest blocks if it is full, since the newest results are the ones that matter."""
        while may_shed and self.is_full:
            shed = self._remove()
            self.count_shed(shed.block)
            if shed.block.new_frame:  # the samples go, but later times and windows still depend on the boundary
                self._shed_mark = shed._replace(block=replace(shed.block, samples=shed.block.samples[:0].copy()))
        self._queue.append(waiting)
        self.bytes += cost_bytes(waiting.block)
        self.samples += len(waiting.block)

    def count_shed(self, block: Block) -> None:
        self.samples_shed += len(block)
        self.blocks_shed += 1

    def take(self) -> Waiting:
        mark = self._shed_mark
        self._shed_mark = None
        return mark or self._remove()

    def _remove(self) -> Waiting:
        waiting = self._queue.popleft()
        self.bytes -= cost_bytes(waiting.block)
        self.samples -= len(waiting.block)
        return waiting
