"""Finds the bands of a tile's spectra, which are runs of cells above the noise, and has each judged."""

import math
from typing import NamedTuple

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.detection import constants, judge
from radar_pipeline.dsp.detection.gate import CLUTTER, NO_DIRECTION, OUT_OF_RANGE, REPORTED
from radar_pipeline.dsp.detection.judge import ACROSS, ALONG, EVIDENCE, Survey
from radar_pipeline.dsp.detection.thresholds import KNOWN, surprise
from radar_pipeline.dsp.filters import cells as sums
from radar_pipeline.dsp.filters.cells import Cells, cell_at
from radar_pipeline.dsp.filters.spectrum import HANN_CORRELATION, PLAIN, TAPERED, Spectra
from radar_pipeline.dsp.simd.compiler import Record, inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import (
    LANES,
    Lanes,
    aligned_zeros,
    below,
    if_below,
    larger,
    like,
    load,
    read,
    smaller,
    splat,
    sqrt,
    store,
)

ABSENT = -1  # the verdict of a lane that has no such band
_HANN_VARIANCE = 1 / 3  # in cells squared: the width that the taper gives a tone

# Frequencies are in cells, and energies in units of the floor.
BAND = np.dtype(
    [
        *((name, np.float64, (LANES,)) for name in ("peak", "centre", "half", "count", "energy", "noise", "is_mixed")),
        *((name, np.float64, (LANES,)) for name in ("centroid", "centroid_variance", "spread", "coherence")),
        ("equivalent", np.float64, (LANES,)),  # the width of a flat band with the same peakedness
        ("flat_values", np.float64, (LANES,)),  # independent cells that it would be worth, were it noise
        ("peakedness", np.float64, (LANES,)),  # its highest level over its typical one
        ("outer_share", np.float64, (LANES,)),  # of its power, from three cells outwards
        ("rms_frequency", np.float64, (LANES,)),
        ("is_due", np.float64, (LANES,)),  # whether it is to be measured as a spread echo
        ("verdict", np.int64, (LANES,)),
    ],
    align=True,
)


class Bands(NamedTuple):
    """One for each echo wanted, a spare in case a hump of noise takes one, and last one for a broadband source."""

    found: Array  # (band) of BAND
    evidence: Array  # (band) of EVIDENCE
    directions: Array  # (band, channel, 2, lane)
    insides: Array  # (band, cell, lane)
    flanks: Array  # (band, cell, lane)
    free: Array  # (cell, lane): in no band so far
    has_clutter: Array  # (lane): whether something strong has proved to be no echo
    arrival: Array  # (lane): surprise
    leaks: Array  # (lane): whether something is too strong for the plain spectra


def new_bands(cells: Cells, channels: int, echoes: int) -> Bands:
    count, plane = echoes + 2, (len(cells.frequency), LANES)
    insides, flanks = aligned_zeros((2, count, *plane), np.float32)
    directions = aligned_zeros((count, channels, 2, LANES), np.float32)
    found, evidence, free = aligned_zeros(count, BAND), aligned_zeros(count, EVIDENCE), aligned_zeros(plane, np.float32)
    return Bands(found, evidence, directions, insides, flanks, free, *aligned_zeros((3, LANES)))


@kernel
def choose_peaks(cells: Cells, power: Array, candidates: Array, has_clutter: Array, out: Array) -> None:
    """The highest local maximum among the allowed candidates, or -1. Beside clutter it is the sharpest instead."""
    tilt, by_sharpness = cells.tilt, False
    for lane in range(LANES):
        by_sharpness |= has_clutter[lane] > 0
    best, best_score, is_cluttered = like(-1.0, power), like(0.0, power), like(load(has_clutter), power)
    for at in range(len(candidates)):
        height = score = read(power, at)
        if by_sharpness:
            around = like(sums.TINY, power)
            for apart in (2, 3, 4, 5, 6):
                lower, upper = cell_at(cells, at - apart), cell_at(cells, at + apart)
                around += read(power, lower) * tilt[lower] + read(power, upper) * tilt[upper]
            sharpness = height * tilt[at] / around * (height / (height + constants.CLEAR_PEAK))
            score = if_below(0.0, is_cluttered, sharpness, height)
        beside = larger(read(power, cell_at(cells, at - 1)), read(power, cell_at(cells, at + 1)))
        score = if_below(height, beside, 0.0, score * read(candidates, at) * cells.allowed[at])
        best, best_score = if_below(best_score, score, float(at), best), larger(score, best_score)
    store(best, out)


