"""An echo that fills the spectrum has no noise beside it to stand out from.

It is a spread echo if its bin stands out. Otherwise only its direction shows it, which noise that the channels share
has too. It is then a broadband source, and is reported only if the settings ask for those.
"""

import math

from radar_pipeline.dsp import result_table
from radar_pipeline.dsp.detection import bands, constants, direction, gate
from radar_pipeline.dsp.filters import cells as sums
from radar_pipeline.dsp.modes import history, search
from radar_pipeline.dsp.modes.state import Context
from radar_pipeline.dsp.simd.compiler import kernel
from radar_pipeline.dsp.simd.lanes import LANES, any_lane, load, splat, store


@kernel
def look(context: Context, band_count: int) -> None:
    """In the cells of no other echo. It becomes the last of the bands, and sets `kind_of_whole`."""
    parameters, work = context.parameters, context.work
    last, lanes = len(work.bands.found) - 1, work.lanes[0]
    source, rest = work.bands.found[last], work.bands.insides[last]
    for lane in range(LANES):
        may_be_broadband = lanes.is_coloured[lane] and (parameters.takes_broadband or not lanes.has_echo[lane])
        source.is_due[lane] = may_be_broadband or _may_be_spread(context, lane)
    if not any_lane(load(source.is_due)):
        return
    sums.fill(rest, parameters.cells.allowed)
    for number in range(band_count):
        sums.remove(rest, work.bands.insides[number], load(work.bands.found[number].is_echo) * load(lanes.has_echo))
    direction.measure(work.survey, work.spectra, rest, lanes.direction[:])
    for lane in range(LANES):
        is_source = source.is_due[lane] and lanes.direction[lane] > search.surprise_of_a_band(context)
        is_spread = _may_be_spread(context, lane) and search.has_some_direction(context, lane)
        is_asked_for = is_source and parameters.takes_broadband
        source.is_due[lane], source.noise[lane] = is_asked_for or is_spread, 1.0
        lanes.kind_of_whole[lane] = result_table.BROADBAND if is_asked_for else result_table.SPREAD
        if is_source and lanes.reason[lane] == gate.ONLY_NOISE:
            lanes.reason[lane] = gate.BROADBAND
        if is_spread and lanes.live[lane] == 1:
            source.noise[lane] = lanes.given_noise[lane] = history.noise_of_neighbours(context, lane)
    if any_lane(load(source.is_due)):
        _describe(context, band_count)


@kernel
def _may_be_spread(context: Context, lane: int) -> bool:
    """What arrives in every bin at once is interference, and one channel cannot tell an arrival from more gain."""
    lanes, reason = context.work.lanes[0], context.work.lanes[0].reason[lane]
    if lanes.has_echo[lane] or reason in (gate.OUT_OF_RANGE, gate.CLUTTER):
        return False
    if history.has_neighbours(context):
        return bool(lanes.in_range[lane])
    return bool(lanes.in_time[lane] and lanes.live[lane] > 1 and reason != gate.TOO_SLOW)


@kernel
def _describe(context: Context, band_count: int) -> None:
    """The lumps in a source's spectrum that have its direction are part of it, unless one has nearly all the power."""
    work, cells = context.work, context.parameters.cells
    last, lanes = len(work.bands.found) - 1, work.lanes[0]
    source, rest, own = work.bands.found[last], work.bands.insides[last], work.bands.directions[last]
    store(splat(0.0 if cells.period < math.inf else cells.length / 4), source.centre)
    store(cells.length / 2 - load(source.centre), source.half)
    sums.highest_peaks(cells, work.spectra.power, rest, source.peak)
    bands.describe(work.bands, last, cells, work.spectra, work.survey)
    for number in range(band_count):
        band, other = work.bands.found[number], work.bands.directions[number]
        for lane in range(LANES):
            beam = 0j
            for k in range(len(own)):
                beam += complex(own[k, 0, lane], -own[k, 1, lane]) * complex(other[k, 0, lane], other[k, 1, lane])
            is_carrier = not band.is_due[lane] and constants.TONE_LEFTOVER * band.energy[lane] > source.energy[lane]
            is_parallel = band.is_echo[lane] and 1 - abs(beam) ** 2 < constants.TONE_LEFTOVER
            lanes.is_taken[lane] = source.is_due[lane] and is_parallel and not is_carrier
            if lanes.is_taken[lane]:
                band.is_due[lane] = False
                for tone in work.tones:
                    tone.is_accepted[lane] &= tone.band[lane] != number
        sums.add(rest, work.bands.insides[number], load(lanes.is_taken))
    bands.describe(work.bands, last, cells, work.spectra, work.survey)
    for lane in range(LANES):
        if source.is_due[lane]:  # the source itself has raised the floor of the spectrum
            for k in range(len(own)):
                work.floor[k, lane] = min(source.noise[lane], 1.0)
