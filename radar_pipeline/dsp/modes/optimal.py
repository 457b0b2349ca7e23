"""The optimal mode, for a group of bins. In each window it follows locked bins, and acquires other open ones."""

import math

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.detection import gate, noise
from radar_pipeline.dsp.detection.levels import measure
from radar_pipeline.dsp.modes import acquisition, locked
from radar_pipeline.dsp.modes.state import Context, new_bins, new_work, take_tile
from radar_pipeline.dsp.parameters import Parameters
from radar_pipeline.dsp.result_table import ResultTable
from radar_pipeline.dsp.simd import lookahead, tiles
from radar_pipeline.dsp.simd.compiler import compiled, kernel
from radar_pipeline.dsp.simd.lanes import LANES
from radar_pipeline.dsp.simd.references import by_reference
from radar_pipeline.dsp.windows import Windows
from radar_pipeline.settings import Settings

LOCKED, ACQUIRE = range(2)
_TO_GATE, _TO_AUDIT, _DONE = range(3)
_AUDIT_GROUP = 16  # bins that share their turn to be audited: whole tiles, and the same on every processor


class OptimalBins:
    def __init__(self, settings: Settings, parameters: Parameters, first_bin: int, count: int, tally: Array) -> None:
        self._state = parameters, new_bins(settings, parameters, first_bin, count, tally), new_work(parameters, count)

    def gate_and_variance(self) -> tuple[gate.Gate, Array]:
        return self._state[1].gate, self._state[1].levels.variance

    def run(self, source: tiles.FlatSamples, windows: Windows, windows_before: int, out: ResultTable) -> None:
        arguments = Context(source, *self._state, out), windows.offsets, windows_before
        compiled(run, *arguments)(*arguments)


def run(whole_context: Context, starts: Array, windows_before: int) -> None:
    context = by_reference(whole_context)
    shape, levels, tally = context.parameters.shape, context.bins.levels, context.bins.tally[0]
    for index in range(len(starts)):
        start, slots = starts[index], index * shape.bins + levels.first_bin
        following = starts[min(index + 1, len(starts) - 1)]
        locked_count = _plan_window(context, windows_before + index)
        measure(context.source, start, shape, levels, tally)
        failed = _run_stage(context, LOCKED, locked_count, start, following, slots)
        if failed:
            _measure_failures(context, failed, start)
        if not context.parameters.removes_dc:
            _keep_dc(context)
        _run_stage(context, ACQUIRE, _sort_bins(context), start, start, slots)


@kernel
def _keep_dc(context: Context) -> None:
    """The gate then goes by power. A constant channel stays dead beside one that varies, as a live receiver does."""
    levels, parts = context.bins.levels, context.parameters.shape.parts
    for bin_ in range(len(levels.variance)):
        variance = levels.variance[bin_]
        is_noiseless = gate.count_live(variance) == 0
        for k in range(len(variance)):
            if variance[k] > 0 or is_noiseless:
                for column in range(bin_ * parts, (bin_ + 1) * parts):
                    variance[k] += levels.mean[k, column] ** 2
                    levels.mean[k, column] = 0.0


@kernel
def _plan_window(context: Context, window_number: int) -> int:
    """Queue the locked bins, and return how many. The others are to be measured, as are any with a dead channel."""
    bins, plans, queue = context.bins, context.work.plans, context.work.queues[LOCKED]
    locks, colours, variance, wanted = bins.locks, bins.colours, bins.levels.variance, bins.levels.wanted
    first_bin, count = context.parameters.first_bin + bins.levels.first_bin, 0
    for bin_ in range(len(locks)):
        lock = locks[bin_]
        audit = (window_number + (first_bin + bin_) // _AUDIT_GROUP) % gate.AUDIT_WINDOWS == 0
        audit |= not noise.is_known(colours[bin_]) and lock.holdoff == 0
        plans[bin_], wanted[bin_] = _TO_AUDIT if audit else _TO_GATE, True
        if context.parameters.may_lock and not math.isnan(lock.frequency) and lock.holdoff == 0 and not audit:
            plans[bin_], wanted[bin_] = _DONE, gate.count_live(variance[bin_]) < variance.shape[1]
            queue[count] = bin_
            count += 1
    return count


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
def _sort_bins(context: Context) -> int:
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
        elif state != gate.SPOILED:
            queue[count], context.work.gate_states[bin_] = bin_, state
            count += 1
    return count


@kernel
def _run_stage(context: Context, stage: int, waiting: int, start: int, following: int, slots: int) -> int:
    """Work through one queue. Returns how many locks have failed, and are in the next queue."""
    work, levels, queue = context.work, context.bins.levels, context.work.queues[stage]
    width, passed_on = len(work.strip.tiles) * LANES, 0
    for first in range(0, waiting, width):
        used = tiles.assign(work.strip, queue, first, waiting)
        if stage == LOCKED:
            locked.level_by_history(context, used)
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
                passed_on = locked.follow(context, count, slots, passed_on)
            else:
                acquisition.acquire(context, count, slots)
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
