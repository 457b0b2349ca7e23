"""Fetches the samples of the next strip from memory, a line at a time, while the filters work on this one.

The filters leave the memory idle, and a gather leaves the arithmetic idle, so together they take little longer than
either. It only gives hints, and changes no result. A record of zeros asks for nothing.
"""

import numpy as np

from radar_pipeline.dsp.simd.compiler import inline_kernel
from radar_pipeline.dsp.simd.lanes import Record, prefetch_address

LINE_BYTES = 64

# Line i lies at start + (i >> shift) * stride + (i & mask) * LINE_BYTES.
LOOKAHEAD = np.dtype([(name, np.int64) for name in ("start", "stride", "shift", "mask", "next", "last")])

Cursor = tuple[int, int, int, int, int]


@inline_kernel
def aim(ahead: Record, start: int, stride: int, row_bytes: int, rows: int) -> None:
    """At `rows` runs of bytes, from the address `start` on."""
    shift = 0
    while LINE_BYTES << shift < row_bytes:
        shift += 1
    ahead.start, ahead.stride, ahead.shift, ahead.mask = start + LINE_BYTES - 1, stride, shift, (1 << shift) - 1
    ahead.next, ahead.last = 0, max((rows << shift) - 1, 0)


@inline_kernel
def cursor(ahead: Record) -> Cursor:
    """For a hot loop to keep in registers."""
    return ahead.start, ahead.stride, ahead.shift, ahead.mask, ahead.last


@inline_kernel
def fetch(where: Cursor, line: int) -> None:
    start, stride, shift, mask, last = where
    line = min(line, last)
    prefetch_address(start + (line >> shift) * stride + (line & mask) * LINE_BYTES)
