"""Where kernels put their results: one slot for each window, bin and tone, so rows are in order on any thread."""

import math
from typing import NamedTuple

import numpy as np

from radar_pipeline.dsp.compiler import kernel
from radar_pipeline.dsp.lanes import Record
from radar_pipeline.dsp.tiles import Shape
from radar_pipeline.sampletypes import Array

FOUND, POOR_FIT, CLIPPED = 1, 2, 4
FREQUENCY, FREQUENCY_VARIANCE, REFERENCE_VARIANCE, SNR, DRIFT = range(5)
REAL, IMAGINARY, VARIANCE = range(3)

UNIFORM_VARIANCE = math.pi**2 / 3  # of a phase about which nothing is known

# Tone energy over noise power: what noise alone passes once in twenty windows and once in a thousand, and what is
# beyond doubt.
_NOISE_OFTEN, _NOISE_RARELY, _CLEARLY_THERE = 3.0, 7.0, 200.0


class Table(NamedTuple):
    flags: Array  # (slot)
    common: Array  # (slot, 5)
    channels: Array  # (3, slot, channel): the phasor, and the variance of the phase difference, NaN if dead


def new_table(slots: int, channels: int) -> Table:
    return Table(np.zeros(slots, np.uint8), np.empty((slots, 5)), np.empty((3, slots, channels)))


@kernel
def mean_snr(fit: Record, tile: Record, shape: Shape, lane: int, noise: Array) -> float:
    """Tone power over noise power, averaged over the channels that are not constant."""
    total, live = 0.0, 0
    for k in range(shape.channels):
        if tile.scale[k, lane] > 0:
            total += (fit.phasor[2 * k, lane] ** 2 + fit.phasor[2 * k + 1, lane] ** 2) / (2 * noise[k, lane])
            live += 1
    return total / live


@kernel
def mark_deaf_channels(fit: Record, lane: int, floor: Array, variance: Array, noise: Array, unheard: Array) -> None:
    """A channel that holds only noise while another has an echo is dead, as with a loose cable.

    A strong echo shows that in one window, and a weak one in several: `unheard` adds them up for each channel.
    `floor` is in the units of the fit, and `noise` is the same in the units of `variance`.
    """
    best = 0.0
    for k in range(len(noise)):
        best = max(best, fit.explained[k, lane] / (2 * floor[k, lane]))
    for k in range(len(noise)):
        strength = fit.explained[k, lane] / (2 * floor[k, lane])
        if strength > _NOISE_RARELY or variance[k] > 2 * noise[k]:
            unheard[k] = 0.0
            continue
        unheard[k] += best if strength < _NOISE_OFTEN or best > _CLEARLY_THERE else 0.0
        if unheard[k] > _CLEARLY_THERE:
            fit.phase_gain[k, lane] = math.nan


@kernel
def publish(
    table: Table, slot: int, flags: int, fit: Record, tile: Record, shape: Shape, lane: int, reference: int
) -> None:
    """Write one lane of a fit, in the units of the samples."""
    variance = table.channels[VARIANCE, slot]
    for k in range(shape.channels):
        scale, strength = tile.scale[k, lane], fit.explained[k, lane] / (2 * fit.noise[k, lane])
        unit = 1 / scale if scale > 0 else 0.0
        table.channels[REAL, slot, k] = fit.phasor[2 * k, lane] * unit
        table.channels[IMAGINARY, slot, k] = fit.phasor[2 * k + 1, lane] * unit
        if scale == 0 or math.isnan(fit.phase_gain[k, lane]):
            variance[k] = math.nan
        else:  # noise adds 1 to the strength, which would make a weak channel look better than it is
            own = fit.noise[k, lane] * fit.phase_gain[k, lane] * strength / (strength - 1)
            variance[k] = min(own, UNIFORM_VARIANCE) if strength > 1 else UNIFORM_VARIANCE

    # Every difference holds the reference's error. Its stated share stays below each whole, so that the covariance
    # matrix of the differences is positive definite.
    own_reference, inflation, others, smallest = variance[reference], 0.0, 0, math.inf
    for k in range(shape.channels):
        if k != reference:
            slope = fit.phase_slope[k, lane] - fit.phase_slope[reference, lane]
            total = (variance[k] + own_reference) * fit.inflation[k, lane] + slope**2 * fit.frequency_variance[lane]
            variance[k] = UNIFORM_VARIANCE if total > UNIFORM_VARIANCE else total
            if not math.isnan(total):
                inflation, others, smallest = inflation + fit.inflation[k, lane], others + 1, min(smallest, variance[k])
    variance[reference] = 0.0 * own_reference
    table.flags[slot] = flags | FOUND
    table.common[slot, FREQUENCY] = fit.frequency[lane]
    table.common[slot, FREQUENCY_VARIANCE] = fit.frequency_variance[lane]
    share = min(own_reference * inflation / others, 0.9999 * smallest) if others else own_reference
    table.common[slot, REFERENCE_VARIANCE] = share
    table.common[slot, DRIFT] = fit.drift[lane]
    table.common[slot, SNR] = mean_snr(fit, tile, shape, lane, fit.noise)
