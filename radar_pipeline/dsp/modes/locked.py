"""The fast path, for a bin whose last window held one clean tone.

The pass over the samples has taken the phase filter's sums at the last frequency. If the tone has hardly moved, one
update gives the new frequency and the phases. Otherwise the EKF runs over its samples from the last frequency, and the
phase filter after it. Either fit stands if it leaves only the known noise. If not, the bin is acquired like any other.
"""

import math

from radar_pipeline.dsp import result_table
from radar_pipeline.dsp.detection import gate
from radar_pipeline.dsp.detection.levels import copy_locked_sums
from radar_pipeline.dsp.detection.noise import stands_in_white_noise
from radar_pipeline.dsp.filters import phase
from radar_pipeline.dsp.modes import outcome, tones
from radar_pipeline.dsp.modes.state import DONE, Context, take_tile
from radar_pipeline.dsp.simd import tiles
from radar_pipeline.dsp.simd.compiler import Record, inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import LANES, if_below, load, splat, store

_REFINEMENTS = 2  # beyond which the tone has moved too far for a lock
# The most that float32 sums resolve: a channel's energy over its residual's, times the window. Their rounding is then a
# tenth of the residual's own scatter. In a window of 128 it is a tone of about 40 dB.
_RESOLVED = 5e6


@kernel
def follow(context: Context, count: int, start: int, slots: int) -> None:
    """Of the `count` bins in the queue, in the window at `start`."""
    work, shape, levels = context.work, context.parameters.shape, context.bins.levels
    strip, fit, moved = work.locked_strip, work.locked_fits[0], 0
    take_tile(work, strip, 0)
    for first in range(0, count, LANES):
        tile = work.tiles[0]
        tiles.assign(strip, work.queue, first, min(first + LANES, count), start)
        if context.parameters.tones == 1:
            result_table.expect(context.out, tile, slots)
        _fit_from_sums(context)
        for lane in range(tile.count):
            if phase.is_near(fit, lane, shape.window):
                _conclude(context, lane, slots)
            else:
                work.queue[moved] = tile.bin[lane]
                moved += 1
        result_table.publish(context.out, fit, tile, context.parameters.reference, work.staging)
    for first in range(0, moved, len(strip.tiles) * LANES):
        used = tiles.assign(strip, work.queue, first, moved, start)
        for number in range(used):
            tiles.level_tile(strip.tiles[number], shape, levels.mean, levels.variance)
            _scale_by_floor(context, strip.tiles[number])
        tiles.gather(context.source, shape, levels.first_bin, strip, used)
        for number in range(used):
            take_tile(work, strip, number)
            _fit_from_samples(context)
            for lane in range(work.tiles[0].count):
                if phase.is_near(fit, lane, shape.window):
                    _conclude(context, lane, slots)
            result_table.publish(context.out, fit, work.tiles[0], context.parameters.reference, work.staging)


@kernel
def _scale_by_floor(context: Context, tile: Record) -> None:
    floor, variance = context.bins.gate.floor, context.bins.levels.variance
    for lane in range(LANES):
        bin_ = tile.bin[lane]
        for k in range(floor.shape[1]):
            tile.scale[k, lane] = floor[bin_, k] if variance[bin_, k] > 0 else 0.0


@inline_kernel
def _start_from_locks(context: Context) -> None:
    work = context.work
    for lane in range(LANES):
        work.locked_fits[0].frequency[lane] = context.bins.locks[work.tiles[0].bin[lane]].frequency


@kernel
def _fit_from_sums(context: Context) -> None:
    """A lane that is too strong for those sums gets a step of NaN, so that it is fitted from its samples."""
    work, shape = context.work, context.parameters.shape
    tile, fit = work.tiles[0], work.locked_fits[0]
    _start_from_locks(context)
    _scale_by_floor(context, tile)
    tiles.set_units(tile, shape)
    copy_locked_sums(context.bins.levels, shape, tile, work.sums)
    phase.solve(fit, work.sums, shape)
    phase.follow_step(fit, shape)
    step, most = load(fit.step), _RESOLVED * phase.noise_freedom(shape) / shape.window
    for k in range(shape.channels):
        energy = splat(0.0)
        for part in range(shape.parts):
            energy += load(work.sums, k * shape.parts + part, phase.XX)
        step = if_below(energy, most * load(fit.noise, k), step, math.nan)
    store(step, fit.step)


@kernel
def _fit_from_samples(context: Context) -> None:
    work, shape = context.work, context.parameters.shape
    fit, longest = work.locked_fits[0], math.pi / shape.window
    _start_from_locks(context)
    tones.run_ekf(context, work.values, fit.frequency[:])
    for attempt in range(_REFINEMENTS + 1):
        phase.fit_phases(fit, work.values, shape, work.carrier, work.sums)
        phase.follow_step(fit, shape)
        moved = False
        for lane in range(LANES):
            if attempt < _REFINEMENTS and math.isfinite(fit.step[lane]) and not phase.is_near(fit, lane, shape.window):
                step, moved = min(max(fit.step[lane], -longest), longest), True
                fit.frequency[lane] = tones.allowed(fit.frequency[lane] + step, context.parameters)
        if not moved:
            return


@kernel
def _conclude(context: Context, lane: int, slots: int) -> None:
    """If the fit stands, it is all that becomes of the bin's window."""
    parameters, bins, work = context.parameters, context.bins, context.work
    fit, noise, thresholds, bin_ = work.locked_fits[0], work.noise, parameters.thresholds[0], work.tiles[0].bin[lane]
    variance = bins.levels.variance[bin_]
    outcome.unscale(context, fit.noise, lane)
    ratio, live = gate.over_floor(bins.gate, bin_, noise)
    if not (
        0 < live == gate.count_live(variance)
        and gate.agrees(bins.gate, bin_, ratio, live, thresholds)
        and stands_in_white_noise(fit, lane, parameters.shape, thresholds.tone_power[live])
    ):
        return
    state = gate.decide(bins.gate, bin_, variance, True, False, thresholds, bins.tally[0])
    bins.locks[bin_].frequency, work.plans[bin_] = math.nan, DONE
    if state == gate.OPEN:
        gate.learn(bins.gate, bin_, noise, True)
        fit.frequency[lane] = tones.allowed(fit.frequency[lane] + fit.step[lane], parameters)
        slot = (slots + bin_) * parameters.tones
        result = outcome.offer(context, fit, lane, result_table.TONE, fit.noise[:], True, slot)
        gate.count_outcome(bins.tally[0], state, result, context.out.outcomes, slots + bin_)
