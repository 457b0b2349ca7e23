"""Unsigned samples are offset binary: the middle of their range stands for zero."""

from dataclasses import replace

import numpy as np

from radar_pipeline.core.block import Block
from radar_pipeline.core.sampletypes import Array, as_parts, paired, part_type
from radar_pipeline.frontends.stage import FrontEnd, Signal
from radar_pipeline.settings import Settings


class Midpoint(FrontEnd):
    """It is needed only under `gate.remove_dc: false`, where the midpoint would pass for a still echo."""

    @classmethod
    def build(cls, settings: Settings, signal: Signal) -> tuple[FrontEnd, Signal] | None:
        if settings.gate.remove_dc or part_type(signal.layout.dtype).kind != "u":
            return None
        return cls(), signal.reduced(dtype=signed(np.empty((0, 1, 1), signal.layout.dtype)).dtype)

    def process(self, block: Block, follows: bool) -> Block:
        return replace(block, samples=signed(block.samples))


def signed(samples: Array) -> Array:
    """Return unsigned integers, real or complex, less their midpoint, as signed ones of the same width."""
    parts = as_parts(samples)
    width = parts.dtype.itemsize
    parts = (parts ^ parts.dtype.type(1 << (8 * width - 1))).view(f"i{width}")
    return paired(parts[..., 0], parts[..., 1]) if samples.dtype.names else parts[..., 0]
