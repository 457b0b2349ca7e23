"""Measurements that go by the spectrum: a spread echo as a whole, and the error bars of a tone in coloured noise."""

import math

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.detection import cfar, constants, flanks
from radar_pipeline.dsp.detection.thresholds import is_above
from radar_pipeline.dsp.filters import cells as sums
from radar_pipeline.dsp.filters.spectrum import HANN_BANDWIDTH, HANN_CORRELATION, PLAIN, TAPERED
from radar_pipeline.dsp.modes.state import Context
from radar_pipeline.dsp.modes.tones import energy_of
from radar_pipeline.dsp.simd.compiler import Record, inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import (
    LANES,
    Lanes,
    any_lane,
    below,
    if_below,
    larger,
    like,
    load,
    read,
    read_pair,
    splat,
    sqrt,
    store,
    store_where,
)

_HOLE_CELLS = 1.5  # on each side of a fitted tone, from which the fit has taken the noise
_LOBE_CELLS = 2.5  # a Hann lobe's reach
_LOBE_LEFT = 0.6  # the share of the noise within that reach that a fit leaves
_HANN_FREQUENCY_GAIN = 0.918  # sum(h^2 t^2) / sum(h t^2)
_HANN_CENTRE_GAIN = 8 / 3  # the square of the taper at the window's centre, over its mean square


@kernel
def _set_error_bars(
    context: Context,
    fit: Record,
    where: Lanes,
    spectra: Array,
    direction: Array,
    weights: Array,
    noise: Lanes,
    factor: Lanes,
) -> None:
    """From the noise that these cells have in each difference of two channels, whatever else it is correlated with."""
    used = context.work.survey.room[: sums.in_use(weights, context.work.survey.room)]
    reference = context.parameters.reference
    for k in range(len(direction)):
        measured = (
            splat(0.0) if k == reference else sums.difference_noise(spectra, direction, weights, used, k, reference)
        )
        store_where(where, load(fit.inflation, k) * factor * measured / noise, fit.inflation, k)
        store_where(where, noise, fit.noise, k)


@inline_kernel
def _student(values: Lanes) -> Lanes:
    """The factor on a variance from so few values that gives its 95% interval, as Student's t does."""
    return 1.0 + 2.0 / larger(values, 0.5)


@kernel
def measure_tone(context: Context, number: int) -> None:
    """Choose a tone's taper, and restate the error bars of that fit from the noise beside it.

    The tone is accepted if it stands out from that noise.
    """
    parameters, work = context.parameters, context.work
    cells, survey, spectra, tone = parameters.cells, work.survey, work.residual_spectra, work.tones[number]
    plain, tapered, direction = work.fits[number], work.fits[parameters.tones + number], work.direction
    near, per_radian, lanes, live = work.near_cells, cells.length / (2 * math.pi), work.lanes[0], load(survey.live)
    centre, energy = load(tapered.frequency) * per_radian, splat(0.0)
    for k in range(len(direction)):
        energy += load(tapered.explained, k) * (0.5 / HANN_BANDWIDTH)
        store(load(tapered.phasor, 2 * k), direction, k, 0)
        store(load(tapered.phasor, 2 * k + 1), direction, k, 1)
    sums.normalise(direction)
    # The other lanes get no cells, since a cell costs the same whether one lane needs it or all.
    is_due = load(work.lanes[0].is_coloured) * load(work.joint.used, 1 + number)
    hole, lobe = if_below(0.0, is_due, _HOLE_CELLS, -math.inf), if_below(0.0, is_due, _LOBE_CELLS, -math.inf)
    reach = float(constants.TRAINING_CELLS)
    sums.mark(cells, centre, splat(-1.0), lobe + reach, cells.usable, near)
    sums.split(spectra.channels[TAPERED], direction, live, near, survey.beam, survey.along, survey.across)
    store(flanks.measure(survey, cells, spectra.power, centre, hole, reach, work.kept_cells)[2], lanes.values)
    sums.mark(cells, centre, splat(-1.0), lobe, cells.usable, near)
    store(sums.mean(survey.along, near) * (1 / _LOBE_LEFT), lanes.sidebands)
    store(_under_both_sides(context, near, centre) * (1 / _LOBE_LEFT), lanes.under)
    for at in range(len(near)):  # nearer cells count for more, to follow a sloping spectrum
        apart = sums.wrapped(cells.frequency[at] - like(centre, near), cells.period) * (2 / reach)
        store(read(work.kept_cells, at) / (1.0 + apart * apart), near, at)
    along, across, (count, values) = sums.mean(survey.along, near), sums.mean(survey.across, near), sums.extent(near)
    store(across, lanes.across)
    store(along, lanes.along)
    for lane in range(LANES):
        others = lanes.live[lane] - 1
        is_on_hump = is_above(lanes.under[lane], 2.0 * others, lanes.across[lane], lanes.values[lane] * others)
        has_sidebands = is_above(lanes.sidebands[lane], 2.0, lanes.along[lane], lanes.values[lane])
        tone.is_poor[lane] = is_on_hump or has_sidebands
        lanes.hump_factor[lane] = lanes.under[lane] / lanes.across[lane] if is_on_hump else 1.0
        lanes.smear_factor[lane] = lanes.sidebands[lane] / lanes.along[lane] if has_sidebands else 1.0
    hump, smear, noise = load(lanes.hump_factor), load(lanes.smear_factor), if_below(0.0, across, across, 1.0)
    where = below(0.0, count)
    sums.mark(cells, centre, splat(-1.0), lobe + reach, cells.usable, survey.weights)
    sums.split(spectra.channels[PLAIN], direction, live, survey.weights, survey.beam, survey.along, survey.across)
    # Something leaks into the fit with no taper if it shows beside the tone, or turns the fit by more than noise could.
    leaks = larger(
        sums.mean(survey.across, near) / HANN_BANDWIDTH, _turn_from(direction, plain) * energy / (live - 1.0)
    )
    store(below(across, leaks), lanes.leaks)
    for lane in range(LANES):
        is_drawn_off = abs(plain.frequency[lane] - tapered.frequency[lane]) > math.pi / parameters.shape.window
        tone.taper[lane] = TAPERED if work.lanes[0].has_line[lane] and (lanes.leaks[lane] or is_drawn_off) else PLAIN
        if lanes.is_coloured[lane] and work.joint.used[1 + number, lane]:
            tone.is_accepted[lane] = _stands(context, plain, lane)
    with_taper = where * load(tone.taper)
    if any_lane(with_taper):
        _restate(context, tapered, with_taper, TAPERED, noise, along * smear, hump * HANN_BANDWIDTH * _student(values))
    if any_lane(where - with_taper):
        along = sums.mean(survey.along, near)
        _restate(context, plain, where - with_taper, PLAIN, noise, along * smear, hump * _student(count))


