"""A *band* is a run of cells about a peak of a spectrum. This finds its ends, its direction and its shape."""

import math
from typing import NamedTuple

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.detection import constants, flanks
from radar_pipeline.dsp.detection.flanks import Survey
from radar_pipeline.dsp.detection.thresholds import is_above
from radar_pipeline.dsp.filters import cells as sums
from radar_pipeline.dsp.filters.cells import Cells, cell_at
from radar_pipeline.dsp.filters.spectrum import HANN_CORRELATION, TAPERED, Spectra
from radar_pipeline.dsp.simd.compiler import Record, inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import (
    LANES,
    aligned_zeros,
    below,
    if_below,
    larger,
    load,
    smaller,
    splat,
    sqrt,
    store,
)

_HANN_VARIANCE = 1 / 3  # in cells squared: the width that the taper gives a tone
_BY_LANE = np.float64, (LANES,)

# Frequencies are in cells. Levels are mean powers of tapered cells, in units of the floor.
BAND = np.dtype(
    [
        ("peak", *_BY_LANE),  # its cell, or -1 in a lane that has no such band
        *((name, *_BY_LANE) for name in ("centre", "half", "count")),
        ("values", *_BY_LANE),  # independent ones among its cells
        *((name, *_BY_LANE) for name in ("along", "across", "flanks_across", "flank_values")),
        ("is_mixed", *_BY_LANE),  # it has more power across its direction than its flanks have
        *((name, *_BY_LANE) for name in ("noise", "energy", "coherence", "centroid", "centroid_variance", "spread")),
        ("equivalent", *_BY_LANE),  # the width of a flat band with the same peakedness
        ("outer_share", *_BY_LANE),  # of its power, beyond the guard cells of 0 Hz
        ("is_line", *_BY_LANE),
        ("is_echo", *_BY_LANE),
        ("seed_number", *_BY_LANE),  # of the tone that is to start in it, or -1
        ("is_due", *_BY_LANE),  # it is an echo that is to be measured whole, since no tone stands for it
    ],
    align=True,
)


class Bands(NamedTuple):
    """One for each echo wanted, two spares in case noise takes some, and last one for the whole spectrum."""

    found: Array  # (band) of BAND
    directions: Array  # (band, channel, 2, lane)
    insides: Array  # (band, cell, lane)
    flanks: Array  # (band, cell, lane)


def new_bands(cells: Cells, channels: int, echoes: int) -> Bands:
    count = echoes + 3
    insides, beside = aligned_zeros((2, count, len(cells.frequency), LANES), np.float32)
    return Bands(aligned_zeros(count, BAND), aligned_zeros((count, channels, 2, LANES), np.float32), insides, beside)


@kernel
def reach(
    cells: Cells, smooth: Array, lane: int, peak: int, height: float, side: int, edge: float, is_line: bool
) -> tuple[int, bool]:
    """Return how many cells a band reaches from its peak on one side, and whether a higher cell has stopped it.

    It runs on while the cells above `edge` pay for those below to within GAP, and ends in a valley DEPTH below its
    `height`. What leads from a line to a higher cell, to 0 Hz or past the training cells is the line's background, so
    the line then ends in the lowest valley before that.
    """
    count, score, best, reached, valley, valley_at = len(smooth), 0.0, 0.0, 1, height, 1
    furthest = (count - 1) // 2 if cells.period < math.inf else peak if side < 0 else count - 1 - peak
    for apart in range(1, furthest + 1):
        at = cell_at(cells, peak + side * apart)
        level, is_far = smooth[at, lane], apart > constants.GUARD_CELLS + constants.TRAINING_CELLS * (at != 0)
        if level > height or (is_line and is_far):
            return min(reached, valley_at) if is_line else reached, True
        if not cells.usable[at]:
            continue
        if valley < min(level, height / constants.DEPTH) or score < best - constants.GAP:
            break
        if level < valley:
            valley, valley_at = level, apart
        score += min(level / edge - 1, 1.0)
        if score > best:
            best, reached = score, apart
    return min(reached, furthest), False