@inline_kernel
def edge_level(live: float) -> float:
    return 1 + constants.EDGE_DEVIATIONS / math.sqrt(live)


@kernel
def _walk(cells: Cells, smooth: Array, free: Array, lane: int, peak: int, side: int, edge: float) -> tuple[int, bool]:
    """How many cells the band reaches from its peak on one side, and whether it has a higher cell that is left out."""
    count, usable = len(smooth), cells.usable
    furthest = (count - 1) // 2 if cells.period < math.inf else peak if side < 0 else count - 1 - peak
    valley, valley_at, higher_at = smooth[peak, lane], 0, count
    score, best, reach = 0.0, 0.0, 1
    for apart in range(1, furthest + 1):
        at = cell_at(cells, peak + side * apart)
        if not usable[at]:
            continue
        level = smooth[at, lane]
        if not free[at, lane] or score < best - max(constants.GAP, best / 2):
            break
        if level > constants.DIP * valley:
            reach = max(min(reach, valley_at), 1)
            break
        if level < valley:
            valley, valley_at = level, apart
        if not cells.allowed[at] and level > smooth[peak, lane]:
            higher_at = min(higher_at, apart)
        score += min(level / edge - 1, 1.0)
        if score > best:
            best, reach = score, apart
    return reach, higher_at <= reach


@kernel
def _own_reach(cells: Cells, survey: Survey, band: Record, lane: int, side: int, edge: float) -> float:
    """How far the band reaches from its peak, less the cells at its end that come from another direction."""
    peak, live = int(band.peak[lane]), survey.live[lane]
    reach = round(band.half[lane] + side * (band.centre[lane] - cells.frequency[peak]))
    score, best, kept = 0, constants.TURNED_CELLS - 1, reach
    for apart in range(reach, 1, -1):
        at = cell_at(cells, peak + side * apart)
        along, across = survey.along[at, lane], (live - 1) * survey.across[at, lane]
        if along + across > 2 * edge * live:
            score += 1 if across > along else -2
        if score > best:
            best, kept = score, apart - 1
    return float(kept)


@inline_kernel
def _set_ends(cells: Cells, band: Record, lane: int, lower: float, upper: float) -> None:
    band.centre[lane] = cells.frequency[int(band.peak[lane])] + (upper - lower) / 2
    band.half[lane] = (upper + lower) / 2


@kernel
def _mark_inside(bands: Bands, number: int, cells: Cells) -> None:
    band, inside = bands.found[number], bands.insides[number]
    sums.mark(cells, load(band.centre), splat(-1.0), load(band.half), cells.allowed, inside)
    sums.multiply(inside, bands.free, inside)


