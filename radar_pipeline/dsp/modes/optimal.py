"""The optimal mode, for a range of bins: gate, seed, frequency EKF, phase filter, and a check of the fit.

A bin whose last window held a clean tone is *locked*. Any other open bin, and any whose locked fit stops explaining
the variance, is *acquired* from a spectrum. If the highest peak turns out to be clutter, the bin gets a *second look*.

A locked bin is fitted before it is gated, since the fit gives its variance. So its samples are read only once.
"""

import math

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp import result_table
from radar_pipeline.dsp.detection import colour, gate
from radar_pipeline.dsp.detection.levels import measure
from radar_pipeline.dsp.modes import fitting, verdict
from radar_pipeline.dsp.modes.state import Context, new_bins, new_work, take_tile
from radar_pipeline.dsp.parameters import Parameters
from radar_pipeline.dsp.simd import lookahead, tiles
from radar_pipeline.dsp.simd.compiler import compiled, kernel
from radar_pipeline.dsp.simd.lanes import LANES
from radar_pipeline.dsp.simd.references import by_reference
from radar_pipeline.dsp.windows import Windows
from radar_pipeline.settings import Settings

LOCKED, ACQUIRE, SECOND_LOOK = range(3)
_TO_GATE, _TO_AUDIT, _DONE = range(3)


class OptimalBins:
    def __init__(self, settings: Settings, parameters: Parameters, first_bin: int, count: int, tally: Array) -> None:
        self._state = parameters, new_bins(settings, parameters, first_bin, count, tally), new_work(parameters, count)

    def gate_and_variance(self) -> tuple[gate.Gate, Array]:
        return self._state[1].gate, self._state[1].levels.variance

    def run(
        self, source: tiles.FlatSamples, windows: Windows, windows_before: int, out: result_table.ResultTable
    ) -> None:
        arguments = Context(source, *self._state, out), windows.offsets, windows_before
        compiled(run, *arguments)(*arguments)


def run(whole_context: Context, starts: Array, windows_before: int) -> None:
    context = by_reference(whole_context)
    shape, levels, tally = context.parameters.shape, context.bins.levels, context.bins.tally[0]
    for index in range(len(starts)):
        start, slots = starts[index], index * shape.bins + levels.first_bin
        following = starts[min(index + 1, len(starts) - 1)]
        locked = plan_window(context, windows_before + index, not context.parameters.clutter_memory)
        measure(context.source, start, shape, levels, tally)
        failed = _run_stage(context, LOCKED, locked, start, following, slots)
        if failed:
            _measure_failures(context, failed, start)
        failed = _run_stage(context, ACQUIRE, sort_bins(context), start, start, slots)
        _run_stage(context, SECOND_LOOK, failed, start, start, slots)


@kernel
def plan_window(context: Context, window_number: int, may_lock: bool) -> int:
    """Queue the locked bins, and return how many. The others are to be measured, as are any with a dead channel."""
    bins, plans, queue = context.bins, context.work.plans, context.work.queues[LOCKED]
    locks, colours, variance, wanted = bins.locks, bins.colours, bins.levels.variance, bins.levels.wanted
    first_bin, locked = context.parameters.first_bin + bins.levels.first_bin, 0
    for bin_ in range(len(locks)):
        lock = locks[bin_]
        audit = (window_number + (first_bin + bin_) // LANES) % gate.AUDIT_WINDOWS == 0  # a few bins in each window
        audit |= not colour.is_known(colours[bin_]) and lock.holdoff == 0
        plans[bin_], wanted[bin_] = _TO_AUDIT if audit else _TO_GATE, True
        if may_lock and not math.isnan(lock.frequency) and lock.holdoff == 0 and not audit:
            plans[bin_], wanted[bin_] = _DONE, gate.count_live(variance[bin_]) < variance.shape[1]
            queue[locked] = bin_
            locked += 1
    return locked


@kernel
def _measure_failures(context: Context, count: int, start: int) -> None:
    """Bins whose locked fit did not stand go through the gate like any other."""
    levels, failed, plans = context.bins.levels, context.work.queues[ACQUIRE], context.work.plans
    for at in range(count):
        plans[failed[at]] = _TO_GATE
    for bin_ in range(len(plans)):
        levels.wanted[bin_] = plans[bin_] != _DONE and not levels.wanted[bin_]
    measure(context.source, start, context.parameters.shape, levels, context.bins.tally[0])


@kernel
def sort_bins(context: Context) -> int:
    """Put the bins that are not done through the gate. Returns how many are open, and queued to be acquired."""
    bins, plans, queue, thresholds = (
        context.bins,
        context.work.plans,
        context.work.queues[ACQUIRE],
        context.parameters.thresholds[0],
    )
    locks, variance, tally, count = bins.locks, bins.levels.variance, bins.tally[0], 0
    for bin_ in range(len(locks)):
        if plans[bin_] == _DONE:
            continue
        has_tone, audit = (
            not math.isnan(locks[bin_].frequency),
            plans[bin_] == _TO_AUDIT or context.parameters.is_spectral,
        )
        state = gate.decide(bins.gate, bin_, variance[bin_], has_tone, audit, thresholds, tally)
        if state == gate.QUIET:
            locks[bin_].frequency = math.nan
        elif state == gate.OPEN:
            queue[count] = bin_
            count += 1
    return count


@kernel
def _run_stage(context: Context, stage: int, waiting: int, start: int, following: int, slots: int) -> int:
    """Work through one queue. Returns how many bins are unresolved, and in the next queue."""
    work, levels, queue = context.work, context.bins.levels, context.work.queues[stage]
    width, passed_on = len(work.strip.tiles) * LANES, 0
    for first in range(0, waiting, width):
        used = tiles.assign(work.strip, queue, first, waiting)
        if stage == LOCKED:
            fitting.level_by_history(context, used)
        else:
            tiles.level_by_window(work.strip, used, context.parameters.shape, levels.mean, levels.variance)
        tiles.gather(context.source, start, context.parameters.shape, levels.first_bin, work.strip, used)
        if first + width < waiting:
            _look_ahead(context, start, queue[first + width : min(first + 2 * width, waiting)])
        else:  # the next window will probably start with the same bins
            _look_ahead(context, following, queue[: min(width, waiting) if following != start else 0])
        for number in range(used):
            count = take_tile(work, number)
            if stage == LOCKED:
                result_table.expect(context.out, work.tiles[0], slots)
                fitting.follow_lock(context)
                verdict.on_locked(context, count, slots)
            else:
                fitting.acquire(context, stage == SECOND_LOOK)
                verdict.on_acquired(context, count, slots)
            for lane in range(count):
                if work.pending[lane] and stage != SECOND_LOOK:
                    work.queues[stage + 1, passed_on] = work.tiles[0].bin[lane]
                    passed_on += 1
    return passed_on


@kernel
def _look_ahead(context: Context, start: int, chosen: Array) -> None:
    """At the window at `start` of these bins, if they lie close together."""
    shape, is_dense = context.parameters.shape, len(chosen) > 0 and chosen[-1] - chosen[0] < 2 * len(chosen)
    address, bin_bytes = tiles.address_of(context.source)
    bin_bytes *= shape.parts
    first = start * shape.channels * shape.bins + context.bins.levels.first_bin + (chosen[0] if is_dense else 0)
    rows = shape.window * shape.channels if is_dense else 0
    lookahead.aim(
        context.work.ahead[0], address + first * bin_bytes, shape.bins * bin_bytes, len(chosen) * bin_bytes, rows
    )
