"""What follows from a verdict: the gate learns the noise, and a tone that the settings ask for is published."""

import math

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp import result_table
from radar_pipeline.dsp.detection import clutter, gate
from radar_pipeline.dsp.detection.thresholds import FLOOR_MEMORY
from radar_pipeline.dsp.modes import fitting
from radar_pipeline.dsp.modes.state import DOUBT_WINDOWS, Job
from radar_pipeline.dsp.simd import tiles
from radar_pipeline.dsp.simd.compiler import inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import Record

_CLEAR_OF_DRIFT = 3.0  # deviations above the lowest frequency, at which a ramp in the DC level would be fitted

# A step in the DC level fits as about one cycle. Below this SNR what is left of it does not show in the residual.
_STEP_CYCLES = 1.2
_STEP_SNR = 30.0


@inline_kernel
def unscale(job: Job, noise: Array, lane: int) -> None:
    """Put one lane's noise in `work.noise`, as each channel's variance in the units of the samples."""
    tile, out, parts = job.work.tiles[0], job.work.noise, job.rules.shape.parts
    for k in range(len(out)):
        unit = tile.unit[k, lane]
        out[k] = noise[k, lane] * parts * unit * unit if unit > 0 else 0.0


@kernel
def conclude(job: Job, fit: Record, lane: int, found: bool, poor: bool, floor: Array, slots: int) -> bool:
    """For a bin of one tone: learn the floor, and `keep` what was found. Returns whether that is a tone."""
    teach_gate(job, floor, lane)
    return found and keep(job, fit, lane, poor, floor, slots)


@kernel
def keep(job: Job, fit: Record, lane: int, poor: bool, floor: Array, slots: int) -> bool:
    """`offer` the tone, and keep its DC levels for tracking. The gate must have learned from the window."""
    shape, tile = job.rules.shape, job.work.tiles[0]
    dc = job.bins.dc[tile.bin[lane]]
    if not offer(job, fit, lane, poor, floor, slots + tile.bin[lane]):
        return False
    for row in range(shape.channels * shape.parts):
        dc[row] = tile.level[row, lane] + fit.dc[row, lane] * tile.unit[row >> (shape.parts - 1), lane]
    return True


@inline_kernel
def teach_gate(job: Job, floor: Array, lane: int) -> None:
    """Learn one lane's floor, which stays in `work.noise`, and forget its last tone."""
    bins, tile, memory = job.bins, job.work.tiles[0], job.rules.clutter_memory
    bin_ = tile.bin[lane]
    if memory:
        means = bins.clutter[bin_]
        # What a spread echo leaves is no clutter, so the means are frozen while there is one.
        if math.isnan(bins.locks[bin_].frequency) or not means[0, clutter.WINDOWS]:
            clutter.learn(means, job.work.clutter, tile.scale, lane)
        for k in range(len(means)):
            if tile.scale[k, lane] > 0 and means[k, clutter.WINDOWS]:
                floor[k, lane] = clutter.noise(means[k], memory) * tile.scale[k, lane] ** 2
    unscale(job, floor, lane)
    ratio, live = gate.over_floor(bins.gate, bin_, job.work.noise)
    gate.learn(bins.gate, bin_, job.work.noise, gate.agrees(bins.gate, bin_, ratio, live, job.rules.thresholds[0]))
    bins.locks[bin_].frequency = math.nan


@kernel
def _clears_clutter(job: Job, fit: Record, lane: int) -> bool:
    tile, total = job.work.tiles[0], 0.0
    means = job.bins.clutter[tile.bin[lane]]
    for k in range(len(means)):
        if tile.scale[k, lane] > 0:
            density = clutter.density(means[k], job.rules.clutter_memory, fit.frequency[lane])
            total += fit.explained[k, lane] / (2 * density * tile.scale[k, lane] ** 2)
    return bool(total > job.rules.thresholds[0].tone[gate.count_live(job.work.noise)])


@kernel
def offer(job: Job, fit: Record, lane: int, poor: bool, floor: Array, slot: int) -> bool:
    """Returns whether it is a tone that the settings ask for, and gives it the slot if it is also strong enough."""
    rules, bins, noise = job.rules, job.bins, job.work.noise
    shape, tile, thresholds = rules.shape, job.work.tiles[0], rules.thresholds[0]
    bin_, w = tile.bin[lane], fit.frequency[lane]
    lowest, highest = fitting.edges(rules)
    clearance = _CLEAR_OF_DRIFT * math.sqrt(fit.frequency_variance[lane]) * (rules.removes_dc and not poor)
    if not (lowest + clearance < abs(w) < highest and rules.low <= w <= rules.high):
        return False
    if rules.clutter_memory and not _clears_clutter(job, fit, lane):
        return False
    bins.locks[bin_].frequency = w
    snr = result_table.mean_snr(fit, tile, shape, lane, floor)
    if not _is_strong_enough(job, fit, lane, snr):
        return True
    poor |= rules.removes_dc and abs(w) * shape.window < 2 * math.pi * _STEP_CYCLES and snr < _STEP_SNR
    if bins.gate.age[bin_] == gate.GIVEN:
        ratio, live = gate.over_floor(bins.gate, bin_, noise)
        if not gate.agrees(bins.gate, bin_, ratio, live, thresholds):
            poor = True  # the stated noise is too low to be believed, so the residual's stands
        elif bins.locks[bin_].doubt < DOUBT_WINDOWS:
            _use_given_noise(fit, tile, shape, lane, bins.gate.floor[bin_])
    result_table.mark_deaf_channels(fit, lane, floor, bins.levels.variance[bin_], noise, bins.unheard[bin_])
    flags = poor * result_table.POOR_FIT | tiles.is_clipped(job.source, tile, lane) * result_table.CLIPPED
    result_table.claim(job.out, slot, flags, fit, lane)
    return True


@inline_kernel
def _is_strong_enough(job: Job, fit: Record, lane: int, snr: float) -> bool:
    """An automatic variance gate closes again when the echo adds less than half of what it takes to open it.

    A fixed threshold is not passed on the strength of clutter outside the frequency range.
    """
    rules, tile, noise, threshold = job.rules, job.work.tiles[0], job.work.noise, job.bins.gate.threshold
    live = gate.count_live(noise)
    if math.isnan(threshold):
        return bool(rules.is_spectral or snr >= (rules.thresholds[0].opens[live, FLOOR_MEMORY] - 1) / 2)
    total = 0.0
    for k in range(len(noise) if rules.has_band else 0):
        if noise[k] > 0:
            power = (fit.phasor[2 * k, lane] ** 2 + fit.phasor[2 * k + 1, lane] ** 2) * rules.shape.parts / 2
            total += noise[k] + power / tile.scale[k, lane] ** 2
    return not rules.has_band or total > threshold * live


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
def publish(job: Job, fit: Record) -> None:
    """Must follow the `offer`s of a fit before it is fitted again."""
    result_table.publish(job.out, fit, job.work.tiles[0], job.rules.reference, job.work.results)
