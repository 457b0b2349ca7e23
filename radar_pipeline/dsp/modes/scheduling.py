"""Deals the bins that are to be acquired into tiles, and fills the spare lanes with their next windows.

A tile costs nearly the same however few of its lanes are in use, and an echo that cannot be locked will probably be in
the next window too. A window that is examined early is concluded only in its turn, and only if the gate then asks for
it. So the results are the same, to the bit, as if each window had come in a block of its own.
"""

import math

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp import result_table
from radar_pipeline.dsp.detection import gate, surroundings
from radar_pipeline.dsp.detection.levels import count_dc_as_power, measure
from radar_pipeline.dsp.modes import acquisition, history, outcome
from radar_pipeline.dsp.modes.state import ACQUIRED, TO_ACQUIRE, Context, take_tile
from radar_pipeline.dsp.simd import tiles
from radar_pipeline.dsp.simd.compiler import Record, kernel
from radar_pipeline.dsp.simd.lanes import LANES


@kernel
def acquire(context: Context, starts: Array, slots: int) -> None:
    """For the window at `starts[0]`. The other starts are those of the windows that follow it in this call."""
    work, levels, shape, count = context.work, context.bins.levels, context.parameters.shape, 0
    _gather_neighbours(context, starts[0])
    if work.examined[0] >= 0:
        take_tile(work, work.strip, work.examined[0])
        _conclude(context, starts[0], slots)
    for bin_ in range(len(work.plans)):
        if work.plans[bin_] == TO_ACQUIRE:
            work.queue[count] = bin_
            count += 1
    for first in range(0, count, len(work.strip.tiles) * LANES):
        used = tiles.assign(work.strip, work.queue, first, count, starts[0])
        for number in range(used):
            tiles.level_tile(work.strip.tiles[number], shape, levels.mean, levels.variance)
        if work.strip.tiles[used - 1].count < LANES:
            _fill_spare_lanes(context, work.strip.tiles[used - 1], starts)
        tiles.gather(context.source, shape, levels.first_bin, work.strip, used)
        for number in range(used):
            take_tile(work, work.strip, number)
            acquisition.examine(context)
            _conclude(context, starts[0], slots)
        work.examined[0] = used - 1


@kernel
def _gather_neighbours(context: Context, start: int) -> None:
    parameters, work, first, last = context.parameters, context.work, 0, len(context.work.plans) - 1
    while work.plans[first] != TO_ACQUIRE:
        first += 1
    while work.plans[last] != TO_ACQUIRE:
        last -= 1
    surroundings.gather(
        work.neighbours,
        context.bins.levels,
        context.source,
        start,
        parameters.shape,
        parameters.removes_dc,
        first,
        last,
    )


@kernel
def _conclude(context: Context, start: int, slots: int) -> None:
    """For those lanes of the examined tile whose turn it is."""
    work = context.work
    tile, any_concluded = work.tiles[0], False
    for lane in range(tile.count):
        bin_ = tile.bin[lane]
        if tile.start[lane] == start and work.plans[bin_] == TO_ACQUIRE and history.confirm(context, lane):
            outcome.conclude(context, lane, slots)
            work.plans[bin_], any_concluded = ACQUIRED, True
    if any_concluded:
        for fit in work.fits:
            result_table.publish(context.out, fit, tile, context.parameters.reference, work.staging)


@kernel
def _fill_spare_lanes(context: Context, tile: Record, starts: Array) -> None:
    parameters, work, later = context.parameters, context.work, context.work.later_levels
    shape = parameters.shape
    for index in range(1, min(len(starts), LANES)):
        measured = -1
        for bin_ in range(len(work.plans)):
            if not _will_be_acquired_again(context, bin_):
                continue
            if measured != bin_ * shape.parts // LANES:
                measured = bin_ * shape.parts // LANES
                measure(context.source, starts[index], shape, later, measured, measured + 1)
                if not parameters.removes_dc:
                    count_dc_as_power(later, shape.parts, measured, measured + 1)
            if 0 < gate.total_of(later.variance[bin_]) < math.inf:
                tile.bin[tile.count], tile.start[tile.count] = bin_, starts[index]
                tiles.level_lane(tile, tile.count, shape, later.mean, later.variance)
                tile.count += 1
            if tile.count == LANES:
                return
        if measured < 0:
            return


@kernel
def _will_be_acquired_again(context: Context, bin_: int) -> bool:
    """A guess: the bin is open, and may not be locked."""
    parameters, work = context.parameters, context.work
    if work.plans[bin_] != TO_ACQUIRE and work.plans[bin_] != ACQUIRED:
        return False
    may_lock = parameters.may_lock and context.bins.locks[bin_].holdoff == 0
    return bool(parameters.is_spectral or (work.gate_states[bin_] == gate.OPEN and not may_lock))
