"""The CFAR along range and time, which finds an echo that has no quiet cells beside it.

A bin's variance is under test. It is compared with the median of the neighbouring bins' in the same window, and with
the bin's own *usual* variance, which is the mean of its windows that held no echo. Whatever those have above the white
floor is taken to fade as much as noise can, which is as a hump one cell wide does.
"""

import math
from typing import NamedTuple

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.detection.cfar import MEDIAN_WORTH, REACH
from radar_pipeline.dsp.detection.constants import FLOOR_MEMORY, GUARD_CELLS, QUIET_DEVIATIONS, TRAINING_CELLS
from radar_pipeline.dsp.detection.gate import total_of
from radar_pipeline.dsp.detection.levels import Levels, count_dc_as_power, measure, new_levels
from radar_pipeline.dsp.simd.compiler import Record, inline_kernel, kernel
from radar_pipeline.dsp.simd.tiles import FlatSamples, Shape

USUAL = np.dtype([("variance", np.float64), ("windows", np.int64), ("was_quiet", np.int64)], align=True)


class Neighbours(NamedTuple):
    """Of a group of bins. Those beside it may be another thread's, so it measures them for itself."""

    before: Levels
    after: Levels
    variances: Array  # of all channels, from REACH bins before the group to REACH after it; else infinite
    least: Array  # (1): of those that were gathered last


def new_neighbours(shape: Shape, first: int, count: int) -> Neighbours:
    before, after = min(first, REACH), min(shape.bins - first - count, REACH)
    levels = new_levels(shape, first - before, before), new_levels(shape, first + count, after)
    return Neighbours(*levels, np.full(count + 2 * REACH, np.inf), np.zeros(1))


@kernel
def gather(
    near: Neighbours,
    own: Levels,
    source: FlatSamples,
    start: int,
    shape: Shape,
    removes_dc: bool,
    first: int,
    last: int,
) -> None:
    """Take the variances of the neighbours of the group's bins from `first` to `last`, in the window at `start`."""
    near.least[0] = math.inf
    _copy(near, own, own.first_bin, first, last)
    for levels, is_near in ((near.before, first < REACH), (near.after, last + REACH >= len(own.variance))):
        if is_near and len(levels.variance):
            measure(source, start, shape, levels, 0, len(levels.is_locked))
            if not removes_dc:
                count_dc_as_power(levels, shape.parts, 0, len(levels.is_locked))
            _copy(near, levels, own.first_bin, first, last)


@kernel
def _copy(near: Neighbours, levels: Levels, origin: int, first: int, last: int) -> None:
    shift = levels.first_bin - origin
    for bin_ in range(max(first - REACH, shift), min(last + REACH + 1, shift + len(levels.variance))):
        total = total_of(levels.variance[bin_ - shift])
        near.variances[REACH + bin_] = total if total > 0 else math.inf
        near.least[0] = min(near.least[0], near.variances[REACH + bin_])


@kernel
def count_below(near: Neighbours, bin_: int, level: float) -> int:
    """Return how many of a bin's training bins have less variance than this."""
    variances, count = near.variances[bin_:], 0
    for at in range(TRAINING_CELLS):
        count += (variances[at] < level) + (variances[2 * REACH - at] < level)
    return count


@kernel
def median(near: Neighbours, bin_: int) -> float:
    """Return the median variance of a bin's training bins."""
    half, highest = count_below(near, bin_, math.inf) // 2, 0.0
    for at, variance in enumerate(near.variances[bin_ : bin_ + 2 * REACH + 1]):
        if abs(at - REACH) > GUARD_CELLS and count_below(near, bin_, variance) <= half:
            highest = max(highest, variance)
    return highest


@inline_kernel
def _hidden_share(values: int, factors: Array) -> float:
    """Return the most, over the floor, of a hump whose mean is lost in the scatter of a variance of so many values."""
    return float(factors[FLOOR_MEMORY] * QUIET_DEVIATIONS * math.sqrt(2 / values))


@inline_kernel
def _highest_reference(variance: float, floor: float, values: int, factors: Array, count: int) -> float:
    """Return the level that a mean of `count` others must be under, if a variance of so many values is to stand out.

    What the variance has above the floor must be `factors` times the reference's hump, plus a hidden one.
    A reference that is below the floor is itself the floor.
    """
    hidden = _hidden_share(values, factors)
    return min(variance / (1 + hidden), floor + (variance - floor * (1 + hidden)) / factors[count]) if count else 0.0


@kernel
def in_range(near: Neighbours, bin_: int, variance: float, floor: float, values: int, factors: Array) -> bool:
    """Whether a bin stands out from its neighbours. `factors` are the thresholds of a hump in its live channels."""
    if variance < near.least[0] * (1 + _hidden_share(values, factors)):  # as nearly always, and it saves the counting
        return False
    count = count_below(near, bin_, math.inf)
    highest = _highest_reference(variance, floor, values, factors, int(MEDIAN_WORTH * count))
    return count_below(near, bin_, highest) > count // 2


@inline_kernel
def in_time(usual: Record, variance: float, floor: float, values: int, factors: Array) -> bool:
    """Whether a bin stands out from its usual variance."""
    return bool(usual.variance < _highest_reference(variance, floor, values, factors, usual.windows))


@inline_kernel
def learn(usual: Record, variance: float, factors: Array) -> None:
    """Add a window with no echo. If the usual variance stands out from it, an echo was learned, and it starts again."""
    is_stale = usual.variance > variance * factors[FLOOR_MEMORY]
    usual.windows = 1 if is_stale else min(usual.windows + 1, FLOOR_MEMORY)
    usual.variance += (variance - usual.variance) / usual.windows


@inline_kernel
def adopt(usual: Record, floor: Array, age: int) -> None:
    """Take the gate's floor, which is the same mean, if the gate has been closed and that rests on as many windows."""
    if usual.was_quiet and min(age, FLOOR_MEMORY) >= usual.windows:
        usual.variance, usual.windows = total_of(floor), min(age, FLOOR_MEMORY)
    usual.was_quiet = False