@kernel
def point_at_peak(bands: Bands, number: int, spectra: Spectra) -> None:
    """Give a band the direction of its peak."""
    peaks, direction, tapered = bands.found[number].peak, bands.directions[number], spectra.channels[TAPERED]
    for lane in range(LANES):
        for row in range(2 * len(direction)):
            direction[row // 2, row % 2, lane] = tapered[row // 2, max(int(peaks[lane]), 0), row % 2, lane]
    sums.normalise(direction)


@kernel
def describe(bands: Bands, number: int, cells: Cells, spectra: Spectra, survey: Survey) -> None:
    """Fit the direction of the cells inside a band, split the survey by it, and fill in the levels and the shape."""
    band, direction, inside = bands.found[number], bands.directions[number], bands.insides[number]
    tapered, live, reach = spectra.channels[TAPERED], load(survey.live), float(constants.TRAINING_CELLS)
    point_at_peak(bands, number, spectra)
    sums.steer(tapered, inside, direction, survey.beam, survey.room)
    sums.split(tapered, direction, live, spectra.power, survey.beam, survey.along, survey.across)
    _, beside, flank_values = flanks.measure(
        survey, cells, spectra.power, load(band.centre), load(band.half), reach, bands.flanks[number]
    )
    count, values = sums.extent(inside)
    along, across_values = sums.mean(survey.along, inside), larger(values - 1.0, 0.5)  # the direction has taken one
    across = sums.mean(survey.across, inside) * values / across_values
    store(count, band.count)
    store(values, band.values)
    store(along, band.along)
    store(across, band.across)
    store(beside, band.flanks_across)
    store(flank_values, band.flank_values)
    for lane in range(LANES):
        others = survey.live[lane] - 1
        own_values, other_values = max(band.values[lane] - 1, 0.5) * others, band.flank_values[lane] * others
        band.is_mixed[lane] = is_above(band.across[lane], own_values, band.flanks_across[lane], other_values)
    weight = if_below(load(band.is_mixed), below(1.0, live), across_values, 0.0)
    noise = (beside * flank_values + across * weight) / (flank_values + weight)
    noise = if_below(0.0, noise, noise, load(band.noise))  # one channel's whole spectrum keeps what it was given
    energy = larger((along - noise) * count, sums.TINY)
    stray = (live - 1.0) * larger(across - noise, 0.0) * across_values / values * count
    store(noise, band.noise)
    store(energy, band.energy)
    store(energy / (energy + stray), band.coherence)
    _measure_shape(band, cells, survey.along, inside, survey.room[: sums.in_use(inside, survey.room)])


@kernel
def _measure_shape(band: Record, cells: Cells, along: Array, inside: Array, used: Array) -> None:
    centre, half, noise = load(band.centre), load(band.half), load(band.noise)
    total = first = second = square = outer = splat(sums.TINY)
    fading = fading_first = fading_second = splat(0.0)
    for at in used:
        frequency, weight = cells.frequency[at], load(inside, at)
        apart, power = sums.wrapped(frequency - centre, cells.period), load(along, at) * weight
        is_outer = abs(frequency) > constants.GUARD_CELLS
        own = power - noise * weight if is_outer else larger(power - noise, 0.0)
        total, first, second = total + own, first + own * apart, second + own * apart * apart
        square, outer = square + own * own, outer + own * is_outer
        power *= power  # twice the variance of a cell that fades
        fading, fading_first = fading + power, fading_first + power * apart
        fading_second += power * apart * apart
    shift = larger(smaller(first / total, half), -half)
    store(sums.wrapped(centre + shift, cells.period), band.centroid)
    store(sqrt(larger(second / total - shift * shift - _HANN_VARIANCE, 0.0)), band.spread)
    scatter = fading_second - 2.0 * shift * fading_first + shift * shift * fading
    store(scatter * (HANN_CORRELATION / 2) / (total * total), band.centroid_variance)
    store(total * total / square, band.equivalent)
    store(outer / total, band.outer_share)


@inline_kernel
def is_slow(band: Record, lane: int, cells: Cells) -> bool:
    """Whether a drifting DC level could have made it. That has as much power at negative frequencies as at positive."""
    is_even = cells.period == math.inf or abs(band.centroid[lane]) < 1
    return bool(not cells.usable[0] and band.outer_share[lane] < constants.SLOW_SHARE and is_even)


@inline_kernel
def is_wide(band: Record, lane: int, tones: int) -> bool:
    """Whether so many tones could not explain it. A band that holds two directions may be two echoes."""
    return bool(band.equivalent[lane] > constants.TONE_CELLS * tones * (1 + band.is_mixed[lane]))
