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
# The fields of `Measurements` that the table holds. Their order is free.
COMMON = (
    *("frequency_hz", "frequency_std_hz", "alpha", "reference_std_rad", "snr_db", "drift_hz_per_s", "spread_hz"),
    *("coherence", "phase_rad", "phase_std_rad"),
)
BY_CHANNEL = "phase_diff_rad", "phase_diff_std_rad", "amplitude"
FREQUENCY_STD, _SNR = COMMON.index("frequency_std_hz"), COMMON.index("snr_db")
_COMMON_FIELDS, _CHANNEL_FIELDS = len(COMMON), len(BY_CHANNEL)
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


class Staging(NamedTuple):
    """One tile's results on their way to the table. `publish` stores each by name, and then copies them all."""

    echo: Array  # one record, with a vector for each of COMMON, and `faintest`
    channels: Array  # (channel): records with a vector for each of BY_CHANNEL, and `strength`
    echo_fields: Array  # the memory of `echo`, as (field, lane)
    channel_fields: Array  # that of `channels`, as (channel, field, lane)


def new_staging(channels: int) -> Staging:
    """A field that `publish` does not store stays NaN."""

    def records(count: int, *names: str) -> tuple[Array, Array]:
        named = aligned_zeros(count, np.dtype([(name, np.float64, (LANES,)) for name in names], align=True))
        fields = named.view(np.float64).reshape(count, len(names), LANES)
        fields.fill(math.nan)
        return named, fields

    echo, echo_fields = records(1, *COMMON, "faintest")
    by_channel, channel_fields = records(channels, *BY_CHANNEL, "strength")
    return Staging(echo, by_channel, echo_fields[0], channel_fields)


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
def publish(table: ResultTable, fit: Record, tile: Record, reference: int, staging: Staging) -> None:
    """Write the lanes of a fit that have claimed a slot, in the units of the samples."""
    any_due = False
    for lane in range(LANES):
        any_due |= fit.is_due[lane] != 0
    if not any_due:
        return
    channels, of_frequency = len(staging.channels), load(fit.frequency_variance)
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
        channel = staging.channels[k]
        store(difference, channel.phase_diff_rad)
        store(sqrt(variance), channel.phase_diff_std_rad)
        store(sqrt(power) * unit, channel.amplitude)
        store(strength, channel.strength)
    # Every difference holds the reference's error. Its stated share stays below each whole, so that the covariance
    # matrix of the differences is positive definite.
    share = if_below(0.0, others, smaller(0.9999 * smallest, own_reference * inflation / others), own_reference)
    alpha, _ = turn(load(fit.frequency))
    slope = load(fit.phase_slope, reference)
    of_phase = smaller(UNIFORM_VARIANCE, own_reference + slope * slope * of_frequency + load(fit.shared_variance))
    hz, echo = table.hz_per_radian, staging.echo[0]
    store(load(fit.frequency) * hz, echo.frequency_hz)
    store(sqrt(of_frequency) * hz, echo.frequency_std_hz)
    store(alpha, echo.alpha)
    store(sqrt(share), echo.reference_std_rad)
    store(snr / live, echo.snr_db)  # it becomes decibels as it is copied
    store(load(fit.drift) * (2 * math.pi * hz * hz), echo.drift_hz_per_s)
    store(load(fit.spread) * hz, echo.spread_hz)
    store(load(fit.coherence), echo.coherence)
    store(angle_of(reference_re + 0.0 * of_phase, reference_im), echo.phase_rad)
    store(sqrt(of_phase), echo.phase_std_rad)
    store(faintest, echo.faintest)
    _copy_due_lanes(staging, fit, table)


@inline_kernel
def _copy_due_lanes(staging: Staging, fit: Record, table: ResultTable) -> None:
    echo, echo_fields, channel_fields = staging.echo[0], staging.echo_fields, staging.channel_fields
    channels, common, by_channel = len(channel_fields), table.common, table.channels
    for lane in range(LANES):
        if fit.is_due[lane]:
            slot, fit.is_due[lane] = np.uint64(fit.slot[lane]), False
            for k in range(channels):
                for field in range(_CHANNEL_FIELDS):
                    by_channel[field, slot, k] = channel_fields[k, field, lane]
            for field in range(_COMMON_FIELDS):
                common[field, slot] = echo_fields[field, lane]
            common[_SNR, slot] = 10 * math.log10(echo.snr_db[lane])
            if echo.faintest[lane] < CLEARLY_HEARD:
                table.flags[slot] |= HAS_FAINT_CHANNEL
                for k in range(channels):
                    table.strengths[slot, k] = staging.channels[k].strength[lane]
