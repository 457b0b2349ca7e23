"""Which bands of a tile's spectra are echoes. `tests/dsp/decision.py` has the same decision in plain NumPy.

Peaks are tried from the highest down. A *line* is an echo on any background. Any other band must stand above the rest
of the spectrum, and then either come from one direction, or lie in a bin that stands out in range or in time.
"""

import math

from radar_pipeline.dsp.detection import bands, cfar, constants, direction, flanks, gate
from radar_pipeline.dsp.detection.thresholds import BAND_SHARE, KNOWN, is_above, surprise
from radar_pipeline.dsp.filters import cells as sums
from radar_pipeline.dsp.filters.spectrum import TAPERED
from radar_pipeline.dsp.modes.state import Context
from radar_pipeline.dsp.simd.compiler import Record, inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import LANES, any_lane, below, if_below, larger, like, load, read, splat, store


@inline_kernel
def surprise_of_a_band(context: Context) -> float:
    """Return the surprise that one of a band's tests must pass."""
    return float(context.parameters.surprise_needed - math.log(BAND_SHARE))


@inline_kernel
def has_some_direction(context: Context, lane: int) -> bool:
    """Whether the cells that were last measured are no independent noise, given other evidence of an echo.

    Each channel after the first is to add a little evidence, up to half of what is needed where there is no other.
    """
    lanes = context.work.lanes[0]
    needed = min(-math.log(constants.EXCESS_RATE) * (lanes.live[lane] - 1), context.parameters.surprise_needed / 2)
    return bool(lanes.direction[lane] >= needed)


@kernel
def find_echoes(context: Context) -> int:
    """Look for `wanted` echoes in each lane. Returns how many bands any lane has, whether they are echoes or not."""
    parameters, work, cells = context.parameters, context.work, context.parameters.cells
    lanes, most = work.lanes[0], len(work.bands.found) - 1
    sums.fill(work.untried, cells.allowed)
    store(cfar.mark_lines(parameters.cfar, cells, work.spectra.power, lanes.live[:], work.lines), lanes.has_lines)
    store(splat(1.0), lanes.tries_any)
    for number in range(most):
        for lane in range(LANES):  # the last bands are kept for lines
            lanes.tries_any[lane] *= lanes.wanted[lane] < most - number
        while _try_highest_peaks(context, number):
            pass
        if not any_lane(load(work.bands.found[number].peak) + 1.0):
            return number
        _decide(context, number)
    return most


@kernel
def _try_highest_peaks(context: Context, number: int) -> bool:
    """Make a band of each lane's highest peak. Returns whether any lane has dropped its own, and must try the next."""
    work, cells, candidates = context.work, context.parameters.cells, context.work.near_cells
    band, inside, lanes, again = work.bands.found[number], work.bands.insides[number], work.lanes[0], False
    tries_any, has_lines = like(load(lanes.tries_any), candidates), like(load(lanes.has_lines), candidates)
    for at, allowance in enumerate(context.parameters.cfar.allowance):  # so that a drift does not go before a line
        untried = read(work.untried, at) * if_below(0.0, has_lines, tries_any * (1 / allowance), tries_any)
        store(larger(untried, read(work.lines, at)), candidates, at)
    sums.highest_peaks(cells, work.spectra.power, candidates, band.peak)
    _test_lines(context, number)
    for lane in range(LANES):
        band.centre[lane], band.half[lane], lanes.is_taken[lane] = 0.0, -1.0, 0.0
        if band.peak[lane] >= 0:
            lanes.is_taken[lane] = _set_ends(context, band, lane) and not band.is_line[lane]
    sums.mark(cells, load(band.centre), splat(-1.0), load(band.half), cells.allowed, inside)
    store(sums.mean(work.spectra.power, inside), band.along)
    store(sums.extent(inside)[1], band.values)
    for lane in range(LANES):
        peak = int(band.peak[lane])
        if peak < 0 or band.is_line[lane]:
            continue
        work.lines[peak, lane] = 0.0
        if not (lanes.tries_any[lane] and work.untried[peak, lane]):
            lanes.is_taken[lane], again = 0.0, True  # it was tried only as a line
        elif surprise(band.along[lane], band.values[lane] * lanes.live[lane], KNOWN) > surprise_of_a_band(context):
            again |= lanes.is_taken[lane] > 0  # it is the skirt of something higher
        else:
            band.peak[lane], lanes.tries_any[lane] = -1.0, 0.0  # it is only the floor, and so are lower peaks
            again |= lanes.has_lines[lane] > 0
    sums.remove(work.untried, inside, load(lanes.is_taken))
    return again


@kernel
def _test_lines(context: Context, number: int) -> None:
    """Set `is_line`, and the `background` against which each band's ends are found."""
    parameters, work, cells, survey = context.parameters, context.work, context.parameters.cells, context.work.survey
    band, lanes, power = work.bands.found[number], work.lanes[0], work.spectra.power
    for lane in range(LANES):
        band.peak[lane] = band.peak[lane] if lanes.wanted[lane] > 0 else -1.0
        band.is_line[lane] = band.peak[lane] >= 0 and work.lines[int(band.peak[lane]), lane] > 0
    if not any_lane(load(band.is_line)):
        return
    store(cfar.training_median(parameters.cfar, cells, power, band.peak, work.training), lanes.background)
    for lane in range(LANES):
        at, median = max(int(band.peak[lane]), 0), lanes.background[lane]
        lanes.is_taken[lane] = band.is_line[lane] and power[at, lane] < median * cfar.factor_along(parameters.cfar, at)
        lanes.background[lane] *= parameters.cfar.mean_over_median[lanes.live[lane]]
    if any_lane(load(lanes.is_taken)):  # the others pass whatever direction their background has
        bands.point_at_peak(work.bands, number, work.spectra)
        tapered, pointing = work.spectra.channels[TAPERED], work.bands.directions[number]
        sums.split(tapered, pointing, load(survey.live), power, survey.beam, survey.along, survey.across)
        for lane in range(LANES):
            if lanes.is_taken[lane]:
                band.is_line[lane] = cfar.passes_along(parameters.cfar, cells, survey, lane, int(band.peak[lane]))