@kernel
def describe(bands: Bands, number: int, cells: Cells, spectra: Spectra, smooth: Array, survey: Survey) -> None:
    """Fit the direction of the cells inside a band, and gather its evidence and its shape."""
    band, evidence, direction = bands.found[number], bands.evidence[number], bands.directions[number]
    inside, tapered, live = bands.insides[number], spectra.channels[TAPERED], load(survey.live)
    for lane in range(LANES):
        for row in range(2 * len(direction)):
            direction[row // 2, row % 2, lane] = tapered[row // 2, max(int(band.peak[lane]), 0), row % 2, lane]
    sums.normalise(direction)
    sums.steer(tapered, inside, direction, survey.beam, survey.room)
    sums.split(tapered, direction, live, spectra.power, survey.beam, survey.along, survey.across)
    judge.survey_flanks(
        survey, cells, spectra.power, load(band.centre), load(band.half), math.inf, bands.flanks[number], evidence
    )
    count, values = sums.extent(inside)
    along, across_values = sums.mean(survey.along, inside), larger(values - 1.0, 0.5)
    across = sums.mean(survey.across, inside) * values / across_values
    store(along, evidence.inside, ALONG)
    store(across, evidence.inside, ACROSS)
    store(values, evidence.inside_values)
    store(across_values, evidence.across_values)
    store(count, band.count)
    sums.multiply(smooth, inside, survey.weights)
    store(sums.extent(survey.weights)[1], band.flat_values)
    store(sums.mean(smooth, survey.weights), band.peakedness)
    for lane in range(LANES):
        band.peakedness[lane] = max(smooth[max(int(band.peak[lane]), 0), lane] / band.peakedness[lane], 1.0)
        band.is_mixed[lane] = judge.is_mixed(evidence, lane, int(survey.live[lane]), evidence.flanks[ACROSS, lane])
    beside, weight = load(evidence.flank_values), if_below(load(band.is_mixed), below(1.0, live), across_values, 0.0)
    noise = (load(evidence.flanks, ACROSS) * beside + across * weight) / (beside + weight)
    noise = if_below(0.0, noise, noise, 1.0)
    energy = larger((along - noise) * count, sums.TINY)
    store(noise, band.noise)
    store(energy, band.energy)
    store(
        energy / (energy + (live - 1.0) * larger(across - noise, 0.0) * across_values / values * count), band.coherence
    )
    _measure_shape(band, cells, survey.along, inside, survey.room[: sums.in_use(inside, survey.room)])


@kernel
def _measure_shape(band: Record, cells: Cells, along: Array, inside: Array, used: Array) -> None:
    centre, noise = load(band.centre), load(band.noise)
    total = first = second = square = outer = about_zero = splat(sums.TINY)
    fading = fading_first = fading_second = splat(0.0)
    for at in used:
        frequency, weight = cells.frequency[at], load(inside, at)
        apart, power = sums.wrapped(frequency - centre, cells.period), load(along, at) * weight
        own = larger(power - noise, 0.0) if abs(frequency) < 3 else power - noise * weight
        total, first, second, square = (
            total + own,
            first + own * apart,
            second + own * apart * apart,
            square + own * own,
        )
        outer, about_zero = outer + own * (abs(frequency) >= 3), about_zero + own * (frequency * frequency)
        power *= power  # twice the variance of a cell that fades
        fading, fading_first, fading_second = (
            fading + power,
            fading_first + power * apart,
            fading_second + power * apart * apart,
        )
    half = load(band.half)
    shift = larger(smaller(first / total, half), -half)
    store(sums.wrapped(centre + shift, cells.period), band.centroid)
    store(sqrt(larger(second / total - shift * shift - _HANN_VARIANCE, 0.0)), band.spread)
    scatter = fading_second - 2.0 * shift * fading_first + shift * shift * fading
    store(scatter * (HANN_CORRELATION / 2) / (total * total), band.centroid_variance)
    store(total * total / square, band.equivalent)
    store(outer / total, band.outer_share)
    store(sqrt(larger(about_zero / total, 1.0)), band.rms_frequency)


@inline_kernel
def tilt_at(cells: Cells, frequency: float) -> float:
    return math.sin(math.pi * min(max(abs(frequency), 1.0) / cells.length, 0.5)) ** 2


@inline_kernel
def is_slow(band: Record, lane: int, cells: Cells) -> bool:
    """Whether a drifting DC level could have made it. That has as much power at negative frequencies as at positive."""
    is_even = cells.period == math.inf or abs(band.centroid[lane]) < 1
    return bool(not cells.usable[0] and band.outer_share[lane] < constants.SLOW_SHARE and is_even)


@inline_kernel
def may_be_hump(band: Record, lane: int) -> bool:
    """Whether an echo's band may be mostly noise, and owe its direction to a tone that lies on that."""
    is_wide = band.count[lane] > constants.FLANK_CELLS and band.equivalent[lane] > constants.TONE_CELLS
    return bool(is_wide and band.coherence[lane] < constants.HUMP_COHERENCE)


@inline_kernel
def strong_cells(survey: Survey) -> Lanes:
    """The least power of a cell that is to show a band's direction."""
    return 2.0 + 2 * constants.EDGE_DEVIATIONS / sqrt(load(survey.live))


@kernel
def _judge(bands: Bands, number: int, cells: Cells, spectra: Spectra, survey: Survey, needed: float) -> None:
    """The regression between the channels costs a pass over them, so it is made only if a verdict hangs on it.

    The taper halves the independent cells. So where nothing is strong enough to leak, the plain ones are tried too.
    """
    band, evidence, trials = bands.found[number], bands.evidence[number], 4.0 * len(cells.frequency)
    highest = like(0.0, spectra.power)
    for at in range(len(spectra.power)):
        highest = larger(read(spectra.power, at), highest)
    store(below(constants.LEAKING_CELL, highest), bands.leaks)
    for attempt in range(3):
        is_open = False
        for lane in range(LANES):
            if band.verdict[lane] != NO_DIRECTION or (attempt == 2 and bands.leaks[lane] > 0):
                continue
            live, values = int(survey.live[lane]), band.flat_values[lane]
            if attempt:
                evidence.direction[lane] = max(evidence.direction[lane], judge.direction_surprise(survey, lane))
            else:  # the share of its power that lies along the best direction
                fitted = evidence.across_values[lane] / evidence.inside_values[lane] * values / max(values - 1, 1e-3)
                along, across = evidence.inside[ALONG, lane] * values, evidence.inside[ACROSS, lane] * fitted
                peak = (judge.HANN_PEAK * band.peakedness[lane]) ** 2  # it adds along, and so it takes from across
                evidence.direction[lane] = max(
                    judge.surprise_along(along, values, live, across, (values - 1) * (live - 1), peak), 0.0
                )
                evidence.arrival[lane] = bands.arrival[lane]
            band.verdict[lane] = judge.verdict(
                evidence, lane, live, tilt_at(cells, band.rms_frequency[lane]), trials, needed
            )
            is_open |= band.verdict[lane] == NO_DIRECTION and not (attempt > 0 and bands.leaks[lane] > 0)
        if attempt == 2 or not is_open:
            return
        taper = PLAIN if attempt else TAPERED
        judge.survey_direction(survey, cells, spectra, taper, bands.insides[number], strong_cells(survey))


@kernel
def find(
    bands: Bands, cells: Cells, spectra: Spectra, smooth: Array, survey: Survey, wanted: Array, needed: float
) -> int:
    """Look for `wanted` echoes in each lane. Returns how many bands any lane has."""
    sums.fill(bands.free, cells.usable)
    store(splat(0.0), bands.has_clutter)
    for number in range(len(bands.found) - 1):
        band, inside = bands.found[number], bands.insides[number]
        choose_peaks(cells, spectra.power, bands.free, bands.has_clutter, band.peak)
        for lane in range(LANES):
            band.verdict[lane], band.centre[lane], band.half[lane], band.is_due[lane] = ABSENT, 0.0, -1.0, 0.0
            if wanted[lane] > 0 and band.peak[lane] >= 0:
                peak, edge = int(band.peak[lane]), edge_level(survey.live[lane])
                lower, is_skirt = _walk(cells, smooth, bands.free, lane, peak, -1, edge)
                upper, is_other_skirt = _walk(cells, smooth, bands.free, lane, peak, 1, edge)
                _set_ends(cells, band, lane, lower, upper)
                band.verdict[lane] = OUT_OF_RANGE if is_skirt or is_other_skirt else NO_DIRECTION
        _mark_inside(bands, number, cells)
        store(sums.mean(spectra.power, inside), band.energy)
        store(sums.extent(inside)[1], band.count)
        any_found = any_shortened = False
        for lane in range(LANES):
            if surprise(band.energy[lane], band.count[lane] * survey.live[lane], KNOWN) > needed:
                any_found = True
            else:
                band.verdict[lane], band.half[lane], wanted[lane] = ABSENT, -1.0, 0
        if not any_found:
            return number
        describe(bands, number, cells, spectra, smooth, survey)
        _judge(bands, number, cells, spectra, survey, needed)
        for lane in range(LANES):
            if band.verdict[lane] == REPORTED:  # only now, since cells chosen by direction would sway the verdict
                edge, before = edge_level(survey.live[lane]), band.half[lane]
                below_peak = _own_reach(cells, survey, band, lane, -1, edge)
                _set_ends(cells, band, lane, below_peak, _own_reach(cells, survey, band, lane, 1, edge))
                any_shortened |= band.half[lane] != before
        if any_shortened:
            _mark_inside(bands, number, cells)
            describe(bands, number, cells, spectra, smooth, survey)
        sums.mark(cells, load(band.centre), splat(-1.0), load(band.half), cells.usable, survey.weights)
        sums.remove(bands.free, survey.weights, splat(1.0))
        for lane in range(LANES):
            if band.verdict[lane] == REPORTED and abs(band.centroid[lane]) < cells.clutter:
                band.verdict[lane] = CLUTTER
            if band.verdict[lane] == REPORTED and not is_slow(band, lane, cells):
                band.is_due[lane] = 1.0
                bands.has_clutter[lane] += may_be_hump(band, lane)
                wanted[lane] -= 1
            elif band.verdict[lane] != ABSENT and band.energy[lane] > 4 * needed:
                bands.has_clutter[lane] = 1.0
    return len(bands.found) - 1
