"""The mean and variance of every channel and bin of a window, in one pass over the samples.

A locked bin gets them from its fit, which spares that pass.
"""

import math
from typing import NamedTuple

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.simd.compiler import inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import LANES, Lanes, Record, aligned_zeros, evens, load, odds, prefetch, splat, store
from radar_pipeline.dsp.simd.tiles import FlatSamples, Shape

_PIVOT, _TOTAL, _SQUARE = range(3)
_JOINED_COLUMNS = 48
_INSTANTS = 8  # summed in registers between visits to the running sums


class Levels(NamedTuple):
    """Of the bins from `first_bin` on. A column is bin * parts + part, as in the samples."""

    first_bin: int
    mean: Array  # (channel, column)
    variance: Array  # (bin, channel): of both parts together; exactly 0 for a constant channel
    sums: Array  # (channel, vector, 3, lane): the first sample, and the sum and sum of squares about it
    wanted: Array  # (bin): whether `measure` is to do it
    runs: Array  # (run, 2): the columns that it goes through, from and up to
    spare: Array  # (lane)


def new_levels(shape: Shape, first_bin: int, count: int) -> Levels:
    columns = (shape.channels, (count * shape.parts // LANES + 1) * LANES)
    return Levels(
        first_bin,
        mean=aligned_zeros(columns),
        variance=np.zeros((count, shape.channels)),
        sums=aligned_zeros((shape.channels, columns[1] // LANES, 3, LANES)),
        wanted=np.ones(count, np.bool_),
        runs=np.zeros((columns[1] // LANES, 2), np.int64),
        spare=aligned_zeros(LANES),
    )


@kernel
def measure(source: FlatSamples, start: int, shape: Shape, levels: Levels, tally: Record) -> None:
    """Of the wanted bins. A NaN or an infinity leaves its own bin's variance not finite, and is counted."""
    for run in range(_find_runs(levels.wanted, shape.parts, levels.runs)):
        _measure_columns(source, start, shape, levels, levels.runs[run, 0], levels.runs[run, 1], tally)


@kernel
def _find_runs(wanted: Array, parts: int, runs: Array) -> int:
    """Whole vectors of columns. A short way round is slower than straight through, so near runs are joined."""
    count = 0
    for bin_ in range(len(wanted)):
        if wanted[bin_]:
            first = bin_ * parts // LANES * LANES
            if count == 0 or first > runs[count - 1, 1] + _JOINED_COLUMNS:
                runs[count, 0], count = first, count + 1
            runs[count - 1, 1] = min(first + LANES, len(wanted) * parts)
    return count


@kernel
def _measure_columns(
    source: FlatSamples, start: int, shape: Shape, levels: Levels, first: int, stop: int, tally: Record
) -> None:
    """Of the wanted bins in these columns, which start with a vector."""
    if source.float32.size:
        _measure(source.float32, start, shape, levels, first, stop, tally)
    elif source.int16.size:
        _measure(source.int16, start, shape, levels, first, stop, tally)
    else:
        _measure(source.float64, start, shape, levels, first, stop, tally)


@inline_kernel
def _read(raw: Array, at: int, spare: Array) -> Lanes:
    """Lanes past the wanted columns hold their neighbours in memory, and are never used."""
    if at + LANES <= raw.size:
        return load(raw, at)
    for lane in range(LANES):
        spare[lane] = raw[min(at + lane, raw.size - 1)]
    return load(spare)


@inline_kernel
def _measure(raw: Array, start: int, shape: Shape, levels: Levels, left: int, right: int, tally: Record) -> None:
    # Sums are taken about the window's first sample, so a large DC level costs no precision.
    window, channels, parts, bins = shape
    sums, spare = levels.sums, levels.spare
    stride, origin = channels * bins * parts, (start * channels * bins + levels.first_bin) * parts
    for k in range(channels):
        for column in range(left, right, LANES):
            store(_read(raw, origin + k * bins * parts + column, spare), sums, k, column // LANES, _PIVOT)
            store(splat(0.0), sums, k, column // LANES, _TOTAL)
            store(splat(0.0), sums, k, column // LANES, _SQUARE)
    has_holes = right - left < bins * parts  # which mislead the processor's own fetching
    for first in range(0, window, _INSTANTS):
        count = min(_INSTANTS, window - first)
        for k in range(channels):
            row = origin + first * stride + k * bins * parts
            ahead = bins * parts if k + 1 < channels else _INSTANTS * stride - k * bins * parts
            # Where a whole vector can be read from each of a full set of instants, nothing need be checked.
            plain = min(right, raw.size - LANES - row - (count - 1) * stride) if count == _INSTANTS else 0
            for column in range(left, plain, LANES):
                pivot, total, square = (
                    load(sums, k, column // LANES, _PIVOT),
                    load(sums, k, column // LANES, _TOTAL),
                    load(sums, k, column // LANES, _SQUARE),
                )
                for n in range(_INSTANTS):
                    if has_holes:
                        prefetch(raw, row + column + n * stride + ahead)
                    v = load(raw, row + column + n * stride) - pivot
                    total, square = total + v, square + v * v
                store(total, sums, k, column // LANES, _TOTAL)
                store(square, sums, k, column // LANES, _SQUARE)
            for column in range(max(plain + -plain % LANES, left), right, LANES):
                for n in range(count):
                    v = _read(raw, row + column + n * stride, spare) - load(sums, k, column // LANES, _PIVOT)
                    store(load(sums, k, column // LANES, _TOTAL) + v, sums, k, column // LANES, _TOTAL)
                    store(load(sums, k, column // LANES, _SQUARE) + v * v, sums, k, column // LANES, _SQUARE)
    if not _finish(shape, levels, left, right):
        for bin_ in range(left // parts, right // parts):
            for k in range(channels):
                if math.isfinite(levels.variance[bin_, k]) or not levels.wanted[bin_]:
                    continue
                for n in range(window):
                    at = origin + n * stride + (k * bins + bin_) * parts
                    tally.values_not_finite += not (math.isfinite(raw[at]) and math.isfinite(raw[at + parts - 1]))


@kernel
def _finish(shape: Shape, levels: Levels, left: int, right: int) -> bool:
    """Turn the sums into means and variances. Returns whether all are finite."""
    sums, variances, wanted, parts, check = levels.sums, levels.variance, levels.wanted, shape.parts, splat(0.0)
    for column in range(left, right, LANES):
        vector = column // LANES
        for k in range(shape.channels):
            total = load(sums, k, vector, _TOTAL)
            mean = total * (1 / shape.window)
            store(mean + load(sums, k, vector, _PIVOT), levels.mean, k, column)
            spread = (load(sums, k, vector, _SQUARE) - mean * total) * (1 / (shape.window - 1))
            spread = spread if parts == 1 else evens(spread, spread) + odds(spread, spread)
            store(spread, sums, k, vector, _SQUARE)
            check += 0.0 * spread
        for lane in range((min(column + LANES, right) - column) // parts):
            bin_ = np.uint64(column // parts + lane)
            if wanted[bin_]:
                for k in range(shape.channels):
                    variances[bin_, k] = sums[k, np.uint64(vector), _SQUARE, lane]
    store(check, levels.spare)
    is_finite = True
    for lane in range(LANES):
        is_finite &= levels.spare[lane] == 0
    return is_finite
