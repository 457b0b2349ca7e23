"""Where kernels put their results: one slot for each window, bin and tone, so rows are in order on any thread."""

import math
from typing import NamedTuple

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.filters.phase import turn
from radar_pipeline.dsp.simd.compiler import inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import (
    LANES,
    Lanes,
    Record,
    aligned_zeros,
    below,
    if_below,
    load,
    prefetch_to_write,
    smaller,
    splat,
    sqrt,
    store,
)
from radar_pipeline.dsp.simd.tiles import Shape

FOUND, POOR_FIT, CLIPPED = 1, 2, 4
COMMON_FIELDS, CHANNEL_FIELDS = 6, 4
FREQUENCY, FREQUENCY_STD, ALPHA, REFERENCE_STD, SNR, DRIFT = range(COMMON_FIELDS)
REAL, IMAGINARY, STD, AMPLITUDE = range(CHANNEL_FIELDS)
_IN_A_LINE = 8

UNIFORM_VARIANCE = math.pi**2 / 3  # of a phase about which nothing is known

# Tone energy over noise power: what noise alone passes once in twenty windows and once in a thousand, and what is
# beyond doubt.
_NOISE_OFTEN, _NOISE_RARELY, _CLEARLY_THERE = 3.0, 7.0, 200.0


class ResultTable(NamedTuple):
    flags: Array  # (slot)
    common: Array  # (field, slot)
    # (field, slot, channel). REAL and IMAGINARY: the phasor times the reference's conjugate; NaN if either is dead.
    channels: Array


def new_table(slots: int, channels: int) -> ResultTable:
    return ResultTable(
        np.zeros(slots, np.uint8), np.empty((COMMON_FIELDS, slots)), np.empty((CHANNEL_FIELDS, slots, channels))
    )


def new_results(channels: int) -> Array:
    """Scratch space for `publish`: a row of fields for each channel, then one of the common fields."""
    return aligned_zeros((channels + 1, COMMON_FIELDS, LANES))


@kernel
def mean_snr(fit: Record, tile: Record, shape: Shape, lane: int, noise: Array) -> float:
    """Tone power over noise power, averaged over the channels that are not constant."""
    total, live = 0.0, 0
    for k in range(shape.channels):
        if tile.scale[k, lane] > 0:
            total += (fit.phasor[2 * k, lane] ** 2 + fit.phasor[2 * k + 1, lane] ** 2) / (2 * noise[k, lane])
            live += 1
    return total / live


@inline_kernel
def _hears(explained: float, floor: float, variance: float, noise: float) -> bool:
    return explained > 2 * _NOISE_RARELY * floor or variance > 2 * noise


@kernel
def mark_dead_channels(fit: Record, lane: int, floor: Array, variance: Array, noise: Array, unheard: Array) -> None:
    """A channel that holds only noise while another has an echo is dead, as with a loose cable.

    A strong echo shows that in one window, and a weak one in several: `unheard` adds them up for each channel.
    `floor` is in the units of the fit, and `noise` is the same in the units of `variance`.
    """
    all_hear, best = True, 0.0
    for k in range(len(noise)):
        if _hears(fit.explained[k, lane], floor[k, lane], variance[k], noise[k]):
            unheard[k] = 0.0
        else:
            all_hear = False
    if all_hear:
        return
    for k in range(len(noise)):
        best = max(best, fit.explained[k, lane] / (2 * floor[k, lane]))
    for k in range(len(noise)):
        if _hears(fit.explained[k, lane], floor[k, lane], variance[k], noise[k]):
            continue
        strength = fit.explained[k, lane] / (2 * floor[k, lane])
        unheard[k] += best if strength < _NOISE_OFTEN or best > _CLEARLY_THERE else 0.0
        if unheard[k] > _CLEARLY_THERE:
            fit.phase_gain[k, lane] = math.nan


@kernel
def expect(table: ResultTable, tile: Record, slots: int) -> None:
    """Ask early for the memory of a tile's slots, since the core that last collected them may be far away."""
    common, by_channel = table.common, table.channels
    for lane in range(tile.count):
        slot = slots + tile.bin[lane]
        for field in range(CHANNEL_FIELDS):
            for k in range(0, by_channel.shape[2], _IN_A_LINE):
                prefetch_to_write(by_channel, field, slot, k)
        if lane % _IN_A_LINE == _IN_A_LINE - 1:
            for field in range(COMMON_FIELDS):
                prefetch_to_write(common, field, slot)


