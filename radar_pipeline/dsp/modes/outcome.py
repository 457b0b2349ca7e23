"""What follows from a verdict: the gate learns the noise, and the echoes that the settings ask for are published."""

import math

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp import result_table
from radar_pipeline.dsp.detection import clutter, constants, gate, surroundings
from radar_pipeline.dsp.modes import tones
from radar_pipeline.dsp.modes.state import Context
from radar_pipeline.dsp.simd import tiles
from radar_pipeline.dsp.simd.compiler import Record, inline_kernel, kernel


@inline_kernel
def unscale(context: Context, noise: Array, lane: int) -> None:
    """Put one lane's noise in `work.noise`, as each channel's variance in the units of the samples."""
    tile, out, parts = context.work.tiles[0], context.work.noise, context.parameters.shape.parts
    for k in range(len(out)):
        unit = tile.unit[k, lane]
        out[k] = noise[k, lane] * parts * unit * unit if unit > 0 else 0.0


@kernel
def conclude(context: Context, lane: int, slots: int) -> None:
    """For a bin that was acquired: offer its accepted fits, strongest first, and count what became of the window."""
    parameters, bins, work = context.parameters, context.bins, context.work
    bin_, lanes = work.tiles[0].bin[lane], work.lanes[0]
    lock, reason, rows, offered = bins.locks[bin_], lanes.reason[lane], 0, 0
    before = lock.frequency
    is_noise = reason in (gate.ONLY_NOISE, gate.NO_DIRECTION)
    for fit in work.fits:
        is_noise &= not fit.energy[lane] > 0
    lock.idle = lock.idle + 1 if is_noise else 0
    if is_noise and (not lanes.in_time[lane] or lock.idle >= constants.IDLE_WINDOWS):
        surroundings.learn(bins.usual[bin_], lanes.variance[lane], parameters.thresholds[0].hump[lanes.live[lane]])
    _teach_gate(context, lane)
    while rows < parameters.tones:
        best = 0
        for at in range(len(work.fits)):
            best = at if work.fits[at].energy[lane] > work.fits[best].energy[lane] else best
        fit = work.fits[best]
        if not fit.energy[lane] > 0:
            break
        fit.energy[lane] = 0.0
        slot = (slots + bin_) * parameters.tones + rows
        result = offer(context, fit, lane, fit.flags[lane], work.floor, not lanes.is_coloured[lane], slot)
        reason = reason if offered else result
        rows, offered = rows + (result == gate.REPORTED), offered + 1
    reason = gate.REPORTED if rows else reason
    gate.count_outcome(bins.tally[0], work.gate_states[bin_], reason, context.out.outcomes, slots + bin_)
    # Only one clean tone is worth a lock, and not if it jumps about, as it may between frames.
    has_jumped = abs(lock.frequency - before) > 2 * math.pi / parameters.shape.window
    is_clean = not lanes.is_coloured[lane] and offered <= 1
    lock.holdoff = max(lock.holdoff - 1, int(has_jumped)) if is_clean else constants.HOLDOFF_WINDOWS


@kernel
def _teach_gate(context: Context, lane: int) -> None:
    """Learn one lane's floor, which stays in `work.noise`, and forget its last echo."""
    bins, work, memory = context.bins, context.work, context.parameters.clutter_memory
    tile = work.tiles[0]
    bin_ = tile.bin[lane]
    if memory:
        means = bins.clutter[bin_]
        # What a spread echo leaves is no clutter, so the means are frozen while there is one.
        if math.isnan(bins.locks[bin_].frequency) or not means[0, clutter.WINDOWS]:
            clutter.learn(means, work.clutter, tile.scale, lane)
        for k in range(len(means)):
            if tile.scale[k, lane] > 0 and means[k, clutter.WINDOWS]:
                work.floor[k, lane] = clutter.noise(means[k], memory) * tile.scale[k, lane] ** 2
    unscale(context, work.floor, lane)
    if not memory and bins.locks[bin_].idle >= constants.IDLE_WINDOWS:
        for k in range(len(work.noise)):
            work.noise[k] = bins.levels.variance[bin_, k]
    ratio, live = gate.over_floor(bins.gate, bin_, work.noise)
    gate.learn(bins.gate, bin_, work.noise, gate.agrees(bins.gate, bin_, ratio, live, context.parameters.thresholds[0]))
    bins.locks[bin_].frequency = math.nan