@kernel
def _stands(context: Context, fit: Record, lane: int) -> bool:
    """Whether a tone passes the CFAR. One that a drift of the DC level could have made must do so by far."""
    parameters, cells, work = context.parameters, context.parameters.cells, context.work
    cell = fit.frequency[lane] * cells.length / (2 * math.pi)
    energy = energy_of(fit, lane, parameters.shape.channels)
    if parameters.removes_dc and abs(cell) < constants.STEP_CYCLES:
        energy /= constants.DEPTH
    at, in_white = int(sums.cell_at(cells, round(cell))), parameters.thresholds[0].tone[work.lanes[0].live[lane]]
    return cfar.tone_stands(parameters.cfar, cells, work.survey, lane, at, energy, in_white)


@kernel
def _under_both_sides(context: Context, lobe: Array, centre: Lanes) -> Lanes:
    """Return the geometric mean of the power across a tone in its two half lobes: a tone on one side counts little."""
    survey, cells, middle = context.work.survey, context.parameters.cells, like(centre, lobe)
    lower = upper = lower_count = upper_count = like(0.0, lobe)
    for at in survey.room[: sums.in_use(lobe, survey.room)]:
        low = below(sums.wrapped(cells.frequency[at] - middle, cells.period), 0.0) * read(lobe, at)
        high, across = read(lobe, at) - low, read(survey.across, at)
        lower, upper = lower + low * across, upper + high * across
        lower_count, upper_count = lower_count + low, upper_count + high
    return sqrt(splat(1.0) * lower * upper / (lower_count * upper_count + sums.TINY))


@inline_kernel
def _turn_from(direction: Array, fit: Record) -> Lanes:
    """The squared sine of the angle between a direction and a fit's phasors."""
    power = along_re = along_im = splat(0.0)
    for k in range(len(direction)):
        (u_re, u_im), re, im = read_pair(direction, k), load(fit.phasor, 2 * k), load(fit.phasor, 2 * k + 1)
        power, along_re, along_im = (
            power + re * re + im * im,
            along_re + u_re * re + u_im * im,
            along_im + u_re * im - u_im * re,
        )
    return 1.0 - 1e-6 - (along_re * along_re + along_im * along_im) / power  # less the rounding of float32


@kernel
def _restate(
    context: Context, fit: Record, where: Lanes, taper: int, noise: Lanes, along: Lanes, factor: Lanes
) -> None:
    """Noise along the tone's own direction disturbs its frequency and its phase, and not the phase differences."""
    work = context.work
    assumed = energy = splat(0.0)
    for k in range(len(work.direction)):
        assumed, energy = assumed + load(fit.explained, k) / load(fit.noise, k), energy + load(fit.explained, k)
    of_frequency = load(fit.frequency_variance) * assumed / energy * along * (_HANN_FREQUENCY_GAIN if taper else 1.0)
    gain, reference = HANN_BANDWIDTH if taper else 1.0, context.parameters.reference
    of_phase = larger(along - noise, 0.0) * gain / energy + (gain - 1) * noise * load(fit.phase_gain, reference)
    of_phase += load(fit.shared_variance) * assumed / energy * along
    store_where(where, of_frequency, fit.frequency_variance)
    store_where(where, of_phase, fit.shared_variance)
    _set_error_bars(
        context, fit, where, work.residual_spectra.channels[taper], work.direction, work.near_cells, noise, factor
    )