@kernel
def _set_ends(context: Context, band: Record, lane: int) -> bool:
    """A line ends at its own background, and another band at the floor. Returns whether it runs into a higher cell."""
    work, cells, lanes, peak = context.work, context.parameters.cells, context.work.lanes[0], int(band.peak[lane])
    edge = 1 + constants.QUIET_DEVIATIONS / 2 / math.sqrt(lanes.live[lane])
    edge *= max(lanes.background[lane], 1.0) if band.is_line[lane] else 1.0
    smooth, height = work.spectral_floor.smooth, work.spectra.power[peak, lane]
    lower, is_stopped_below = bands.reach(cells, smooth, lane, peak, height, -1, edge, band.is_line[lane] > 0)
    upper, is_stopped_above = bands.reach(cells, smooth, lane, peak, height, 1, edge, band.is_line[lane] > 0)
    band.centre[lane], band.half[lane] = cells.frequency[peak] + (upper - lower) / 2, (upper + lower) / 2
    return is_stopped_below or is_stopped_above


@kernel
def _decide(context: Context, number: int) -> None:
    """Set `is_echo` and `is_due`, and take the band's cells out of the search."""
    work, cells, survey = context.work, context.parameters.cells, context.work.survey
    band, inside, lanes, are_all_sure = work.bands.found[number], work.bands.insides[number], work.lanes[0], True
    store(splat(1.0), band.noise)
    bands.describe(work.bands, number, cells, work.spectra, survey)
    for lane in range(LANES):
        are_all_sure &= band.peak[lane] < 0 or (band.is_line[lane] > 0 and not _may_be_hump(context, band, lane))
    if not are_all_sure:
        centre, half = load(band.centre), load(band.half)
        along, _, values = flanks.measure(survey, cells, work.spectra.power, centre, half, math.inf, survey.weights)
        store(along, lanes.along)
        store(values, lanes.values)
        sums.mark(cells, centre, half, half + constants.TRAINING_CELLS, cells.usable, survey.weights)
        store(sums.mean(work.spectra.power, survey.weights), lanes.across)
        direction.measure(survey, work.spectra, inside, lanes.direction[:])
    for lane in range(LANES):
        verdict = _verdict(context, band, lane) if band.peak[lane] >= 0 else gate.ONLY_NOISE
        band.is_echo[lane] = band.is_due[lane] = verdict == gate.REPORTED
        lanes.wanted[lane] -= verdict == gate.REPORTED
        lanes.is_taken[lane] = verdict not in (gate.ONLY_NOISE, gate.NO_DIRECTION)
        if band.peak[lane] >= 0:
            work.lines[int(band.peak[lane]), lane] = 0.0
        if lanes.reason[lane] == gate.ONLY_NOISE and verdict != gate.REPORTED:
            lanes.reason[lane] = verdict
    sums.remove(work.untried, inside, splat(1.0))
    # The lines in a band are a part of it, unless it is noise or they come from another direction.
    for at in range(len(inside)):
        is_other = below(read(survey.along, at), read(survey.across, at) * like(load(survey.live) - 1.0, inside))
        store(read(inside, at) * (1.0 - is_other), survey.weights, at)
    sums.remove(work.lines, survey.weights, load(lanes.is_taken))


@kernel
def _may_be_hump(context: Context, band: Record, lane: int) -> bool:
    """Whether a line is low, and has more than its background across its direction, as the top of a hump has."""
    lanes, height = context.work.lanes[0], context.work.spectra.power[int(band.peak[lane]), lane]
    live, background = lanes.live[lane], lanes.background[lane]
    values, behind = (
        (band.values[lane] - 1) * (live - 1),
        cfar.MEDIAN_WORTH * len(context.parameters.cfar.offsets) * live,
    )
    return bool(height < constants.DEPTH * background and is_above(band.across[lane], values, background, behind))


@kernel
def _verdict(context: Context, band: Record, lane: int) -> int:
    """Return REPORTED for an echo, or else the reason why the band is none."""
    lanes, cells, needed = context.work.lanes[0], context.parameters.cells, surprise_of_a_band(context)
    if abs(band.centroid[lane]) < cells.clutter:
        return gate.CLUTTER
    if bands.is_slow(band, lane, cells):
        return gate.TOO_SLOW
    if band.is_line[lane]:
        is_hump = _may_be_hump(context, band, lane) and not has_some_direction(context, lane)
        return gate.NO_DIRECTION if is_hump else gate.REPORTED
    needed_height = needed + math.log(len(cells.frequency))
    if not surprise(band.along[lane] / lanes.along[lane], band.values[lane], lanes.values[lane]) > needed_height:
        return gate.ONLY_NOISE
    if (lanes.in_range[lane] or lanes.in_time[lane]) and has_some_direction(context, lane):
        return gate.REPORTED
    if lanes.live[lane] > 1:
        return gate.REPORTED if lanes.direction[lane] > needed else gate.NO_DIRECTION
    # One channel has no direction. Its noise has humps at 0 Hz and at half the rate, and an echo has flanks.
    apart = min(abs(band.centre[lane]), abs(cells.length / 2 - abs(band.centre[lane]))) - band.half[lane]
    height = surprise(band.along[lane] / lanes.across[lane], band.values[lane], band.flank_values[lane])
    return gate.REPORTED if apart > constants.GUARD_CELLS and height > needed_height else gate.NO_DIRECTION
