"""Whether an echo's band is reported as its tones, or measured whole."""

import math

from radar_pipeline.dsp.detection import constants
from radar_pipeline.dsp.detection.thresholds import KNOWN, surprise
from radar_pipeline.dsp.filters import cells as sums
from radar_pipeline.dsp.filters.spectrum import TAPERED
from radar_pipeline.dsp.modes.state import Context
from radar_pipeline.dsp.modes.tones import band_of, energy_of
from radar_pipeline.dsp.simd.compiler import kernel
from radar_pipeline.dsp.simd.lanes import LANES, any_lane, load, store


@kernel
def choose(context: Context, tone_count: int, band_count: int) -> None:
    """In the lanes whose noise is not white. It sets `is_due` of the bands, and `is_accepted` of the tones in them."""
    work, survey, lanes = context.work, context.work.survey, context.work.lanes[0]
    for lane in range(LANES):
        for number in range(tone_count):
            is_chosen_for = lanes.is_coloured[lane] and work.joint.used[1 + number, lane]
            work.tones[number].band[lane] = band_of(context, number, lane, band_count) if is_chosen_for else -1
    for number in range(band_count):
        inside, flanks, direction = work.bands.insides[number], work.bands.flanks[number], work.bands.directions[number]
        if not any_lane(load(work.bands.found[number].is_due)):
            continue
        sums.join(inside, flanks, survey.weights)
        left = work.residual_spectra.channels[TAPERED]
        sums.split(left, direction, load(survey.live), survey.weights, survey.beam, survey.along, survey.across)
        store(sums.mean(survey.along, inside), lanes.left_inside)
        store(sums.mean(survey.along, flanks), lanes.left_beside)
        for lane in range(LANES):
            for first in range(tone_count):
                if work.tones[first].band[lane] == number:
                    _choose_for_band(context, lane, number, first, tone_count)
                    break


@kernel
def _choose_for_band(context: Context, lane: int, number: int, first: int, tone_count: int) -> None:
    """Its tones stand if they leave only noise. Failing that the first does, if it has nearly all the band's power.

    Where the rest has another direction it is a second echo, and the first tone need only have the greater part.
    """
    parameters, work, lanes = context.parameters, context.work, context.work.lanes[0]
    band, main = work.bands.found[number], work.tones[first]
    left, level = lanes.left_inside[lane], lanes.left_beside[lane] if lanes.left_beside[lane] > 0 else 1.0
    excess = surprise(left / level, band.values[lane], band.flank_values[lane] or KNOWN)
    is_clean, leftover = excess < -math.log(constants.COLOUR_RATE), (left - level) * band.count[lane]
    for later in range(first + 1, tone_count):
        if work.tones[later].band[lane] == number:
            work.tones[later].is_accepted[lane] = is_clean
            leftover += energy_of(work.fits[later], lane, parameters.shape.channels)
    share = 0.5 if band.is_mixed[lane] else constants.TONE_LEFTOVER
    main.is_accepted[lane] = is_clean or leftover < share * band.energy[lane]
    band.is_due[lane] = not main.is_accepted[lane]
    if not is_clean:
        main.is_poor[lane] = True
        for taper in range(2):
            fit = work.fits[taper * parameters.tones + first]
            fit.spread[lane] = band.spread[lane] * 2 * math.pi / parameters.cells.length
            fit.coherence[lane] = band.coherence[lane]