@kernel
def measure_band(context: Context, number: int) -> None:
    """Every cell of the band gives the same phase differences, so all of it is signal.

    No taper is best, unless something stronger leaks into the band. That shows as power across its direction.
    """
    work, cells = context.work, context.parameters.cells
    band, fit = work.bands.found[number], work.fits[2 * context.parameters.tones + number]
    tapered = larger(load(band.across), load(band.flanks_across))
    leaks = below(HANN_CORRELATION * tapered, _measure_whole(context, number, PLAIN, splat(1.0)))
    store(leaks * load(band.is_due) * below(1.0, load(work.survey.live)), work.lanes[0].leaks)
    for lane in range(LANES):
        if work.lanes[0].leaks[lane]:
            _measure_whole(context, number, TAPERED, load(work.lanes[0].leaks))
            break
    radians = 2 * math.pi / cells.length
    store(load(band.centroid) * radians, fit.frequency)
    store(load(band.centroid_variance) * radians**2, fit.frequency_variance)
    store(load(band.spread) * radians, fit.spread)
    store(load(band.coherence), fit.coherence)


@kernel
def _measure_whole(context: Context, number: int, taper: int, where: Lanes) -> Lanes:
    """Fill the band's fit in these lanes, and return the mean power across its direction."""
    parameters, work = context.parameters, context.work
    band, fit, survey = work.bands.found[number], work.fits[2 * parameters.tones + number], work.survey
    spectra, inside, direction, weights = (
        work.spectra.channels[taper],
        work.bands.insides[number],
        work.direction,
        survey.weights,
    )
    for row in range(2 * len(direction)):
        store(read(work.bands.directions, number, row // 2, row % 2), direction, row // 2, row % 2)
    sums.steer(spectra, inside, direction, survey.beam, survey.room)
    sums.split(spectra, direction, load(survey.live), inside, survey.beam, survey.along, survey.across)
    # A body that is no point has more than noise across its direction, and then that is what its error bars rest on.
    is_mixed, noise, cost = like(load(band.is_mixed), inside), load(band.noise), HANN_CORRELATION if taper else 1.0
    for at in range(len(inside)):
        own, beside = read(inside, at), read(work.bands.flanks, number, at)
        store(if_below(0.0, is_mixed, own * read(survey.along, at), own + beside), weights, at)
    values = sums.extent(weights)[0] * (1 / cost)
    total = sums.mean(survey.along, inside) * load(band.count)
    energy = larger(total - noise * load(band.count), noise)
    cos, sin, of_phase = _phase_at_centre(context, number, taper, noise)
    scale = sqrt(energy * (4 / (parameters.shape.parts * parameters.cells.length)))
    for k in range(len(direction)):
        re, im = load(direction, k, 0), load(direction, k, 1)
        explained = larger(2.0 * energy * (re * re + im * im), sums.TINY)
        store_where(where, scale * (re * cos - im * sin), fit.phasor, 2 * k)
        store_where(where, scale * (re * sin + im * cos), fit.phasor, 2 * k + 1)
        store_where(where, explained, fit.explained, k)
        store_where(where, 1.0 / explained, fit.phase_gain, k)
        store_where(where, splat(1.0), fit.inflation, k)
    store_where(where, of_phase, fit.shared_variance)
    factor = cost * total / energy * values / larger(values - 1.0, 0.5) * _student(values - 1.0)
    _set_error_bars(context, fit, where, spectra, direction, weights, noise, factor)
    return sums.mean(survey.across, inside)


@kernel
def _phase_at_centre(context: Context, number: int, taper: int, noise: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The cosine, sine and variance of the phase that the beam's cells inside the band give the window's centre."""
    work, cells = context.work, context.parameters.cells
    band, inside, turns = work.bands.found[number], work.bands.insides[number], work.transform.to_centre
    centroid = like(load(band.centroid), inside)
    re = im = like(0.0, inside)
    for at in work.survey.room[: sums.in_use(inside, work.survey.room)]:
        # The centre of an even window lies between two samples, where a cell and its alias differ in sign.
        is_alias = below(cells.period / 2, sums.absolute(cells.frequency[at] - centroid))
        weight = read(inside, at) * (1.0 - is_alias * (2 - context.parameters.shape.window % 2 * 2))
        b_re, b_im = read_pair(work.survey.beam, at)
        re, im = (
            re + weight * (b_re * turns[at, 0] - b_im * turns[at, 1]),
            im + weight * (b_re * turns[at, 1] + b_im * turns[at, 0]),
        )
    power = splat(1.0) * re * re + splat(1.0) * im * im + sums.TINY
    variance = noise * load(band.count) * (0.5 * _HANN_CENTRE_GAIN if taper else 0.5) / power
    return if_below(2 * sums.TINY, power, re / sqrt(power), 1.0), im / sqrt(power), variance
