"""Whether a band is reported as its tones, or measured whole."""

import math

from radar_pipeline.dsp.detection import bands, constants, gate, judge
from radar_pipeline.dsp.detection.thresholds import KNOWN, surprise
from radar_pipeline.dsp.filters import cells as sums
from radar_pipeline.dsp.filters.spectrum import TAPERED
from radar_pipeline.dsp.modes.state import Context
from radar_pipeline.dsp.simd.compiler import Record, inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import LANES, load, store


@inline_kernel
def energy_of(fit: Record, lane: int, channels: int) -> float:
    total = 0.0
    for k in range(channels):
        total += fit.explained[k, lane]
    return total / 2


@kernel
def place_tones(context: Context, lane: int, tone_count: int, band_count: int, taper: int) -> bool:
    """Note the band of each tone. Returns whether one is a weak sideband, as a spread echo leaves beside a tone."""
    parameters, work, cells, has_weak = context.parameters, context.work, context.parameters.cells, False
    for number in range(tone_count):
        tone, fit = work.tones[number], work.fits[taper * parameters.tones + number]
        tone.band[lane], tone.is_sideband[lane] = -1, False
        if not work.joint.used[1 + number, lane]:
            continue
        for at in range(band_count):
            band = work.bands.found[at]
            apart = abs(fit.frequency[lane] * cells.length / (2 * math.pi) - band.centre[lane])
            if tone.band[lane] < 0 and min(apart, abs(cells.period - apart)) <= band.half[lane] + 0.5:
                tone.band[lane] = at
        if tone.band[lane] < 0:
            continue
        direction, beam, power = work.bands.directions[tone.band[lane]], 0j, 0.0
        for k in range(len(direction)):
            phasor = complex(fit.phasor[2 * k, lane], fit.phasor[2 * k + 1, lane])
            beam += complex(direction[k, 0, lane], -direction[k, 1, lane]) * phasor
            power += phasor.real**2 + phasor.imag**2
        share, energy = (beam.real**2 + beam.imag**2) / power, energy_of(fit, lane, len(direction))
        tone.along[lane] = share * energy
        for other in range(number):
            tone.is_sideband[lane] |= work.tones[other].band[lane] == tone.band[lane] and share > constants.PARALLEL
        has_weak |= tone.is_sideband[lane] and energy < constants.CLEAR_ENERGY
    return has_weak


@kernel
def choose(context: Context, tone_count: int, band_count: int) -> None:
    """For each band that holds a tone: whether its tones stand for it, or it stands for them."""
    work, survey, lanes = context.work, context.work.survey, context.work.lanes[0]
    for lane in range(LANES):
        place_tones(context, lane, tone_count * int(lanes.is_coloured[lane]), band_count, TAPERED)
    for number in range(band_count):
        tapered = work.residual_spectra.channels[TAPERED]
        sums.join(work.bands.insides[number], work.bands.flanks[number], survey.weights)
        sums.split(
            tapered,
            work.bands.directions[number],
            load(survey.live),
            survey.weights,
            survey.beam,
            survey.along,
            survey.across,
        )
        store(sums.mean(survey.along, work.bands.insides[number]), lanes.left_inside)
        store(sums.mean(survey.along, work.bands.flanks[number]), lanes.left_beside)
        _test_humps(context, number)
        for lane in range(LANES):
            first = 0
            while first < tone_count and work.tones[first].band[lane] != number:
                first += 1
            if lanes.is_coloured[lane] and first < tone_count:
                _choose_for_band(context, lane, number, first, tone_count)


@kernel
def _test_humps(context: Context, number: int) -> None:
    """Set `is_on_hump` where the strongest tone's band has no direction once the tones are taken out."""
    work, any_hump = context.work, False
    band, lanes, left = work.bands.found[number], work.lanes[0], work.residual_spectra
    for lane in range(LANES):
        strongest = work.tones[0]
        lanes.is_on_hump[lane] = (
            strongest.band[lane] == number and strongest.is_accepted[lane] and bands.may_be_hump(band, lane)
        )
        any_hump |= lanes.is_on_hump[lane] > 0
    if any_hump:
        inside, least = work.bands.insides[number], bands.strong_cells(work.survey)
        judge.survey_direction(work.survey, context.parameters.cells, left, TAPERED, inside, least)
        for lane in range(LANES):
            lanes.is_on_hump[lane] *= judge.direction_surprise(work.survey, lane) < -math.log(constants.COLOUR_RATE)


@kernel
def _choose_for_band(context: Context, lane: int, number: int, first: int, tone_count: int) -> None:
    work, channels = context.work, context.parameters.shape.channels
    band, evidence = work.bands.found[number], work.bands.evidence[number]
    main, lanes = work.tones[first], work.lanes[0]
    vouches = main.is_accepted[lane] and main.along[lane] > constants.VOUCHING_SHARE * band.energy[lane]
    vouches &= band.verdict[lane] != gate.OUT_OF_RANGE
    if band.verdict[lane] != gate.REPORTED and not vouches:
        return
    left, level = lanes.left_inside[lane], lanes.left_beside[lane] if lanes.left_beside[lane] > 0 else 1.0
    excess = surprise(left / level, evidence.inside_values[lane], evidence.flank_values[lane] or KNOWN)
    is_clean = excess < -math.log(constants.COLOUR_RATE)
    others, has_sidebands = 0.0, False
    for later in range(first + 1, tone_count):
        tone = work.tones[later]
        if tone.band[lane] == number:
            others += tone.along[lane]
            is_clear = is_clean and energy_of(work.fits[later], lane, channels) > constants.CLEAR_ENERGY
            if tone.is_sideband[lane] and not is_clear:
                has_sidebands, tone.is_accepted[lane] = True, False
    share = constants.MIXED_LEFTOVER if band.is_mixed[lane] and main.is_accepted[lane] else constants.TONE_LEFTOVER
    is_clean = (is_clean and not has_sidebands) or lanes.is_on_hump[lane] > 0
    if is_clean or (left - level) * band.count[lane] + others < share * band.energy[lane]:
        main.is_accepted[lane], band.is_due[lane] = True, False
        main.is_poor[lane] |= not is_clean
        if not is_clean:
            for taper in range(2):
                fit = work.fits[taper * context.parameters.tones + first]
                fit.spread[lane] = band.spread[lane] * 2 * math.pi / context.parameters.cells.length
                fit.coherence[lane] = band.coherence[lane]
    else:
        band.is_due[lane] = not bands.is_slow(band, lane, context.parameters.cells)
        for later in range(first, tone_count):
            work.tones[later].is_accepted[lane] &= work.tones[later].band[lane] != number
    band.verdict[lane] = gate.REPORTED