@inline_kernel
def claim(table: ResultTable, slot: int, flags: int, fit: Record, lane: int) -> None:
    """Give a slot to one lane of a fit. `publish` fills it."""
    table.flags[slot] = flags | FOUND
    fit.slot[lane], fit.is_due[lane] = slot, True


@inline_kernel
def _phase_variance(fit: Record, tile: Record, k: int) -> Lanes:
    """Of one channel alone; NaN if it is dead."""
    noise, gain = load(fit.noise, k), load(fit.phase_gain, k)
    # Noise adds its own power to the tone's energy, which would make a weak channel look better than it is.
    excess = load(fit.explained, k) - 2.0 * noise
    own = smaller(noise * gain * load(fit.explained, k) / excess, UNIFORM_VARIANCE)
    own = if_below(0.0, excess, own, UNIFORM_VARIANCE)
    return if_below(0.0, load(tile.scale, k), if_below(-math.inf, gain, own, math.nan), math.nan)


@kernel
def publish(table: ResultTable, fit: Record, tile: Record, reference: int, out: Array) -> None:
    """Write the lanes of a fit that have claimed a slot, in the units of the samples."""
    any_due = False
    for lane in range(LANES):
        any_due |= fit.is_due[lane] != 0
    if not any_due:
        return
    channels, own_reference, of_frequency = (
        len(out) - 1,
        _phase_variance(fit, tile, reference),
        load(fit.frequency_variance),
    )
    reference_re, reference_im = load(fit.phasor, 2 * reference), load(fit.phasor, 2 * reference + 1)
    inflation = others = snr = live = splat(0.0)
    smallest = splat(math.inf)
    for k in range(channels):
        re, im, unit = load(fit.phasor, 2 * k), load(fit.phasor, 2 * k + 1), load(tile.unit, k)
        power, variance, across = re * re + im * im, 0.0 * own_reference, splat(0.0)
        if k != reference:
            slope, across = (
                load(fit.phase_slope, k) - load(fit.phase_slope, reference),
                im * reference_re - re * reference_im,
            )
            variance = (_phase_variance(fit, tile, k) + own_reference) * load(fit.inflation, k)
            variance = smaller(UNIFORM_VARIANCE, variance + slope * slope * of_frequency)
            inflation += if_below(variance, math.inf, load(fit.inflation, k), 0.0)
            others, smallest = others + below(variance, math.inf), smaller(variance, smallest)
        snr, live = snr + if_below(0.0, unit, power / (2.0 * load(fit.noise, k)), 0.0), live + below(0.0, unit)
        store(if_below(variance, math.inf, re * reference_re + im * reference_im, math.nan), out, k, REAL)
        store(across, out, k, IMAGINARY)
        store(sqrt(variance), out, k, STD)
        store(sqrt(power) * unit, out, k, AMPLITUDE)
    # Every difference holds the reference's error. Its stated share stays below each whole, so that the covariance
    # matrix of the differences is positive definite.
    share = if_below(0.0, others, smaller(0.9999 * smallest, own_reference * inflation / others), own_reference)
    alpha, _ = turn(load(fit.frequency))
    for at, value in enumerate(
        (load(fit.frequency), sqrt(of_frequency), alpha, sqrt(share), snr / live, load(fit.drift))
    ):
        store(value, out, channels, at)
    _copy_due_lanes(out, fit, table.common, table.channels)


@inline_kernel
def _copy_due_lanes(results: Array, fit: Record, common: Array, by_channel: Array) -> None:
    channels = len(results) - 1
    for lane in range(LANES):
        if fit.is_due[lane]:
            slot, fit.is_due[lane] = np.uint64(fit.slot[lane]), False
            for k in range(channels):
                for field in range(CHANNEL_FIELDS):
                    by_channel[field, slot, k] = results[k, field, lane]
            for field in range(COMMON_FIELDS):
                common[field, slot] = results[channels, field, lane]
