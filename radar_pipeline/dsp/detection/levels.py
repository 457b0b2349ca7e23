"""The one pass over a window's samples, in the order in which they lie in memory.

It gives every channel and bin its mean and variance, for the gate. For a locked bin it also takes the phase filter's
sums against the last window's frequency, so that a steady tone is never read a second time.

The sums are in float32, which lets the pass keep up with the memory. They are taken about the *pivot*, which is the
window's middle sample, so a large DC level costs no precision. Sums that are still in doubt are taken again in float64.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.detection.gate import count_live
from radar_pipeline.dsp.filters import phase
from radar_pipeline.dsp.filters.phase import SUMS, X1, XX
from radar_pipeline.dsp.simd.compiler import Record, inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import (
    LANES,
    Lanes,
    aligned_zeros,
    evens,
    fused,
    if_below,
    larger,
    like,
    load,
    odds,
    pick,
    prefetch,
    read,
    read_pair,
    smaller,
    splat,
    store,
    store_pair,
)
from radar_pipeline.dsp.simd.tiles import FlatSamples, Shape, value_at

_PAIRS = 4  # of instants, mirrored about the centre, that are summed between visits to the running sums
_EACH_PAIR = tuple(range(_PAIRS))
# Asking for lines ahead speeds the pass up on a Zen 5. On a Zen 3, which has 8 lanes, asking a channel ahead slowed it.
_PREFETCHES = LANES == 16
_AHEAD = 192  # values, in the order in which they are read
_ROWS_AT_ONCE = 2**14  # columns times channels, whose running sums fit in the second cache
_LEAST_SQUARE = 1e-28  # a smaller sum of squares has terms that float32 cannot hold
_LEAST_PIVOT = 1e-20  # beside a smaller one, differences of float64 samples can round to 0 and pass for a constant
_LEAST_SPREAD = 1e-3  # of the sum of squares, once the mean is taken out. Less is left only if the pivot is a spike

Pairs = tuple[Any, ...]  # where one channel's next pairs and its sums are. `_add_pairs` names the parts


class Levels(NamedTuple):
    """Of the bins from `first_bin` on. A column is bin * parts + part, and a vector is LANES columns."""

    first_bin: int
    mean: Array  # (channel, column). During the pass it holds the pivot
    narrow_pivots: Array  # the same in float32, for samples that are no wider
    variance: Array  # (bin, channel): of both parts together; exactly 0 for a constant channel
    is_locked: Array  # (vector): whether it has a locked bin, for the caller to set
    frequency: Array  # (column): of a locked bin, likewise
    sums: Array  # (sum // 2, channel, vector, sum % 2, lane): the phase filter's. Only locked bins have more than two
    flat_sums: Array  # the same memory
    extremes: Array  # (vector, 2, lane): the lowest and highest sample of a locked bin, where samples can clip
    carriers: Array  # (vector x pair, 2, lane): cos(w t) and sin(w t) at the instants in hand
    turns: Array  # (vector, 4, lane): the cosine and sine of w, and of w t at the next instant
    spare: Array  # (lane)


def new_levels(shape: Shape, first_bin: int, count: int) -> Levels:
    vectors = -(-count * shape.parts // LANES)
    # An odd length keeps one vector's sums out of each other's cache sets.
    sums = aligned_zeros((SUMS // 2, shape.channels, vectors | 1, 2, LANES), np.float32)
    return Levels(
        first_bin,
        mean=aligned_zeros((shape.channels, vectors * LANES)),
        narrow_pivots=aligned_zeros((shape.channels, vectors * LANES), np.float32),
        variance=np.zeros((count, shape.channels)),
        is_locked=np.zeros(vectors, np.bool_),
        frequency=aligned_zeros(vectors * LANES),
        sums=sums,
        flat_sums=sums.reshape(-1),
        extremes=aligned_zeros((vectors, 2, LANES)),
        carriers=aligned_zeros((vectors * _PAIRS, 2, LANES), np.float32),
        turns=aligned_zeros((vectors, 4, LANES)),
        spare=aligned_zeros(LANES),
    )


@kernel
def measure(source: FlatSamples, start: int, shape: Shape, levels: Levels, first: int, stop: int) -> int:
    """Of the vectors from `first` up to `stop`, in the window that begins at `start`.

    Returns how many values are NaN or infinite. Each leaves its own bin's variance not finite.
    """
    origin, has_limits = (start * shape.channels * shape.bins + levels.first_bin) * shape.parts, source.highest < np.inf
    not_finite, width = 0, _ROWS_AT_ONCE // (shape.channels * LANES)
    for left in range(first, stop, width):
        right = min(left + width, stop)
        _start(shape, levels, left, right)
        if source.float32.size:
            _sum(source.float32, levels.narrow_pivots, origin, shape, levels, left, right, has_limits)
        elif source.int16.size:
            _sum(source.int16, levels.narrow_pivots, origin, shape, levels, left, right, has_limits)
        else:
            _sum(source.float64, levels.mean, origin, shape, levels, left, right, has_limits)
        if not _finish(shape, levels, left, right, _LEAST_PIVOT if source.float64.size else -1.0):
            for bin_ in range(left * LANES // shape.parts, min(right * LANES // shape.parts, len(levels.variance))):
                for k in range(shape.channels):
                    if math.isnan(levels.variance[bin_, k]):
                        not_finite += _sum_precisely(source, origin, shape, levels, bin_, k)
    return not_finite


@kernel
def _start(shape: Shape, levels: Levels, left: int, right: int) -> None:
    for vector in range(left, right):
        for k in range(shape.channels):
            for pair in range(SUMS // 2 if levels.is_locked[vector] else 1):
                store_pair(splat(0.0), splat(0.0), levels.sums, pair, k, vector)
        if levels.is_locked[vector]:
            store(splat(math.inf), levels.extremes, vector, 0)
            store(splat(-math.inf), levels.extremes, vector, 1)
            for at, value in enumerate(phase.start_carrier(load(levels.frequency, vector * LANES), shape.window)):
                store(value, levels.turns, vector, at)


@kernel
def _turn_carriers(is_locked: Array, turns: Array, carriers: Array, left: int, right: int) -> None:
    for vector in range(left, right):
        if is_locked[vector]:
            turn_cos, turn_sin = load(turns, vector, 0), load(turns, vector, 1)
            cos, sin = load(turns, vector, 2), load(turns, vector, 3)
            for n in range(_PAIRS):
                store_pair(cos, sin, carriers, vector * _PAIRS + n)
                cos, sin = cos * turn_cos - sin * turn_sin, sin * turn_cos + cos * turn_sin
            store(cos, turns, vector, 2)
            store(sin, turns, vector, 3)


@inline_kernel
def _read(raw: Array, at: int, may_overrun: bool, spare: Array) -> Lanes:
    """Lanes past the last column hold their neighbours in memory, and are never used."""
    if not may_overrun or at + LANES <= raw.size:
        return read(raw, at)
    _copy_end(raw, at, spare)
    return like(load(spare), raw)


@kernel
def _copy_end(raw: Array, at: int, spare: Array) -> None:
    for lane in range(raw.size - at):
        spare[lane] = raw[at + lane]


@kernel
def _sum(
    raw: Array, all_pivots: Array, origin: int, shape: Shape, levels: Levels, left: int, right: int, has_limits: bool
) -> None:
    window, channels, parts, bins = shape
    is_locked, spare, stride = levels.is_locked, levels.spare, channels * bins * parts
    # From the vector `edge` on, the values that are fetched lie `lead` channels ahead and `back` columns back.
    edge, back = right - _AHEAD // LANES, max((right - left) * LANES - _AHEAD, 0)
    lead = min(-(-_AHEAD // (bins * parts)), channels)
    for k in range(channels):
        middle = origin + window // 2 * stride + k * bins * parts
        for column in range(left * LANES, right * LANES, LANES):
            pivot = _read(raw, middle + column, True, spare)
            store(pivot, levels.mean, k, column)
            store(pivot, all_pivots, k, column)
    begin = (window + 1) // 2
    if right - left == 1 and not is_locked[left] and origin + window * stride + right * LANES <= raw.size:
        begin = _sum_alone(raw, all_pivots, origin, shape, levels, left)
    for first in range(begin, window, _PAIRS):
        _turn_carriers(is_locked, levels.turns, levels.carriers, left, right)
        count, apart, t = min(_PAIRS, window - first), (2 * first - window + 1) * stride, first - (window - 1) / 2
        for k in range(channels):
            row, pivots, sums = origin + first * stride + k * bins * parts, all_pivots[k], _sums_of(levels, k)
            wraps = k + lead >= channels  # to the next instants
            ahead, onwards = (lead - wraps * channels) * bins * parts - back, wraps * _PAIRS * stride
            leaps = ahead + onwards, ahead - onwards
            pairs = row, row - apart, edge, leaps, stride, t, pivots, levels.carriers, sums, spare
            whole = min((raw.size - row - (_PAIRS - 1) * stride) // LANES, right) if count == _PAIRS else left
            vector = left
            while vector < right:
                # Each call with constants becomes a loop of its own, with no test inside it.
                while vector < whole and not is_locked[np.uint64(vector)]:
                    _add_pairs(raw, pairs, vector, _PAIRS, False, False)
                    vector += 1
                while vector < whole and is_locked[np.uint64(vector)]:
                    _add_pairs(raw, pairs, vector, _PAIRS, False, True)
                    vector += 1
                if whole <= vector < right:
                    _add_pairs(raw, pairs, vector, count, True, is_locked[vector])
                    vector += 1
            if has_limits:
                _note_extremes(raw, pairs, count, levels, left, right)


@inline_kernel
def _note_extremes(raw: Array, pairs: Pairs, count: int, levels: Levels, left: int, right: int) -> None:
    """Of the locked vectors, whose samples nothing else reads."""
    late, early, _, _, stride, _, pivots, _, _, spare = pairs
    for vector in range(left, right):
        if levels.is_locked[vector]:
            lowest = highest = read(pivots, vector * LANES)
            for n in range(count):
                a = _read(raw, late + vector * LANES + n * stride, True, spare)
                b = _read(raw, early + vector * LANES - n * stride, True, spare)
                lowest, highest = smaller(smaller(a, b), lowest), larger(larger(a, b), highest)
            store(smaller(lowest, load(levels.extremes, vector, 0)), levels.extremes, vector, 0)
            store(larger(highest, load(levels.extremes, vector, 1)), levels.extremes, vector, 1)


@inline_kernel
def _sum_alone(raw: Array, all_pivots: Array, origin: int, shape: Shape, levels: Levels, vector: int) -> int:
    """Take the same sums of one vector that is not locked, with time in the inner loop. Returns the next instant."""
    window, channels, parts, bins = shape
    stride, stop = channels * bins * parts, window - window // 2 % _PAIRS
    for k in range(channels):
        row, pivots, sums = origin + k * bins * parts, all_pivots[k], _sums_of(levels, k)
        for first in range((window + 1) // 2, stop, _PAIRS):
            late, early = row + first * stride, row + (window - 1 - first) * stride
            pairs = late, early, 0, (0, 0), stride, 0.0, pivots, levels.carriers, sums, levels.spare
            _add_pairs(raw, pairs, vector, _PAIRS, False, False)
    return stop


@inline_kernel
def _add_pairs(raw: Array, pairs: Pairs, vector: int, count: int, may_overrun: bool, has_carrier: bool) -> None:
    """Add instants from `late` onwards, and their mirror images from `early` backwards, to one vector's sums."""
    late, early, edge, leaps, stride, t, pivots, carriers, sums, spare = pairs
    late_ahead, early_ahead = (_AHEAD, _AHEAD) if vector < edge else leaps
    late, early, pivot = late + vector * LANES, early + vector * LANES, read(pivots, vector * LANES)
    x1 = xx = xc = xs = xu = xo = like(0.0, carriers)
    for n in _EACH_PAIR:
        if n == count:
            break
        a = like(_read(raw, late + n * stride, may_overrun, spare) - pivot, carriers)
        b = like(_read(raw, early - n * stride, may_overrun, spare) - pivot, carriers)
        if _PREFETCHES:
            prefetch(raw, late + n * stride + late_ahead)
            prefetch(raw, early - n * stride + early_ahead)
        even, odd = a + b, a - b
        x1, xx = x1 + even, fused(b, b, fused(a, a, xx))
        if has_carrier:
            cos, sin = read_pair(carriers, vector * _PAIRS + n)
            xc, xs = fused(even, cos, xc), fused(odd, sin, xs)
            xu, xo = fused(even * (t + n), sin, xu), fused(odd * (t + n), cos, xo)
    _add_to(sums[0], vector, x1, xx)
    if has_carrier:
        _add_to(sums[1], vector, xc, xs)
        _add_to(sums[2], vector, xu, xo)


