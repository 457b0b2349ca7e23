"""What follows from a verdict: the gate learns the noise, and a tone that the settings ask for is published."""

import math

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp import result_table
from radar_pipeline.dsp.detection import clutter, gate
from radar_pipeline.dsp.detection.thresholds import FLOOR_MEMORY
from radar_pipeline.dsp.modes import fitting
from radar_pipeline.dsp.modes.state import HOLDOFF_WINDOWS, Context
from radar_pipeline.dsp.simd import tiles
from radar_pipeline.dsp.simd.compiler import inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import Record

_CLEAR_OF_DRIFT = 3.0  # deviations above the lowest frequency, at which a ramp in the DC level would be fitted

# A step in the DC level fits as about one cycle. Below this SNR what is left of it does not show in the residual.
_STEP_CYCLES = 1.2
_STEP_SNR = 30.0


@inline_kernel
def unscale(context: Context, noise: Array, lane: int) -> None:
    """Put one lane's noise in `work.noise`, as each channel's variance in the units of the samples."""
    tile, out, parts = context.work.tiles[0], context.work.noise, context.parameters.shape.parts
    for k in range(len(out)):
        unit = tile.unit[k, lane]
        out[k] = noise[k, lane] * parts * unit * unit if unit > 0 else 0.0


@kernel
def conclude(context: Context, fit: Record, lane: int, found: bool, poor: bool, floor: Array, slots: int) -> bool:
    """For a bin of one tone: learn the floor, and `keep` what was found. Returns whether that is a tone."""
    teach_gate(context, floor, lane)
    return found and keep(context, fit, lane, poor, floor, slots)


@kernel
def keep(context: Context, fit: Record, lane: int, poor: bool, floor: Array, slots: int) -> bool:
    """`offer` the tone, and keep its DC levels for the next window. The gate must have learned from the window."""
    shape, tile = context.parameters.shape, context.work.tiles[0]
    dc = context.bins.dc[tile.bin[lane]]
    if not offer(context, fit, lane, poor, floor, slots + tile.bin[lane]):
        return False
    for row in range(shape.channels * shape.parts):
        dc[row] = tile.level[row, lane] + fit.dc[row, lane] * tile.unit[row >> (shape.parts - 1), lane]
    return True


@inline_kernel
def teach_gate(context: Context, floor: Array, lane: int) -> None:
    """Learn one lane's floor, which stays in `work.noise`, and forget its last tone."""
    bins, tile, memory = context.bins, context.work.tiles[0], context.parameters.clutter_memory
    bin_ = tile.bin[lane]
    if memory:
        means = bins.clutter[bin_]
        # What a spread echo leaves is no clutter, so the means are frozen while there is one.
        if math.isnan(bins.locks[bin_].frequency) or not means[0, clutter.WINDOWS]:
            clutter.learn(means, context.work.clutter, tile.scale, lane)
        for k in range(len(means)):
            if tile.scale[k, lane] > 0 and means[k, clutter.WINDOWS]:
                floor[k, lane] = clutter.noise(means[k], memory) * tile.scale[k, lane] ** 2
    unscale(context, floor, lane)
    ratio, live = gate.over_floor(bins.gate, bin_, context.work.noise)
    gate.learn(
        bins.gate, bin_, context.work.noise, gate.agrees(bins.gate, bin_, ratio, live, context.parameters.thresholds[0])
    )
    bins.locks[bin_].frequency = math.nan


@kernel
def _clears_clutter(context: Context, fit: Record, lane: int) -> bool:
    tile, total = context.work.tiles[0], 0.0
    means = context.bins.clutter[tile.bin[lane]]
    for k in range(len(means)):
        if tile.scale[k, lane] > 0:
            density = clutter.density(means[k], context.parameters.clutter_memory, fit.frequency[lane])
            total += fit.explained[k, lane] / (2 * density * tile.scale[k, lane] ** 2)
    return bool(total > context.parameters.thresholds[0].tone[gate.count_live(context.work.noise)])


