"""One stream's range bins, shared out among several daemons."""

import itertools
from dataclasses import dataclass, replace
from typing import Self

from radar_pipeline.core.block import Block
from radar_pipeline.core.errors import InputError


@dataclass(frozen=True, eq=False)
class Share(Block):
    """Some of the bins of a block.

    Attributes:
        contiguous_from: The index at which the whole stream last began again, after a gap, a marked frame or a retune.
    """

    contiguous_from: int = 0

    def from_next_window(self, window: int, rate_hz: float) -> Self:
        """Drop the samples before the next of the windows that the other daemons take. That may leave none."""
        first = self.first_sample or 0
        if not (skipped := min((self.contiguous_from - first) % window, len(self))):
            return self
        time_ns = None if self.time_ns is None else self.time_ns + round(skipped * 1e9 / rate_hz)
        return replace(self, samples=self.samples[skipped:], first_sample=first + skipped, time_ns=time_ns)


def share_out(block: Block, count: int, contiguous_from: int) -> list[Share]:
    """Cut a block into `count` shards: nearly equal ranges of its bins, in order."""
    bins = block.layout.bins
    if bins < count:
        raise InputError(
            f"{count} daemons need a range bin each, and the samples have {bins}. If the daemons make the bins, "
            f"give the sender their pulsed settings too"
        )
    edges = [bins * number // count for number in range(count + 1)]
    whole = Share(**vars(block), contiguous_from=contiguous_from)
    return [
        replace(whole, samples=block.samples[:, :, first:stop], first_bin=block.first_bin + first)
        for first, stop in itertools.pairwise(edges)
    ]
