"""The mean and variance of every channel and bin of a window, in one pass over the samples."""

import math
from typing import NamedTuple

import numpy as np

from radar_pipeline.dsp.compiler import inline_kernel, kernel
from radar_pipeline.dsp.lanes import LANES, Lanes, Record, aligned_zeros, load, splat, store
from radar_pipeline.dsp.tiles import Shape, Source
from radar_pipeline.sampletypes import Array

_INSTANTS = 8  # summed in registers between visits to the running sums


class Levels(NamedTuple):
    """Of the bins from `first_bin` on. A column is bin * parts + part, as in the samples."""

    first_bin: int
    mean: Array  # (channel, column)
    spread: Array  # (channel, column): the variance of that part
    variance: Array  # (bin, channel): of both parts together; exactly 0 for a constant channel
    spare: Array  # (lane)


def new_levels(shape: Shape, first_bin: int, count: int) -> Levels:
    columns = (shape.channels, (count * shape.parts // LANES + 1) * LANES)
    variance = np.zeros((count, shape.channels))
    return Levels(first_bin, aligned_zeros(columns), aligned_zeros(columns), variance, aligned_zeros(LANES))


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
    sums, squares, variances, spare = levels.mean, levels.spread, levels.variance, levels.spare
    stride, columns = channels * bins * parts, len(variances) * parts
    origin = start * stride + levels.first_bin * parts
    for first in range(0, window, _INSTANTS):
        count = min(_INSTANTS, window - first)
        for k in range(channels):
            for column in range(0, columns, LANES):
                at = origin + k * bins * parts + column
                pivot = _read(raw, at, spare)
                total = load(sums, k, column) if first else splat(0.0)
                square = load(squares, k, column) if first else splat(0.0)
                at += first * stride
                if count == _INSTANTS and at + _INSTANTS * stride + LANES <= raw.size:
                    for n in range(_INSTANTS):
                        v = load(raw, at + n * stride) - pivot
                        total, square = total + v, square + v * v
                else:
                    for n in range(count):
                        v = _read(raw, at + n * stride, spare) - pivot
                        total, square = total + v, square + v * v
                if first + count == window:
                    mean = total * (1 / window)
                    total, square = mean + pivot, (square - mean * total) * (1 / (window - 1))
                store(total, sums, k, column)
                store(square, squares, k, column)
    for bin_ in range(len(variances)):
        for k in range(channels):
            variance = squares[k, bin_] if parts == 1 else squares[k, 2 * bin_] + squares[k, 2 * bin_ + 1]
            variances[bin_, k] = variance
            if not math.isfinite(variance):
                for n in range(window):
                    at = origin + n * stride + (k * bins + bin_) * parts
                    tally.values_not_finite += not (math.isfinite(raw[at]) and math.isfinite(raw[at + parts - 1]))
