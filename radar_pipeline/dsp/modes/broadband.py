"""A source that fills the band has no noise beside it to stand out from, so only its direction shows it."""

from radar_pipeline.dsp.detection import bands, constants, gate, judge
from radar_pipeline.dsp.filters import cells as sums
from radar_pipeline.dsp.filters.spectrum import TAPERED
from radar_pipeline.dsp.modes.state import Context
from radar_pipeline.dsp.simd.compiler import kernel
from radar_pipeline.dsp.simd.lanes import LANES, load, splat, store


@kernel
def look(context: Context, band_count: int, needed: float) -> None:
    """In the cells of no echo. Unless it is asked for, it is only named as the reason why a bin gives no row."""
    parameters, work, cells = context.parameters, context.work, context.parameters.cells
    last, lanes, survey, any_found = len(work.bands.found) - 1, work.lanes[0], work.survey, False
    source, rest = work.bands.found[last], work.bands.insides[last]
    sums.fill(rest, cells.allowed)
    store(load(lanes.is_coloured), source.is_due)
    for number in range(band_count):
        band = work.bands.found[number]
        for lane in range(LANES):
            lanes.is_taken[lane] = band.verdict[lane] == gate.REPORTED
            source.is_due[lane] *= parameters.takes_broadband or not lanes.is_taken[lane]
        sums.remove(rest, work.bands.insides[number], load(lanes.is_taken))
    for lane in range(LANES):
        any_found |= source.is_due[lane] > 0
    if not any_found:
        return
    judge.survey_direction(survey, cells, work.spectra, TAPERED, rest, splat(0.0))
    any_found = False
    for lane in range(LANES):
        if source.is_due[lane] and judge.direction_surprise(survey, lane) > needed:
            source.is_due[lane] = parameters.takes_broadband
            any_found |= parameters.takes_broadband
            if lanes.reason[lane] == gate.ONLY_NOISE:
                lanes.reason[lane] = gate.BROADBAND
        else:
            source.is_due[lane] = False
    if any_found:
        _gather(context, band_count)


@kernel
def _gather(context: Context, band_count: int) -> None:
    """The lumps in a source's spectrum are part of it. A carrier that has nearly all the power stays a tone."""
    work, cells = context.work, context.parameters.cells
    last, lanes = len(work.bands.found) - 1, work.lanes[0]
    source, rest, own = work.bands.found[last], work.bands.insides[last], work.bands.directions[last]
    store(splat(0.0), source.centre)
    store(splat(float(cells.length)), source.half)
    bands.choose_peaks(cells, work.spectra.power, rest, lanes.no_clutter, source.peak)
    bands.describe(work.bands, last, cells, work.spectra, work.spectral_floor.smooth, work.survey)
    for number in range(band_count):
        band, other = work.bands.found[number], work.bands.directions[number]
        for lane in range(LANES):
            beam = 0j
            for k in range(len(own)):
                beam += complex(own[k, 0, lane], -own[k, 1, lane]) * complex(other[k, 0, lane], other[k, 1, lane])
            is_carrier = not band.is_due[lane] and constants.TONE_LEFTOVER * band.energy[lane] > source.energy[lane]
            is_parallel = band.verdict[lane] == gate.REPORTED and abs(beam) ** 2 > constants.PARALLEL
            lanes.is_taken[lane] = source.is_due[lane] and is_parallel and not is_carrier
            if lanes.is_taken[lane]:
                band.is_due[lane] = False
                for tone in work.tones:
                    tone.is_accepted[lane] &= tone.band[lane] != number
        sums.add(rest, work.bands.insides[number], load(lanes.is_taken))
    bands.describe(work.bands, last, cells, work.spectra, work.spectral_floor.smooth, work.survey)
    for lane in range(LANES):
        if source.is_due[lane]:  # the source itself has raised the floor of the spectrum
            for k in range(len(own)):
                work.floor[k, lane] = min(source.noise[lane], 1.0)
