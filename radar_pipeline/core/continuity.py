"""Follows the sample indices of a stream, and counts the samples that never arrived."""

from dataclasses import dataclass, replace

from radar_pipeline.core.block import Block
from radar_pipeline.core.errors import InputError


@dataclass
class Continuity:
    """Drivers, senders, the daemon, the pipeline and `probe` all place their blocks with this.

    Attributes:
        next_sample: The index that should come next. None before the first block, which may start anywhere.
        lost: Instants that were jumped over.
        gaps: The number of such jumps.
    """

    next_sample: int | None = None
    lost: int = 0
    gaps: int = 0

    def jump(self, block: Block) -> int:
        """Return how far the block starts after the sample that should come next.

        It is negative for one that goes back.
        """
        return 0 if block.first_sample is None or self.next_sample is None else block.first_sample - self.next_sample

    def place(self, block: Block) -> tuple[Block, int]:
        """Return the block with its index filled in, and the instants lost before it.

        Raises InputError if it goes backwards, and then nothing has changed.
        """
        if (lost := self.jump(block)) < 0:
            raise InputError(
                f"a block goes backwards: it starts at sample {block.first_sample}, and {self.next_sample} is next"
            )
        if block.first_sample is None:
            block = replace(block, first_sample=self.next_sample or 0)
        self.next_sample = (block.first_sample or 0) + len(block)
        self.lost += lost
        self.gaps += lost > 0
        return block, lost
