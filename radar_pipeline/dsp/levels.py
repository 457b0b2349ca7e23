"""The mean and variance of every channel and bin of a window, in one pass over the samples."""

import math
from typing import NamedTuple

import numpy as np

from radar_pipeline.dsp.compiler import inline_kernel, kernel
from radar_pipeline.dsp.lanes import LANES, Lanes, Record, aligned_zeros, load, prefetch, splat, store
from radar_pipeline.dsp.tiles import Shape, Source
from radar_pipeline.sampletypes import Array

_INSTANTS = 8  # summed in registers between visits to the running sums


class Levels(NamedTuple):
    """Of the bins from `first_bin` on. A column is bin * parts + part, as in the samples."""

    first_bin: int
    mean: Array  # (channel, column)
    spread: Array  # (channel, column): the variance of that part
    variance: Array  # (bin, channel): of both parts together; exactly 0 for a constant channel
    pivot: Array  # (channel, column): the first sample
    spare: Array  # (lane)


def new_levels(shape: Shape, first_bin: int, count: int) -> Levels:
    columns = (shape.channels, (count * shape.parts // LANES + 1) * LANES)
    variance = np.zeros((count, shape.channels))
    return Levels(
        first_bin,
        aligned_zeros(columns),
        aligned_zeros(columns),
        variance,
        aligned_zeros(columns),
        aligned_zeros(LANES),
    )


@kernel
def measure(source: Source, start: int, shape: Shape, levels: Levels, tally: Record) -> None:
    """A NaN or an infinity leaves its own bin's variance not finite, and is counted."""
    if source.float32.size:
        _measure(source.float32, start, shape, levels, tally)
    elif source.int16.size:
        _measure(source.int16, start, shape, levels, tally)
    else:
        _measure(source.float64, start, shape, levels, tally)


@inline_kernel
def _read(raw: Array, at: int, spare: Array) -> Lanes:
    """Lanes past the wanted columns hold their neighbours in memory, and are never used."""
    if at + LANES <= raw.size:
        return load(raw, at)
    for lane in range(LANES):
        spare[lane] = raw[min(at + lane, raw.size - 1)]
    return load(spare)


@inline_kernel
def _measure(raw: Array, start: int, shape: Shape, levels: Levels, tally: Record) -> None:
    # Sums are taken about the window's first sample, so a large DC level costs no precision.
    window, channels, parts, bins = shape
    sums, squares, pivots, variances, spare = levels.mean, levels.spread, levels.pivot, levels.variance, levels.spare
    stride, columns = channels * bins * parts, len(variances) * parts
    origin = start * stride + levels.first_bin * parts
    for k in range(channels):
        for column in range(0, columns, LANES):
            store(_read(raw, origin + k * bins * parts + column, spare), pivots, k, column)
            store(splat(0.0), sums, k, column)
            store(splat(0.0), squares, k, column)
    has_holes = (
        len(variances) < bins
    )  # where the bins of other threads lie, which misleads the processor's own fetching
    for first in range(0, window, _INSTANTS):
        count = min(_INSTANTS, window - first)
        for k in range(channels):
            row = origin + first * stride + k * bins * parts
            ahead = bins * parts if k + 1 < channels else _INSTANTS * stride - k * bins * parts
            # Where a whole vector can be read from each of a full set of instants, nothing need be checked.
            plain = min(columns, raw.size - LANES - row - (count - 1) * stride) if count == _INSTANTS else 0
            for column in range(0, plain, LANES):
                pivot, total, square = load(pivots, k, column), load(sums, k, column), load(squares, k, column)
                for n in range(_INSTANTS):
                    if has_holes:
                        prefetch(raw, row + column + n * stride + ahead)
                    v = load(raw, row + column + n * stride) - pivot
                    total, square = total + v, square + v * v
                store(total, sums, k, column)
                store(square, squares, k, column)
            for column in range(max(plain + -plain % LANES, 0), columns, LANES):
                for n in range(count):
                    v = _read(raw, row + column + n * stride, spare) - load(pivots, k, column)
                    store(load(sums, k, column) + v, sums, k, column)
                    store(load(squares, k, column) + v * v, squares, k, column)
    for k in range(channels):
        for column in range(0, columns, LANES):
            total = load(sums, k, column)
            mean = total * (1 / window)
            store(mean + load(pivots, k, column), sums, k, column)
            store((load(squares, k, column) - mean * total) * (1 / (window - 1)), squares, k, column)
    for bin_ in range(len(variances)):
        for k in range(channels):
            variance = squares[k, bin_] if parts == 1 else squares[k, 2 * bin_] + squares[k, 2 * bin_ + 1]
            variances[bin_, k] = variance
            if not math.isfinite(variance):
                for n in range(window):
                    at = origin + n * stride + (k * bins + bin_) * parts
                    tally.values_not_finite += not (math.isfinite(raw[at]) and math.isfinite(raw[at + parts - 1]))