@kernel
def offer(context: Context, fit: Record, lane: int, flags: int, floor: Array, is_white: bool, slot: int) -> int:
    """Give an echo the slot if the settings ask for it. Returns REPORTED, or the reason why not."""
    parameters, bins, noise = context.parameters, context.bins, context.work.noise
    shape, tile, w = parameters.shape, context.work.tiles[0], fit.frequency[lane]
    bin_, is_tone = tile.bin[lane], flags < result_table.SPREAD
    if is_tone:
        if tones.is_too_slow(fit, lane, flags, parameters):
            return gate.TOO_SLOW
        if not abs(w) < tones.edges(parameters)[1]:
            return gate.OUT_OF_RANGE
    if parameters.has_band and flags < result_table.BROADBAND and not _is_in_range(context, w):
        return gate.OUT_OF_RANGE
    if parameters.clutter_memory and not _clears_clutter(context, fit, lane):
        return gate.CLUTTER
    bins.locks[bin_].frequency = w
    snr, live = 0.0, 0
    for k in range(shape.channels):
        if tile.scale[k, lane] > 0:
            snr += (fit.phasor[2 * k, lane] ** 2 + fit.phasor[2 * k + 1, lane] ** 2) / (2 * floor[k, lane])
            live += 1
    if not _is_strong_enough(context, fit, lane, snr / live, live):
        return gate.TOO_WEAK
    if (
        parameters.removes_dc
        and abs(w) * shape.window < 2 * math.pi * constants.STEP_CYCLES
        and snr / live < constants.STEP_SNR
    ):
        flags |= result_table.POOR_FIT
    if bins.gate.age[bin_] == gate.GIVEN:
        ratio, _ = gate.over_floor(bins.gate, bin_, noise)
        if not gate.agrees(bins.gate, bin_, ratio, live, parameters.thresholds[0]):
            flags |= result_table.POOR_FIT  # the stated noise is too low to be believed, so the residual's stands
        elif is_white:
            _use_given_noise(fit, tile, shape, lane, bins.gate.floor[bin_])
    result_table.claim(
        context.out, slot, flags | tiles.is_clipped(context.source, tile, lane) * result_table.CLIPPED, fit, lane
    )
    return gate.REPORTED


@kernel
def _is_in_range(context: Context, w: float) -> bool:
    parameters = context.parameters
    for interval in parameters.excluded:
        if interval[0] <= w <= interval[1]:
            return False
    return parameters.low <= w <= parameters.high


@kernel
def _clears_clutter(context: Context, fit: Record, lane: int) -> bool:
    tile, total = context.work.tiles[0], 0.0
    means, slowest = context.bins.clutter[tile.bin[lane]], max(abs(fit.frequency[lane]) - fit.spread[lane], 0.0)
    for k in range(len(means)):
        if tile.scale[k, lane] > 0:
            density = clutter.density(means[k], context.parameters.clutter_memory, slowest)
            total += fit.explained[k, lane] / (2 * density * tile.scale[k, lane] ** 2)
    return bool(total > context.parameters.thresholds[0].tone[gate.count_live(context.work.noise)])


@inline_kernel
def _is_strong_enough(context: Context, fit: Record, lane: int, snr: float, live: int) -> bool:
    """An automatic variance gate closes again when the echo adds less than half of what it takes to open it.

    A fixed threshold is not passed on the strength of clutter outside the frequency range.
    """
    parameters, threshold = context.parameters, context.bins.gate.threshold
    if math.isnan(threshold):
        opens = parameters.thresholds[0].opens[live, constants.FLOOR_MEMORY]
        return bool(parameters.is_spectral or snr >= (opens - 1) / 2)
    if not parameters.has_band:
        return True
    tile, noise, total = context.work.tiles[0], context.work.noise, 0.0
    for k in range(len(noise)):
        if noise[k] > 0:
            power = (fit.phasor[2 * k, lane] ** 2 + fit.phasor[2 * k + 1, lane] ** 2) * parameters.shape.parts / 2
            total += noise[k] + power / tile.scale[k, lane] ** 2
    return bool(total > threshold * live)


@kernel
def _use_given_noise(fit: Record, tile: Record, shape: tiles.Shape, lane: int, given: Array) -> None:
    before = after = 0.0
    for k in range(shape.channels):
        if tile.scale[k, lane] > 0:
            before += fit.explained[k, lane] / fit.noise[k, lane]
            fit.noise[k, lane] = given[k] * tile.scale[k, lane] ** 2 / shape.parts
            after += fit.explained[k, lane] / fit.noise[k, lane]
    fit.frequency_variance[lane] *= before / after
