"""The fast path, for a bin whose last window held one clean tone: the EKF from that frequency, then the phase filter.

The fit gives the bin's variance, so it comes before the gate and the samples are read only once. It stands if it
leaves only the known noise. Otherwise the bin is acquired like any other.
"""

import math

from radar_pipeline.dsp import result_table
from radar_pipeline.dsp.detection import gate, judge
from radar_pipeline.dsp.filters import phase
from radar_pipeline.dsp.modes import outcome, tones
from radar_pipeline.dsp.modes.state import Context
from radar_pipeline.dsp.simd.compiler import inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import LANES, if_below, load, splat, store

_VARIES = 1e-6  # energy of a fit, over the noise: a channel with any noise at all gives more
_REFINEMENTS = 2  # beyond which the tone has moved too far for a lock


@kernel
def level_by_history(context: Context, used: int) -> None:
    """Prepare for a gather that takes off each bin's last DC level, and is scaled by its noise floor."""
    shape, bins = context.parameters.shape, context.bins
    floor, variance, dc = bins.gate.floor, bins.levels.variance, bins.dc
    for number in range(used):
        tile = context.work.strip.tiles[number]
        for lane in range(LANES):
            bin_ = tile.bin[lane]
            for k in range(shape.channels):
                tile.scale[k, lane] = floor[bin_, k] if variance[bin_, k] > 0 else 0.0
            for row in range(shape.channels * shape.parts):
                tile.level[row, lane] = dc[bin_, row]


@kernel
def _fit(context: Context) -> None:
    work, shape = context.work, context.parameters.shape
    fit, longest = work.locked_fits[0], math.pi / shape.window
    for lane in range(LANES):
        fit.frequency[lane] = context.bins.locks[work.tiles[0].bin[lane]].frequency
    tones.run_ekf(context, work.values, fit.frequency)
    for attempt in range(_REFINEMENTS + 1):
        phase.fit_phases(fit, work.values, shape, work.carrier, work.ahead[0])
        moved = False
        for lane in range(LANES):
            if attempt < _REFINEMENTS and not tones.is_settled(fit, lane):
                step, moved = min(max(fit.step[lane], -longest), longest), True
                fit.frequency[lane] = tones.allowed(fit.frequency[lane] + step, context.parameters)
        if not moved:
            return


@inline_kernel
def _variance_from_fit(context: Context) -> None:
    """Into `work.floor`, in the units of the samples. It is 0 for a channel that may be constant, or is not finite."""
    shape, tile, fit = context.parameters.shape, context.work.tiles[0], context.work.locked_fits[0]
    for k in range(shape.channels):
        explained, noise, unit = load(fit.explained, k), load(fit.noise, k), load(tile.unit, k)
        variance = (explained + noise * phase.noise_freedom(shape)) * (1 / (shape.window - 1)) * unit * unit
        finite = if_below(variance, math.inf, variance, 0.0)
        store(if_below(_VARIES * noise, explained, finite, 0.0), context.work.floor, k)


@kernel
def follow(context: Context, count: int, slots: int, failed: int) -> int:
    """Of the `count` bins in the tile in hand. Queues those that fail after the `failed`, and returns the total."""
    parameters, bins, work = context.parameters, context.bins, context.work
    tile, fit, noise, variance = work.tiles[0], work.locked_fits[0], work.noise, bins.levels.variance
    thresholds, is_measured = parameters.thresholds[0], bins.levels.wanted
    if parameters.tones == 1:
        result_table.expect(context.out, tile, slots)
    _fit(context)
    _variance_from_fit(context)
    store(splat(0.0), work.lanes[0].is_coloured)
    for lane in range(count):
        bin_ = tile.bin[lane]
        if not is_measured[bin_]:
            for k in range(len(noise)):
                variance[bin_, k] = work.floor[k, lane]
        outcome.unscale(context, fit.noise, lane)
        ratio, live = gate.over_floor(bins.gate, bin_, noise)
        if not (
            0 < live == gate.count_live(variance[bin_])
            and gate.agrees(bins.gate, bin_, ratio, live, thresholds)
            and tones.is_settled(fit, lane)
            and judge.stands_in_white_noise(fit, lane, parameters.shape, thresholds.tone_power[live])
        ):
            work.queues[1, failed] = bin_
            failed += 1
            continue
        state = gate.decide(bins.gate, bin_, variance[bin_], True, False, thresholds, bins.tally[0])
        bins.locks[bin_].frequency = math.nan
        if state == gate.OPEN:
            gate.learn(bins.gate, bin_, noise, True)
            result = outcome.offer(context, fit, lane, result_table.TONE, fit.noise, (slots + bin_) * parameters.tones)
            gate.count_outcome(bins.tally[0], state, result)
            outcome.keep_dc(context, fit, lane)
    result_table.publish(context.out, fit, tile, parameters.reference, work.results)
    return failed
