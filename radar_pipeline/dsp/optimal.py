"""The optimal mode, for a range of bins: gate, seed, frequency EKF, phase filter, and a check of the fit.

A bin whose last window held a clean tone is *tracked*. Any other open bin, and any whose tracked fit stops explaining
the variance, is *acquired* from a spectrum. If the highest peak turns out to be clutter, the bin gets a *second look*.
"""

import math

from radar_pipeline.dsp import colour, fitting, gate, tiles, verdict
from radar_pipeline.dsp.compiler import compiled, kernel
from radar_pipeline.dsp.lanes import LANES
from radar_pipeline.dsp.levels import measure
from radar_pipeline.dsp.references import by_reference
from radar_pipeline.dsp.rules import Rules
from radar_pipeline.dsp.state import Job, new_bins, new_work, take_tile
from radar_pipeline.dsp.table import Table
from radar_pipeline.dsp.windows import Windows
from radar_pipeline.sampletypes import Array
from radar_pipeline.settings import Settings

TRACK, ACQUIRE, SECOND_LOOK = range(3)


class Shard:
    def __init__(self, settings: Settings, rules: Rules, first_bin: int, count: int, tally: Array) -> None:
        self._state = rules, new_bins(settings, rules, first_bin, count, tally), new_work(rules, count)

    def gate_and_variance(self) -> tuple[gate.Gate, Array]:
        return self._state[1].gate, self._state[1].levels.variance

    def run(self, source: tiles.Source, windows: Windows, windows_before: int, out: Table) -> None:
        arguments = Job(source, *self._state, out), windows.offsets, windows_before
        compiled(run, *arguments)(*arguments)


def run(whole_job: Job, starts: Array, windows_before: int) -> None:
    job = by_reference(whole_job)
    shape, levels = job.rules.shape, job.bins.levels
    for index in range(len(starts)):
        start, slots = starts[index], index * shape.bins + levels.first_bin
        measure(job.source, start, shape, levels, job.bins.tally[0])
        waiting, passed_on = sort_bins(job, windows_before + index, not job.rules.clutter_memory)
        for stage in range(len(job.work.queues)):
            waiting, passed_on = _run_stage(job, stage, waiting, passed_on, start, slots), 0


@kernel
def _run_stage(job: Job, stage: int, waiting: int, passed_on: int, start: int, slots: int) -> int:
    """Work through one queue. Unresolved bins join the `passed_on` of the next, whose new length is returned."""
    work, levels = job.work, job.bins.levels
    for first in range(0, waiting, len(work.strip.tiles) * LANES):
        used = tiles.assign(work.strip, work.queues[stage], first, waiting)
        if stage == TRACK:
            fitting.level_by_history(job, used)
        else:
            tiles.level_by_window(work.strip, used, job.rules.shape, levels.mean, levels.variance)
        tiles.gather(job.source, start, job.rules.shape, levels.first_bin, work.strip, used)
        for number in range(used):
            count = take_tile(work, number)
            if stage == TRACK:
                fitting.track(job)
                verdict.on_tracked(job, count, slots)
            else:
                fitting.acquire(job, stage == SECOND_LOOK)
                verdict.on_acquired(job, count, slots)
            for lane in range(count):
                if work.pending[lane] and stage != SECOND_LOOK:
                    work.queues[stage + 1, passed_on] = work.tiles[0].bin[lane]
                    passed_on += 1
    return passed_on


@kernel
def sort_bins(job: Job, window_number: int, may_track: bool) -> tuple[int, int]:
    """Put each bin through the gate, and queue the open ones. Returns how many to track and to acquire."""
    bins, queues, thresholds = job.bins, job.work.queues, job.rules.thresholds[0]
    locks, variance, tally = bins.locks, bins.levels.variance, bins.tally[0]
    first_bin, tracking, acquiring = job.rules.first_bin + bins.levels.first_bin, 0, 0
    for bin_ in range(len(locks)):
        lock = locks[bin_]
        audit = (window_number + (first_bin + bin_) // LANES) % gate.AUDIT_WINDOWS == 0  # a few bins in each window
        audit |= not colour.is_known(bins.colours[bin_]) and lock.doubt == 0
        has_tone = not math.isnan(lock.frequency)
        state = gate.decide(
            bins.gate, bin_, variance[bin_], has_tone, audit or job.rules.is_spectral, thresholds, tally
        )
        if state == gate.QUIET:
            lock.frequency = math.nan
        elif state == gate.OPEN and may_track and has_tone and lock.doubt == 0 and not audit:
            queues[TRACK, tracking] = bin_
            tracking += 1
        elif state == gate.OPEN:
            queues[ACQUIRE, acquiring] = bin_
            acquiring += 1
    return tracking, acquiring
