"""The CFARs along Doppler, which find a narrow echo on any background.

The cell under test is a peak of the Hann spectrum, and it is a *line* if it stands far enough above the median of its
training cells. Those lie on both sides of it, beyond the guard cells. For real samples they are reflected at 0 Hz and
at half the rate. A fitted tone is tested against the mean of what the fit leaves in the same cells.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.detection.constants import GUARD_CELLS, TRAINING_CELLS
from radar_pipeline.dsp.detection.flanks import Survey
from radar_pipeline.dsp.detection.thresholds import KNOWN, LINE_SHARE, is_above, surprise, upper_f
from radar_pipeline.dsp.filters.cells import Cells, cell_at, local_peak
from radar_pipeline.dsp.filters.spectrum import HANN_CORRELATION
from radar_pipeline.dsp.simd.compiler import inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import LANES, Lanes, any_lane, below, if_below, larger, like, pick, read, store

REACH = GUARD_CELLS + TRAINING_CELLS
MEDIAN_WORTH = 0.44  # independent values that each Hann cell adds to a median, by simulation; to a mean it adds 0.51


class Cfar(NamedTuple):
    offsets: Array  # of the training cells: those below the cell under test, and then those above
    factors: Array  # (cell x dimensions): by which a line exceeds the median, in noise of 0 or more dimensions
    mean_over_median: Array  # (dimensions)
    allowance: Array  # (cell): how far noise may stand above the mean of its training cells


def new_cfar(cells: Cells, channels: int, trials: float, false_alarm_rate: float) -> Cfar:
    """`trials` is the number of cells in which a line is looked for."""
    apart = np.arange(GUARD_CELLS + 1, min(REACH, (cells.length - 1) // 2) + 1)
    offsets, own = np.r_[-apart, apart], np.arange(len(cells.frequency))[:, None]
    training = cells.cell_of[cells.length + own + offsets]
    trains = (cells.usable[training] > 0) & (np.abs(training - own) > GUARD_CELLS)

    # Noise may rise towards 0 Hz as a random walk does, and would then stand above the training cells by itself.
    walk = np.sin(np.pi * np.maximum(np.abs(cells.frequency), 1) / cells.length) ** -2
    median = np.sort(np.where(trains, walk[training], np.inf))[own[:, 0], trains.sum(1) // 2]
    mean = np.sum(walk[training] * trains, 1) / np.maximum(trains.sum(1), 1)
    over_median, allowance = (walk / np.clip([median, mean], walk.min(), walk)) ** (cells.frequency != 0)

    # A cell that is reflected into the training cells a second time adds nothing to them.
    in_order = np.sort(np.where(trains, training, -1))
    counts, count_of = np.unique(np.count_nonzero(np.diff(in_order, prepend=-1), axis=1), return_inverse=True)
    dimensions = np.maximum(np.arange(channels + 1.0), 1)
    mean_over_median, values = dimensions / special.gammaincinv(dimensions, 0.5), MEDIAN_WORTH * counts[:, None]
    over_mean = upper_f(2 * dimensions, 2 * dimensions * values, LINE_SHARE * false_alarm_rate / trials)
    factors = np.fmin(over_mean[count_of] * mean_over_median * over_median[:, None], np.finfo(np.float32).max)
    return Cfar(offsets, factors.astype(np.float32).ravel(), mean_over_median, allowance)


@inline_kernel
def _training_cell(cells: Cells, at: int, offset: int, guard: int) -> tuple[Any, bool]:
    """Return the cell at this offset from the cell under test, and whether it is usable and beyond the guard cells."""
    cell = cell_at(cells, at + offset)
    return cell, bool(cells.usable[cell] > 0 and abs(np.int64(cell) - at) > guard)


@kernel
def mark_lines(cfar: Cfar, cells: Cells, power: Array, live: Array, out: Array) -> Lanes:
    """Mark in `out` the allowed peaks that pass, and return their number. `live` has whole numbers.

    A cell passes if it is the factor above more than half of the training cells, which needs no sorting. The power is
    in units of the floor, and a median below half of that is taken as chance.
    """
    total, row = like(0.0, power), len(cfar.mean_over_median)
    for at in range(len(out)):
        passes = below(0.5 * cfar.factors[(at + 1) * row - 1], read(power, at)) * cells.allowed[at]  # the least factor
        if any_lane(passes) and any_lane(passes := passes * local_peak(cells, power, at)):
            most, lower, count = read(power, at) / pick(cfar.factors, at * row, live), like(0.0, power), 0
            for offset in cfar.offsets:
                cell, trains = _training_cell(cells, at, offset, GUARD_CELLS)
                lower, count = lower + below(read(power, cell), most) * trains, count + trains
            passes *= below(count // 2, lower) * below(0.5, most)
        store(passes, out, at)
        total += passes
    return total


@kernel
def _means(cells: Cells, survey: Survey, lane: int, at: int, guard: int, reach: int) -> tuple[float, float, int]:
    """Return the mean power along the survey's direction and across it, and the count, of the cells within reach."""
    along, across, count, reach = 0.0, 0.0, 0, min(reach, (cells.length - 1) // 2)
    for offset in range(-reach, reach + 1):
        cell, trains = _training_cell(cells, at, offset, guard)
        if trains and abs(offset) > guard:
            along, across, count = along + survey.along[cell, lane], across + survey.across[cell, lane], count + 1
    return along / count, across / count, count


@inline_kernel
def factor_along(cfar: Cfar, at: int) -> float:
    """Return a cell's factor for a background of one dimension, which is its highest."""
    return float(cfar.factors[at * len(cfar.mean_over_median) + 1])


@kernel
def passes_along(cfar: Cfar, cells: Cells, survey: Survey, lane: int, at: int) -> bool:
    """Whether a marked peak is still a line, now that the survey has been split by its direction.

    A background that shares that direction has only one dimension, and so fades more than the first test allowed for.
    """
    along, across, count = _means(cells, survey, lane, at, GUARD_CELLS, REACH)
    if not is_above(along, count / HANN_CORRELATION, across, count / HANN_CORRELATION * (survey.live[lane] - 1)):
        return True
    most, lower = survey.along[at, lane] / factor_along(cfar, at), 0
    for offset in cfar.offsets:
        cell, trains = _training_cell(cells, at, offset, GUARD_CELLS)
        lower += trains and survey.along[cell, lane] < most
    return lower > count // 2


@kernel
def tone_stands(cfar: Cfar, cells: Cells, survey: Survey, lane: int, at: int, energy: float, in_white: float) -> bool:
    """Whether a fitted tone in this cell passes. The survey holds the untapered residual, split by its direction.

    `in_white` is the energy that it would need in white noise of a known level. The fit has cleared the guard cells,
    so the nearest cells can be used too, and they show a hump that the others miss. The greater mean counts.
    """
    live, (along, across, count) = survey.live[lane], _means(cells, survey, lane, at, GUARD_CELLS, REACH)
    near_along, near_across, _ = _means(cells, survey, lane, at, 1, 2 * GUARD_CELLS)
    dimensions = 1.0 if is_above(along, count, across, count * (live - 1)) else live
    noise = max((along + (dimensions - 1) * across) * cfar.allowance[at], near_along + (dimensions - 1) * near_across)
    return surprise(energy / noise, dimensions, count * dimensions) > surprise(in_white / live, live, KNOWN)


@kernel
def training_median(cfar: Cfar, cells: Cells, power: Array, peaks: Array, room: Array) -> Lanes:
    """Return the median of the training cells of each lane's peak. `room` is shaped (training cell + 1, lane)."""
    last, middle = len(cfar.offsets), like(0.0, power)
    for lane in range(LANES):
        count = 0
        for row, offset in enumerate(cfar.offsets):
            cell, trains = _training_cell(cells, max(int(peaks[lane]), 0), offset, GUARD_CELLS)
            room[row, lane], count = power[cell, lane] if trains else np.inf, count + trains
        room[last, lane] = count // 2
    for row in range(last):
        lower = like(0.0, power)
        for other in range(last):
            lower += below(read(room, other), read(room, row))
        middle = if_below(read(room, last), lower, middle, larger(read(room, row), middle))
    return middle