@inline_kernel
def _sums_of(levels: Levels, k: int) -> tuple[Array, Array, Array]:
    return levels.sums[0, k], levels.sums[1, k], levels.sums[2, k]


@inline_kernel
def _add_to(sums: Array, vector: int, first: Lanes, second: Lanes) -> None:
    first_total, second_total = read_pair(sums, vector)
    store_pair(first_total + first, second_total + second, sums, vector)


@kernel
def _finish(shape: Shape, levels: Levels, left: int, right: int, least_pivot: float) -> bool:
    """Turn the sums into means and variances, with NaN for a variance in doubt. Returns whether there is none."""
    sums, variances, spare, parts, is_sound = levels.sums[0], levels.variance, levels.spare, shape.parts, True
    for vector in range(left, right):
        first_bin = vector * LANES // parts
        for k in range(shape.channels):
            total, square = load(sums, k, vector, X1), load(sums, k, vector, XX)
            mean, pivot = total * (1 / shape.window), load(levels.mean, k, vector * LANES)
            store(mean + pivot, levels.mean, k, vector * LANES)
            spread = square - mean * total
            spread = if_below(_LEAST_SPREAD * square + _LEAST_SQUARE, spread, spread, math.nan)
            if_constant = if_below(least_pivot, larger(pivot, -pivot), splat(0.0), math.nan)
            spread = if_below(square + total * total, 1e-300, if_constant, spread) * (1 / (shape.window - 1))
            store(spread if parts == 1 else evens(spread, spread) + odds(spread, spread), spare)
            for lane in range(min(LANES // parts, len(variances) - first_bin)):
                variances[np.uint64(first_bin + lane), k] = spare[lane]
                is_sound &= spare[lane] >= 0
    return is_sound


@kernel
def _sum_precisely(source: FlatSamples, origin: int, shape: Shape, levels: Levels, bin_: int, k: int) -> int:
    """Give one channel of one bin its mean and variance. Returns how many of its values are not finite."""
    window, channels, parts, bins = shape
    first, stride, not_finite = origin + (k * bins + bin_) * parts, channels * bins * parts, 0
    levels.variance[bin_, k] = 0.0
    for part in range(parts):
        pivot, total, square = value_at(source, first + part), 0.0, 0.0
        for n in range(window):
            value = value_at(source, first + n * stride + part)
            total, square = total + (value - pivot), square + (value - pivot) ** 2
            is_new = part == 0 or math.isfinite(value_at(source, first + n * stride))
            not_finite += is_new and not math.isfinite(value)
        column = bin_ * parts + part
        levels.mean[k, column] = pivot + total / window
        levels.variance[bin_, k] += (square - total * total / window) / (window - 1)
        levels.sums[0, k, column // LANES, XX, column % LANES] = math.nan
    return not_finite


@kernel
def count_dc_as_power(levels: Levels, parts: int, first: int, stop: int) -> None:
    """For these vectors. A constant channel stays dead beside one that varies, as that of a live receiver does."""
    for bin_ in range(first * LANES // parts, min(stop * LANES // parts, len(levels.variance))):
        variance = levels.variance[bin_]
        is_noiseless = count_live(variance) == 0
        for k in range(len(variance)):
            if variance[k] > 0 or is_noiseless:
                for column in range(bin_ * parts, (bin_ + 1) * parts):
                    variance[k] += levels.mean[k, column] ** 2
                    levels.mean[k, column] = 0.0


@kernel
def copy_locked_sums(levels: Levels, shape: Shape, tile: Record, out: Array) -> None:
    """Give a tile of locked bins its extremes, and put its sums in `out`, shaped (row, sum, lane), in its own units."""
    for lane in range(LANES):
        vector, at = divmod(np.uint64(tile.bin[lane] * shape.parts), np.uint64(LANES))
        tile.offsets[lane], other = vector * 2 * LANES + at, at + np.uint64(shape.parts - 1)
        tile.lowest[lane] = min(levels.extremes[vector, 0, at], levels.extremes[vector, 0, other])
        tile.highest[lane] = max(levels.extremes[vector, 1, at], levels.extremes[vector, 1, other])
    for k in range(shape.channels):
        scale = load(tile.scale, k)
        for part in range(shape.parts):
            for which in range(SUMS):
                first = ((which // 2 * shape.channels + k) * levels.sums.shape[2] * 2 + which % 2) * LANES + part
                total = pick(levels.flat_sums, first, tile.offsets)
                store(total * (scale * scale if which == XX else scale), out, k * shape.parts + part, which)
