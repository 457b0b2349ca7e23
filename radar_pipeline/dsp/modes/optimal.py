"""The optimal mode, for a group of bins. In each window it follows locked bins, and acquires other open ones."""

import math
from typing import Any

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.detection import gate, noise, surroundings
from radar_pipeline.dsp.detection.levels import count_dc_as_power, measure
from radar_pipeline.dsp.modes import locked, scheduling
from radar_pipeline.dsp.modes.state import DONE, TO_ACQUIRE, TO_AUDIT, TO_GATE, Bins, Context, new_bins, new_work
from radar_pipeline.dsp.parameters import Parameters
from radar_pipeline.dsp.result_table import NO_TABLE, ResultTable
from radar_pipeline.dsp.simd import tiles
from radar_pipeline.dsp.simd.compiler import compiled, kernel
from radar_pipeline.dsp.simd.lanes import LANES
from radar_pipeline.dsp.simd.pinning import Pinned
from radar_pipeline.dsp.simd.references import overwrite
from radar_pipeline.dsp.windows import Windows

_AUDIT_GROUP = 16  # bins that share their turn to be audited: whole tiles, and the same on every processor


class OptimalBins:
    new_bins = staticmethod(new_bins)

    def __init__(self, parameters: Parameters, bins: Bins) -> None:
        work = new_work(parameters, bins.levels.first_bin, len(bins.locks))
        self._context = Pinned(Context(tiles.NO_SAMPLES, parameters, bins, work, NO_TABLE))

    def run(self, source: tiles.FlatSamples, windows: Windows, windows_before: int, out: ResultTable) -> None:
        arguments: Any = self._context, source, out, windows.offsets, windows_before
        compiled(run, *arguments)(*arguments)


def run(context: Context, source: tiles.FlatSamples, out: ResultTable, starts: Array, windows_before: int) -> None:
    overwrite(context.source, source)
    overwrite(context.out, out)
    shape, levels, tally = context.parameters.shape, context.bins.levels, context.bins.tally[0]
    context.work.examined[0] = -1
    for index in range(len(starts)):
        slots, vectors = index * shape.bins + levels.first_bin, len(levels.is_locked)
        locked_count = _plan_window(context, windows_before + index)
        tally.values_not_finite += measure(context.source, starts[index], shape, levels, 0, vectors)
        if not context.parameters.removes_dc:
            count_dc_as_power(levels, shape.parts, 0, vectors)
        locked.follow(context, locked_count, starts[index], slots)
        if _pass_through_gate(context):
            scheduling.acquire(context, starts[index:], slots)


@kernel
def _plan_window(context: Context, window_number: int) -> int:
    """Queue the locked bins, tell the pass over the samples their frequencies, and return how many there are."""
    bins, plans, queue, parts = context.bins, context.work.plans, context.work.queue, context.parameters.shape.parts
    locks, colours, frequency, is_locked = bins.locks, bins.colours, bins.levels.frequency, bins.levels.is_locked
    first_bin, may_lock, count = context.parameters.first_bin + bins.levels.first_bin, context.parameters.may_lock, 0
    is_locked.fill(False)
    for bin_ in range(len(locks)):
        lock = locks[bin_]
        audit = (window_number + (first_bin + bin_) // _AUDIT_GROUP) % gate.AUDIT_WINDOWS == 0
        audit |= not noise.is_known(colours[bin_]) and lock.holdoff == 0
        plans[bin_] = TO_AUDIT if audit else TO_GATE
        if may_lock and not math.isnan(lock.frequency) and lock.holdoff == 0 and not audit:
            frequency[bin_ * parts] = frequency[(bin_ + 1) * parts - 1] = lock.frequency
            is_locked[bin_ * parts // LANES], queue[count] = True, bin_
            count += 1
    return count


@kernel
def _pass_through_gate(context: Context) -> bool:
    """For the bins that are not done. Returns whether any is to be acquired."""
    bins, plans, thresholds = context.bins, context.work.plans, context.parameters.thresholds[0]
    locks, variance, tally, any_open = bins.locks, bins.levels.variance, bins.tally[0], False
    for bin_ in range(len(locks)):
        if plans[bin_] == DONE:
            continue
        has_tone = not math.isnan(locks[bin_].frequency)
        audit = plans[bin_] == TO_AUDIT or context.parameters.is_spectral
        state = gate.decide(bins.gate, bin_, variance[bin_], has_tone, audit, thresholds, tally)
        if state == gate.QUIET:
            locks[bin_].frequency, bins.usual[bin_].was_quiet = math.nan, True
        elif state != gate.SPOILED:
            plans[bin_], context.work.gate_states[bin_], any_open = TO_ACQUIRE, state, True
            surroundings.adopt(bins.usual[bin_], bins.gate.floor[bin_], bins.gate.age[bin_])
    return any_open
