"""Gets samples from the caller's array into the layout that the filters run on.

A tile is one window of sixteen bins, shaped (row, time, lane). A row is a real channel, or the I or the Q of a complex
one, so row = channel * parts + part. Values are float64 with the DC level taken off, scaled so that a row's noise has
about unit variance. That is what makes the filters indifferent to amplitude scale and channel gain.
"""

from typing import NamedTuple

import numpy as np

from radar_pipeline.dsp.compiler import inline_kernel, kernel
from radar_pipeline.dsp.lanes import (
    LANES,
    Record,
    aligned_zeros,
    below,
    evens,
    larger,
    load,
    odds,
    pick,
    prefetch,
    smaller,
    splat,
    sqrt,
    store,
)
from radar_pipeline.limits import MAX_CHANNELS
from radar_pipeline.sampletypes import Array, DType, as_parts, is_complex, part_type

_AHEAD = 24  # rows of samples: they lie too far apart for the processor to fetch them early by itself

BY_LANE = (LANES,)
BY_CHANNEL = (MAX_CHANNELS, LANES)
BY_ROW = (2 * MAX_CHANNELS, LANES)

# Which bins a tile holds, and how: tile value = (sample - level) * scale. A dead channel has scale 0.
TILE = np.dtype(
    [
        ("bin", np.int64, BY_LANE),
        ("offsets", np.int64, BY_LANE),
        ("level", np.float64, BY_ROW),
        ("scale", np.float64, BY_CHANNEL),
        ("lowest", np.float64, BY_LANE),
        ("highest", np.float64, BY_LANE),
    ],
    align=True,
)


class Shape(NamedTuple):
    window: int
    channels: int
    parts: int
    bins: int  # of the whole stream


class Source(NamedTuple):
    """Flat samples, in the one of three arrays that is not empty. This way one compiled program reads every type."""

    float32: Array
    float64: Array
    int16: Array
    lowest: float  # a sample at either limit is clipped
    highest: float


_KERNEL_TYPES = (np.dtype(np.float32), np.dtype(np.float64), np.dtype(np.int16))


def _kernel_type(part: DType) -> DType:
    """The narrowest type that kernels read and that holds `part` exactly, or failing that float64."""
    return next((kind for kind in _KERNEL_TYPES[::-2] if np.can_cast(part, kind)), _KERNEL_TYPES[1])


def window_buffer(window: int, like: Array) -> Array:
    """Room for a window of such samples, in a type that kernels read without another copy."""
    return np.empty((window, *like.shape[1:], 2 if is_complex(like.dtype) else 1), _kernel_type(part_type(like.dtype)))


def source_of(samples: Array, stored_as: DType) -> Source:
    """Copies only samples that are strided, misaligned or of another type. `stored_as` gives the limits."""
    part = part_type(stored_as)
    flat = np.require(as_parts(samples).reshape(-1), _kernel_type(part), ("C", "A"))
    arrays = [flat.view() if flat.dtype == kind else np.empty(0, kind) for kind in _KERNEL_TYPES]
    for array in arrays:
        array.flags.writeable = False  # numba would compile again for the other kind
    lowest, highest = (np.iinfo(part).min, np.iinfo(part).max) if part.kind in "iu" else (-np.inf, np.inf)
    return Source(arrays[0], arrays[1], arrays[2], float(lowest), float(highest))


def tile_values(shape: Shape) -> Array:
    # An odd row length keeps the rows of one instant out of each other's cache sets.
    return aligned_zeros((shape.channels * shape.parts, shape.window | 1, LANES))


@kernel
def gather(source: Source, start: int, shape: Shape, first_bin: int, tile: Record, values: Array) -> None:
    """Fill `values` with the window at `start` of the bins `first_bin + tile.bin`.

    On entry `tile.scale` holds the variance that each channel is to be divided by, or 0 for a dead one.
    """
    for k in range(shape.channels):
        variance = load(tile.scale, k)
        store(below(0.0, variance) * sqrt(shape.parts / larger(variance, 1e-300)), tile.scale, k)
    if source.float32.size:
        _gather(source.float32, start, shape, first_bin, tile, values)
    elif source.int16.size:
        _gather(source.int16, start, shape, first_bin, tile, values)
    else:
        _gather(source.float64, start, shape, first_bin, tile, values)


@kernel
def gather_about_mean(
    source: Source, start: int, shape: Shape, first_bin: int, mean: Array, variance: Array, tile: Record, values: Array
) -> None:
    """`gather`, scaled by the window's own levels."""
    for lane in range(LANES):
        bin_ = tile.bin[lane]
        for k in range(shape.channels):
            tile.scale[k, lane] = variance[bin_, k]
            for part in range(shape.parts):
                tile.level[k * shape.parts + part, lane] = mean[k, bin_ * shape.parts + part]
    gather(source, start, shape, first_bin, tile, values)


@inline_kernel
def _gather(raw: Array, start: int, shape: Shape, first_bin: int, tile: Record, values: Array) -> None:
    window, channels, parts, bins = shape
    adjacent = True
    for lane in range(LANES):
        tile.offsets[lane] = (tile.bin[lane] - tile.bin[0]) * parts
        adjacent &= tile.bin[lane] == tile.bin[0] + lane
    offsets, stride = tile.offsets, bins * parts
    at = start * channels * stride + (first_bin + tile.bin[0]) * parts
    lowest, highest = splat(np.inf), splat(-np.inf)
    for n in range(window):
        for k in range(channels):
            scale, level = load(tile.scale, k), load(tile.level, k * parts)
            if parts == 1:
                v = load(raw, at) if adjacent else pick(raw, at, offsets)
                lowest, highest = smaller(v, lowest), larger(v, highest)
                store((v - level) * scale, values, k, n)
            else:
                if adjacent:
                    low, high = load(raw, at), load(raw, at + LANES)
                    i, q = evens(low, high), odds(low, high)
                else:
                    i, q = pick(raw, at, offsets), pick(raw, at + 1, offsets)
                lowest, highest = smaller(smaller(i, q), lowest), larger(larger(i, q), highest)
                store((i - level) * scale, values, 2 * k, n)
                store((q - load(tile.level, 2 * k + 1)) * scale, values, 2 * k + 1, n)
            prefetch(raw, at + _AHEAD * stride)
            prefetch(raw, at + _AHEAD * stride + LANES * parts - 1)
            at += stride
    store(lowest, tile.lowest)
    store(highest, tile.highest)


@kernel
def assign(tile: Record, queue: Array, first: int, stop: int) -> int:
    """Put the next bins of a queue in the lanes and return how many. Spare lanes repeat the last."""
    count = min(LANES, stop - first)
    for lane in range(LANES):
        tile.bin[lane] = queue[first + min(lane, count - 1)]
    return count


@inline_kernel
def is_clipped(source: Source, tile: Record, lane: int) -> bool:
    return bool(tile.lowest[lane] <= source.lowest or tile.highest[lane] >= source.highest)


@kernel
def rescale(values: Array, shape: Shape, variance: Array) -> None:
    """Divide the rows of each channel by the root of its `variance`, shaped (channel, lane)."""
    for row in range(shape.channels * shape.parts):
        gain = 1.0 / sqrt(load(variance, row // shape.parts))
        for n in range(shape.window):
            store(load(values, row, n) * gain, values, row, n)
