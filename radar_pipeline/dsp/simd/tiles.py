"""Gets samples from the caller's array into the layout that the filters run on.

A tile is shaped (row, time, lane), and a lane is one window of one bin. A row is a real channel, or a complex one's I
or Q, so row = channel * parts + part. Values have the DC level taken off, and are scaled so that a row's noise has
about unit variance. That is what makes the filters indifferent to amplitude scale and channel gain. It also lets a tile
be float32: the rounding is then 30 dB below the least noise that a fit ever reports.

One instant of a tile is a single cache line of the samples, and lines that lie far apart are slow to fetch. So a strip
of several tiles is filled in one pass.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from radar_pipeline.core.limits import MAX_CHANNELS
from radar_pipeline.core.sampletypes import Array, DType, as_parts, is_complex, part_type
from radar_pipeline.dsp.simd.compiler import Record, inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import (
    LANES,
    Lanes,
    aligned_zeros,
    evens,
    if_below,
    larger,
    like,
    load,
    odds,
    pick,
    prefetch,
    read,
    smaller,
    splat,
    sqrt,
    store,
)

_INSTANTS = 4  # copied in one visit to a tile
_STRIP_COLUMNS = 128
_STRIP_BYTES = 2**21

BY_LANE = (LANES,)
BY_CHANNEL = (MAX_CHANNELS, LANES)
BY_ROW = (2 * MAX_CHANNELS, LANES)

# Which bins a tile holds, and how: tile value = (sample - level) * scale. A dead channel has scale 0.
TILE = np.dtype(
    [
        ("bin", np.int64, BY_LANE),
        ("start", np.int64, BY_LANE),  # of its window in the samples
        ("offsets", np.int64, BY_LANE),  # of each lane's values from the first one's
        ("level", np.float64, BY_ROW),
        ("scale", np.float64, BY_CHANNEL),
        ("unit", np.float64, BY_CHANNEL),  # 1 / scale, or 0
        ("lowest", np.float64, BY_LANE),  # of the samples, where they are integers
        ("highest", np.float64, BY_LANE),
        ("count", np.int64),  # lanes in use
        ("adjacent", np.int64),  # whether the lanes lie side by side in the samples
        ("padding", np.int64, (6,)),  # to a whole number of cache lines
    ],
    align=True,
)


class Shape(NamedTuple):
    window: int
    channels: int
    parts: int
    bins: int  # of the whole stream


class FlatSamples(NamedTuple):
    """Flat samples, in the one of three arrays that is not empty. This way one compiled program reads every type."""

    float32: Array
    float64: Array
    int16: Array
    lowest: float  # a sample at either limit is clipped
    highest: float
    still_power: Array  # (window x bin) as in `Windows`, or empty. Where it is given, the windows lie end to end


class Strip(NamedTuple):
    tiles: Array  # (tile)
    values: Array  # (tile, row, time, lane)


_KERNEL_TYPES = (np.dtype(np.float32), np.dtype(np.float64), np.dtype(np.int16))


def _kernel_type(part: DType) -> DType:
    """The narrowest type that kernels read and that holds `part` exactly, or failing that float64."""
    return next((kind for kind in _KERNEL_TYPES[::-2] if np.can_cast(part, kind)), _KERNEL_TYPES[1])


def window_buffer(window: int, like: Array) -> Array:
    """Room for a window of such samples, in a type that kernels read without another copy."""
    return np.empty((window, *like.shape[1:], 2 if is_complex(like.dtype) else 1), _kernel_type(part_type(like.dtype)))


def flat_samples(samples: Array, stored_as: DType, still_power: Array | None = None) -> FlatSamples:
    """Copies only samples that are strided, misaligned or of another type. `stored_as` gives the limits."""
    place, fields = _empty_source(stored_as)
    flat = as_parts(samples).reshape(-1).astype(_KERNEL_TYPES[place], copy=False)
    flat = flat if flat.flags.aligned else flat.copy()
    flat.setflags(write=False)  # the kernels are compiled for such arrays
    source = FlatSamples._make((*fields[:place], flat, *fields[place + 1 :]))
    return source if still_power is None else source._replace(still_power=still_power.ravel())


@cache
def _empty_source(stored_as: DType) -> tuple[int, tuple[Any, ...]]:
    """Return the fields of `FlatSamples` with no samples, and the place of the one that such samples go in."""
    part = part_type(stored_as)
    lowest, highest = (np.iinfo(part).min, np.iinfo(part).max) if part.kind in "iu" else (-np.inf, np.inf)
    arrays = (np.frombuffer(b"", kind) for kind in _KERNEL_TYPES)
    return _KERNEL_TYPES.index(_kernel_type(part)), (*arrays, float(lowest), float(highest), np.zeros(0))


NO_SAMPLES = FlatSamples._make(_empty_source(_KERNEL_TYPES[0])[1])


@kernel
def value_at(source: FlatSamples, at: int) -> float:
    if source.float32.size:
        return np.float64(source.float32[at])
    return np.float64(source.int16[at] if source.int16.size else source.float64[at])


def new_strip(shape: Shape, bins: int, precision: type = np.float32) -> Strip:
    """With no more tiles than `bins` can fill."""
    # An odd row length keeps the rows of one instant out of each other's cache sets.
    size = (shape.channels * shape.parts, shape.window | 1, LANES)
    fit = _STRIP_BYTES // (math.prod(size) * np.dtype(precision).itemsize)
    count = max(min(_STRIP_COLUMNS // (shape.parts * LANES), -(-bins // LANES), fit), 1)
    return Strip(aligned_zeros(count, TILE), aligned_zeros((count, *size), precision))


@kernel
def assign(strip: Strip, queue: Array, first: int, stop: int, start: int) -> int:
    """Give the lanes the window at `start` of a queue's next bins, and return how many tiles they take.

    Spare lanes repeat the last bin.
    """
    used = min(len(strip.tiles), (stop - first + LANES - 1) // LANES)
    for number in range(used):
        tile, at = strip.tiles[number], first + number * LANES
        tile.count = min(LANES, stop - at)
        for lane in range(LANES):
            tile.bin[lane], tile.start[lane] = queue[at + min(lane, tile.count - 1)], start
    return used


@kernel
def level_lane(tile: Record, lane: int, shape: Shape, mean: Array, variance: Array) -> None:
    """Prepare a lane for `gather`, from the means shaped (channel, column) and the variances (bin, channel)."""
    bin_ = tile.bin[lane]
    for k in range(shape.channels):
        tile.scale[k, lane] = variance[bin_, k]
        for part in range(shape.parts):
            tile.level[k * shape.parts + part, lane] = mean[k, bin_ * shape.parts + part]


@kernel
def level_tile(tile: Record, shape: Shape, mean: Array, variance: Array) -> None:
    """The same for all its lanes."""
    for lane in range(LANES):
        level_lane(tile, lane, shape, mean, variance)


@kernel
def set_units(tile: Record, shape: Shape) -> None:
    """On entry `tile.scale` holds the variance that each channel is to be divided by, or 0 for a dead one."""
    for k in range(shape.channels):
        variance = load(tile.scale, k)
        set_unit(tile, k, if_below(0.0, variance, sqrt(larger(variance, 1e-300) * (1 / shape.parts)), 0.0))


@kernel
def gather(source: FlatSamples, shape: Shape, first_bin: int, strip: Strip, used: int) -> None:
    """Fill the first `used` tiles with their windows of the bins `first_bin + tile.bin`. It calls `set_units`."""
    for number in range(used):
        tile = strip.tiles[number]
        tile.adjacent = True
        for lane in range(LANES):
            later = (tile.start[lane] - tile.start[0]) * shape.channels * shape.bins
            tile.offsets[lane] = (later + tile.bin[lane] - tile.bin[0]) * shape.parts
            tile.adjacent &= tile.offsets[lane] == lane * shape.parts
        set_units(tile, shape)
        store(splat(np.inf), tile.lowest)
        store(splat(-np.inf), tile.highest)
    origin, has_limits = first_bin * shape.parts, source.highest < np.inf
    if source.float32.size:
        _gather(source.float32, origin, shape, has_limits, strip.tiles[:used], strip.values)
    elif source.int16.size:
        _gather(source.int16, origin, shape, has_limits, strip.tiles[:used], strip.values)
    else:
        _gather(source.float64, origin, shape, has_limits, strip.tiles[:used], strip.values)


@inline_kernel
def set_unit(tile: Record, channel: int, unit: Lanes) -> None:
    store(unit, tile.unit, channel)
    store(if_below(0.0, unit, 1.0 / unit, 0.0), tile.scale, channel)


@inline_kernel
def _gather(raw: Array, origin: int, shape: Shape, has_limits: bool, tiles: Array, values: Array) -> None:
    window, channels, parts, bins = shape
    stride = bins * parts
    instant = channels * stride
    for first in range(0, window, _INSTANTS):
        for k in range(channels):
            # Rows lie too far apart for the processor to fetch the next by itself.
            ahead = (stride if k + 1 < channels else _INSTANTS * instant - k * stride) + LANES - 1
            for number in range(len(tiles)):
                tile, row = tiles[number], k * parts
                at = origin + (tile.start[0] + first) * instant + k * stride + tile.bin[0] * parts
                adjacent = tile.adjacent
                scale = like(load(tile.scale, k), raw, values)
                level_i = like(load(tile.level, row), raw, values)
                level_q = like(load(tile.level, row + parts - 1), raw, values)
                lowest, highest = like(math.inf, raw), like(-math.inf, raw)
                for n in range(first, min(first + _INSTANTS, window)):
                    prefetch(raw, at + ahead)
                    if parts == 1:
                        i = q = read(raw, at) if adjacent else _scattered(raw, at, tile)
                    else:
                        prefetch(raw, at + ahead + LANES)
                        if adjacent:
                            low, high = read(raw, at), read(raw, at + LANES)
                            i, q = evens(low, high), odds(low, high)
                        else:
                            i, q = _scattered(raw, at, tile), _scattered(raw, at + 1, tile)
                        store((q - level_q) * scale, values, number, row + 1, n)
                    store((i - level_i) * scale, values, number, row, n)
                    if has_limits:
                        lowest, highest = smaller(smaller(i, q), lowest), larger(larger(i, q), highest)
                    at += instant
                if has_limits:
                    store(smaller(lowest, load(tile.lowest)), tile.lowest)
                    store(larger(highest, load(tile.highest)), tile.highest)


@inline_kernel
def _scattered(raw: Array, at: int, tile: Record) -> Lanes:
    return like(raw[np.uint64(at)], raw) if tile.count == 1 else pick(raw, at, tile.offsets)


@inline_kernel
def is_clipped(source: FlatSamples, tile: Record, lane: int) -> bool:
    return bool(tile.lowest[lane] <= source.lowest or tile.highest[lane] >= source.highest)
