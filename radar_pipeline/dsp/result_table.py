"""Where kernels put their results: one slot for each window, bin and tone, so rows are in order on any thread."""

import math
from typing import NamedTuple

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.detection.constants import CLEARLY_HEARD
from radar_pipeline.dsp.filters.angles import angle_of, turn
from radar_pipeline.dsp.simd.compiler import Record, inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import (
    LANES,
    Lanes,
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

FOUND, POOR_FIT, CLIPPED, HAS_FAINT_CHANNEL = 1, 2, 4, 8
KIND_SHIFT = 4  # the flags' upper bits give the kind of echo
TONE, SPREAD, BROADBAND = (kind << KIND_SHIFT for kind in range(3))
# The fields of `Measurements` that the table holds, in its order.
COMMON = (
    *("frequency_hz", "frequency_std_hz", "alpha", "reference_std_rad", "snr_db", "drift_hz_per_s", "spread_hz"),
    *("coherence", "phase_rad", "phase_std_rad"),
)
BY_CHANNEL = "phase_diff_rad", "phase_diff_std_rad", "amplitude"
FREQUENCY_STD, _SNR = COMMON.index("frequency_std_hz"), COMMON.index("snr_db")
_COMMON_FIELDS = _FAINTEST = len(COMMON)
_CHANNEL_FIELDS = _STRENGTH = len(BY_CHANNEL)
_IN_A_LINE = 8

UNIFORM_VARIANCE = math.pi**2 / 3  # of a phase about which nothing is known


class ResultTable(NamedTuple):
    flags: Array  # (slot)
    common: Array  # (field, slot)
    channels: Array  # (field, slot, channel). A difference is NaN if either of its channels is constant
    strengths: Array  # (slot, channel): the echo's energy over the noise, in the slots that have a faint channel
    outcomes: Array  # (window x bin): 0 if the gate stayed closed, or else 1 + its place in `gate.OUTCOMES`
    hz_per_radian: float


def new_table(slots: int, channels: int, rate_hz: float) -> ResultTable:
    """The caller gives it zeros for the outcomes of each batch."""
    common, by_channel = np.empty((_COMMON_FIELDS, slots)), np.empty((_CHANNEL_FIELDS, slots, channels))
    strengths = np.empty((slots, channels), np.float32)
    return ResultTable(
        np.zeros(slots, np.uint8), common, by_channel, strengths, np.zeros(0, np.uint8), rate_hz / (2 * math.pi)
    )


NO_TABLE = new_table(0, 1, 1.0)


def new_results(channels: int) -> Array:
    """Scratch space for `publish`: a row of fields for each channel, then one of the common fields."""
    return aligned_zeros((channels + 1, _COMMON_FIELDS + 1, LANES))


@kernel
def expect(table: ResultTable, tile: Record, slots: int) -> None:
    """Ask early for the memory of a tile's slots, since the core that last collected them may be far away."""
    common, by_channel = table.common, table.channels
    for lane in range(tile.count):
        slot = slots + tile.bin[lane]
        for field in range(_CHANNEL_FIELDS):
            for k in range(0, by_channel.shape[2], _IN_A_LINE):
                prefetch_to_write(by_channel, field, slot, k)
        if lane % _IN_A_LINE == _IN_A_LINE - 1:
            for field in range(_COMMON_FIELDS):
                prefetch_to_write(common, field, slot)


@inline_kernel
def claim(table: ResultTable, slot: int, flags: int, fit: Record, lane: int) -> None:
    """Give a slot to one lane of a fit. `publish` fills it."""
    table.flags[slot] = flags | FOUND
    fit.slot[lane], fit.is_due[lane] = slot, True


@inline_kernel
def _phase_variance(fit: Record, tile: Record, k: int) -> Lanes:
    """Of one channel alone; NaN if it is constant."""
    noise, explained = load(fit.noise, k), load(fit.explained, k)
    # Noise adds its own power to the tone's energy, which would make a weak channel look better than it is.
    excess = explained - 2.0 * noise
    own = smaller(noise * load(fit.phase_gain, k) * explained / excess, UNIFORM_VARIANCE)
    return if_below(0.0, load(tile.scale, k), if_below(0.0, excess, own, UNIFORM_VARIANCE), math.nan)


@kernel
def publish(table: ResultTable, fit: Record, tile: Record, reference: int, out: Array) -> None:
    """Write the lanes of a fit that have claimed a slot, in the units of the samples."""
    any_due = False
    for lane in range(LANES):
        any_due |= fit.is_due[lane] != 0
    if not any_due:
        return
    channels, of_frequency = len(out) - 1, load(fit.frequency_variance)
    own_reference = _phase_variance(fit, tile, reference)
    reference_re, reference_im = load(fit.phasor, 2 * reference), load(fit.phasor, 2 * reference + 1)
    inflation = others = snr = live = splat(0.0)
    smallest = faintest = splat(math.inf)
    for k in range(channels):
        re, im, unit = load(fit.phasor, 2 * k), load(fit.phasor, 2 * k + 1), load(tile.unit, k)
        power, variance, across = re * re + im * im, 0.0 * own_reference, splat(0.0)
        if k != reference:
            slope = load(fit.phase_slope, k) - load(fit.phase_slope, reference)
            across = im * reference_re - re * reference_im
            variance = (_phase_variance(fit, tile, k) + own_reference) * load(fit.inflation, k)
            variance = smaller(UNIFORM_VARIANCE, variance + slope * slope * of_frequency)
            inflation += if_below(variance, math.inf, load(fit.inflation, k), 0.0)
            others, smallest = others + below(variance, math.inf), smaller(variance, smallest)
        per_noise = 0.5 / load(fit.noise, k)
        snr, live = snr + if_below(0.0, unit, power * per_noise, 0.0), live + below(0.0, unit)
        strength = if_below(0.0, unit, load(fit.explained, k) * per_noise, math.nan)
        faintest = smaller(strength, faintest)
        difference = angle_of(if_below(variance, math.inf, re * reference_re + im * reference_im, math.nan), across)
        for at, value in enumerate((difference, sqrt(variance), sqrt(power) * unit, strength)):
            store(value, out, k, at)
    # Every difference holds the reference's error. Its stated share stays below each whole, so that the covariance
    # matrix of the differences is positive definite.
    share = if_below(0.0, others, smaller(0.9999 * smallest, own_reference * inflation / others), own_reference)
    alpha, _ = turn(load(fit.frequency))
    slope = load(fit.phase_slope, reference)
    of_phase = smaller(UNIFORM_VARIANCE, own_reference + slope * slope * of_frequency + load(fit.shared_variance))
    hz, phase = table.hz_per_radian, angle_of(reference_re + 0.0 * of_phase, reference_im)
    of_the_echo = load(fit.frequency) * hz, sqrt(of_frequency) * hz, alpha, sqrt(share), snr / live
    of_its_shape = load(fit.drift) * (2 * math.pi * hz * hz), load(fit.spread) * hz, load(fit.coherence)
    for at, value in enumerate(of_the_echo + of_its_shape + (phase, sqrt(of_phase), faintest)):
        store(value, out, channels, at)
    _copy_due_lanes(out, fit, table)


@inline_kernel
def _copy_due_lanes(results: Array, fit: Record, table: ResultTable) -> None:
    channels, common, by_channel = len(results) - 1, table.common, table.channels
    for lane in range(LANES):
        if fit.is_due[lane]:
            slot, fit.is_due[lane] = np.uint64(fit.slot[lane]), False
            for k in range(channels):
                for field in range(_CHANNEL_FIELDS):
                    by_channel[field, slot, k] = results[k, field, lane]
            for field in range(_COMMON_FIELDS):
                common[field, slot] = results[channels, field, lane]
            common[_SNR, slot] = 10 * math.log10(results[channels, _SNR, lane])
            if results[channels, _FAINTEST, lane] < CLEARLY_HEARD:
                table.flags[slot] |= HAS_FAINT_CHANNEL
                for k in range(channels):
                    table.strengths[slot, k] = results[k, _STRENGTH, lane]