@kernel
def offer(context: Context, fit: Record, lane: int, poor: bool, floor: Array, slot: int) -> bool:
    """Returns whether it is a tone that the settings ask for, and gives it the slot if it is also strong enough."""
    parameters, bins, noise = context.parameters, context.bins, context.work.noise
    shape, tile, thresholds = parameters.shape, context.work.tiles[0], parameters.thresholds[0]
    bin_, w = tile.bin[lane], fit.frequency[lane]
    lowest, highest = fitting.edges(parameters)
    clearance = _CLEAR_OF_DRIFT * math.sqrt(fit.frequency_variance[lane]) * (parameters.removes_dc and not poor)
    if not (lowest + clearance < abs(w) < highest and parameters.low <= w <= parameters.high):
        return False
    if parameters.clutter_memory and not _clears_clutter(context, fit, lane):
        return False
    bins.locks[bin_].frequency = w
    snr = result_table.mean_snr(fit, tile, shape, lane, floor)
    if not _is_strong_enough(context, fit, lane, snr):
        return True
    poor |= parameters.removes_dc and abs(w) * shape.window < 2 * math.pi * _STEP_CYCLES and snr < _STEP_SNR
    if bins.gate.age[bin_] == gate.GIVEN:
        ratio, live = gate.over_floor(bins.gate, bin_, noise)
        if not gate.agrees(bins.gate, bin_, ratio, live, thresholds):
            poor = True  # the stated noise is too low to be believed, so the residual's stands
        elif bins.locks[bin_].holdoff < HOLDOFF_WINDOWS:
            _use_given_noise(fit, tile, shape, lane, bins.gate.floor[bin_])
    result_table.mark_dead_channels(fit, lane, floor, bins.levels.variance[bin_], noise, bins.unheard[bin_])
    flags = poor * result_table.POOR_FIT | tiles.is_clipped(context.source, tile, lane) * result_table.CLIPPED
    result_table.claim(context.out, slot, flags, fit, lane)
    return True


@inline_kernel
def _is_strong_enough(context: Context, fit: Record, lane: int, snr: float) -> bool:
    """An automatic variance gate closes again when the echo adds less than half of what it takes to open it.

    A fixed threshold is not passed on the strength of clutter outside the frequency range.
    """
    parameters, tile, noise, threshold = (
        context.parameters,
        context.work.tiles[0],
        context.work.noise,
        context.bins.gate.threshold,
    )
    live = gate.count_live(noise)
    if math.isnan(threshold):
        return bool(parameters.is_spectral or snr >= (parameters.thresholds[0].opens[live, FLOOR_MEMORY] - 1) / 2)
    total = 0.0
    for k in range(len(noise) if parameters.has_band else 0):
        if noise[k] > 0:
            power = (fit.phasor[2 * k, lane] ** 2 + fit.phasor[2 * k + 1, lane] ** 2) * parameters.shape.parts / 2
            total += noise[k] + power / tile.scale[k, lane] ** 2
    return not parameters.has_band or total > threshold * live


@kernel
def _use_given_noise(fit: Record, tile: Record, shape: tiles.Shape, lane: int, given: Array) -> None:
    before = after = 0.0
    for k in range(shape.channels):
        if tile.scale[k, lane] > 0:
            before += fit.explained[k, lane] / fit.noise[k, lane]
            fit.noise[k, lane] = given[k] * tile.scale[k, lane] ** 2 / shape.parts
            after += fit.explained[k, lane] / fit.noise[k, lane]
    fit.frequency_variance[lane] *= before / after


@kernel
def publish(context: Context, fit: Record) -> None:
    """Must follow the `offer`s of a fit before it is fitted again."""
    result_table.publish(context.out, fit, context.work.tiles[0], context.parameters.reference, context.work.results)
