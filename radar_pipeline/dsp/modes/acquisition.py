"""The order of work for a tile of bins that are not locked. docs/method.md gives the reasoning.

1. Take each channel's spectrum, and scale it to its noise floor.
2. Search it for the bands that are echoes.
3. Fit tones, everywhere but in the echoes that are too wide for them. If they leave white noise, they are the echoes.
4. Otherwise each echo is reported as its tones if they explain it, and is measured whole if they do not.
5. What is left may be an echo that fills the spectrum.
"""

import math

from radar_pipeline.dsp import result_table
from radar_pipeline.dsp.detection import bands, clutter, constants, gate, noise
from radar_pipeline.dsp.detection.thresholds import KNOWN, surprise
from radar_pipeline.dsp.filters import cells as sums
from radar_pipeline.dsp.filters import joint, spectrum
from radar_pipeline.dsp.filters.spectrum import PLAIN, TAPERED
from radar_pipeline.dsp.modes import broadband, choice, history, measuring, search, tones
from radar_pipeline.dsp.modes.state import Context
from radar_pipeline.dsp.simd import tiles
from radar_pipeline.dsp.simd.compiler import kernel
from radar_pipeline.dsp.simd.lanes import LANES, any_lane, below, larger, like, load, read, splat, sqrt, store

_CLOSELY = 0.05  # deviations: how well a fit must settle when other echoes in the residual inflate them


@kernel
def examine(context: Context) -> None:
    """Leave the fits and the verdicts of the tile in hand in `work`, for `outcome.conclude`. No bin is changed."""
    parameters, work = context.parameters, context.work
    lanes, count = work.lanes[0], work.tiles[0].count
    _take_spectra(context)
    _start_lanes(context, count)
    band_count = search.find_echoes(context)
    _plan_tones(context, count, band_count)
    tone_count = tones.fit_tones(context, band_count)
    tones.export_tones(context, tone_count, PLAIN)
    if _sort_by_residual(context, count, tone_count, band_count) and tone_count:
        for lane in range(LANES):
            lanes.is_moving[lane] = lanes.is_coloured[lane] and work.joint.used[1, lane]
        joint.start(work.joint, work.values, parameters.shape, TAPERED)
        tones.settle(context, tone_count, TAPERED, _CLOSELY)
        tones.export_tones(context, tone_count, TAPERED)
        tones.leave_residual(context, tone_count)
        for tone in range(tone_count):
            measuring.measure_tone(context, tone)
        choice.choose(context, tone_count, band_count)
    _note_echoes(context, tone_count, band_count)
    broadband.look(context, band_count)
    _accept_tones(context, tone_count)
    _accept_bands(context, band_count)


@kernel
def _take_spectra(context: Context) -> None:
    """Also take the DC level off the tile and scale it to the floor, as the EKF needs."""
    parameters, work = context.parameters, context.work
    shape, tile, lanes, values = parameters.shape, work.tiles[0], work.lanes[0], work.values
    live = variance = floor = still_power = splat(0.0)
    for k in range(shape.channels):
        live += below(0.0, load(tile.scale, k))
    store(live, work.survey.live)
    store(1.0 / live, work.transform.per_channel)
    spectrum.transform(values, shape, work.transform, 0.0, parameters.removes_dc, work.spectra)
    noise.measure_floor(work.spectra, parameters.cells, work.transform, work.spectral_floor, True)
    for k in range(shape.channels):
        unit, gain = load(tile.unit, k), 1.0 / sqrt(load(work.spectral_floor.levels, k))
        tiles.set_unit(tile, k, unit / gain)
        variance, floor = variance + unit * unit, floor + unit * unit / (gain * gain)
        store(splat(1.0), work.floor, k)
        for part in range(shape.parts):
            row, dc = k * shape.parts + part, read(work.transform.dc, k, part)
            store(load(tile.level, row) + dc * unit, tile.level, row)
            still_power += load(tile.level, row) * load(tile.level, row) * below(0.0, unit)
            for n in range(shape.window):
                store((read(values, row, n) - dc) * like(gain, values), values, row, n)
    store(variance * shape.parts, lanes.variance)
    store(floor * shape.parts, lanes.floor)
    store(still_power, lanes.still_power)
    for lane in range(LANES if context.source.still_power.size else 0):
        at = tile.start[lane] // shape.window * shape.bins + context.bins.levels.first_bin + tile.bin[lane]
        lanes.still_power[lane] = context.source.still_power[at]


@kernel
def _start_lanes(context: Context, count: int) -> None:
    parameters, work, cells = context.parameters, context.work, context.parameters.cells
    lanes, highest, left_out = work.lanes[0], splat(0.0), splat(0.0)
    for at in range(len(cells.usable) if parameters.has_band else 0):
        power = read(work.spectra.power, at) * cells.usable[at]
        highest, left_out = larger(power * cells.allowed[at], highest), larger(power, left_out)
    store(left_out * below(highest, left_out), lanes.height)
    for lane in range(LANES):
        lanes.live[lane], lanes.wanted[lane] = int(work.survey.live[lane]), parameters.tones * (lane < count)
        is_left_out = surprise(lanes.height[lane], lanes.live[lane], KNOWN) > 2 * parameters.surprise_needed
        lanes.reason[lane], lanes.given_noise[lane] = gate.OUT_OF_RANGE if is_left_out else gate.ONLY_NOISE, math.nan
        lanes.in_range[lane], lanes.in_time[lane] = (
            history.stands_out(context, lane) if lane < count else (False, False)
        )
    for fit in work.fits:
        store(splat(0.0), fit.energy)


@kernel
def _plan_tones(context: Context, count: int, band_count: int) -> None:
    """Give each narrow echo a seed, and keep tones out of the wide ones. A sweep can be of any width."""
    parameters, work, lanes = context.parameters, context.work, context.work.lanes[0]
    sums.fill(work.tone_cells, parameters.cells.allowed)
    for lane in range(LANES):
        lanes.wanted[lane], seeds = parameters.tones * (lane < count), 0
        for band in work.bands.found[:band_count]:
            is_wide = band.is_echo[lane] and not parameters.most_drift and bands.is_wide(band, lane, parameters.tones)
            band.seed_number[lane] = seeds if band.is_echo[lane] and not is_wide else -1
            lanes.wanted[lane], seeds = lanes.wanted[lane] - is_wide, seeds + (band.seed_number[lane] >= 0)
    for number, band in enumerate(work.bands.found[:band_count]):
        sums.remove(
            work.tone_cells, work.bands.insides[number], load(band.is_echo) * below(load(band.seed_number), 0.0)
        )


@kernel
def _sort_by_residual(context: Context, count: int, tone_count: int, band_count: int) -> bool:
    """Accept the tones of the lanes in which they leave white noise. Returns whether there are other lanes."""
    parameters, work, cells, shape = (
        context.parameters,
        context.work,
        context.parameters.cells,
        context.parameters.shape,
    )
    lanes, whiteness, kept, any_coloured = work.lanes[0], work.whiteness[0], work.kept_cells, False
    sums.fill(kept, cells.usable)
    for tone in range(tone_count):
        centre = load(work.fits[tone].frequency) * (cells.length / (2 * math.pi))
        sums.mark(cells, centre, splat(-1.0), splat(1.0), cells.usable, work.near_cells)
        sums.remove(kept, work.near_cells, load(work.joint.used, 1 + tone))
    noise.survey_whiteness(
        work.residual_spectra if tone_count else work.spectra, work.transform, kept, work.near_cells, whiteness
    )
    if parameters.clutter_memory:
        clutter.measure(work.residual if tone_count else work.values, shape, parameters.clutter_memory, work.clutter)
    store(splat(0.0), lanes.is_coloured)
    for lane in range(count):
        live, first = lanes.live[lane], work.fits[0]
        has_tone = tone_count > 0 and work.joint.used[1, lane] > 0
        # A fit states no less noise than its rounding, and what is far below that is not there.
        lanes.is_exact[lane] = (
            has_tone
            and whiteness.level[lane] < 0.1 * first.noise[parameters.reference, lane]
            and whiteness.cells[lane] > 4
        )
        lanes.has_line[lane] = not lanes.is_exact[lane] and noise.has_line(whiteness, lane, live)
        lanes.has_white_residual[lane] = history.has_white_residual(context, lane)
        lanes.is_coloured[lane] = not lanes.has_white_residual[lane]
        for band in work.bands.found[:band_count]:  # an echo that has no tone is there, however little it stands out
            seed = int(band.seed_number[lane])
            if band.is_echo[lane] and not (0 <= seed < tone_count and work.joint.used[1 + seed, lane]):
                lanes.is_coloured[lane] = True
        if lanes.is_coloured[lane]:
            any_coloured = True
            continue
        for number in range(band_count):
            work.bands.found[number].is_due[lane] = False
        for k in range(shape.channels):
            variance = 1 / work.spectral_floor.levels[k, lane]  # it was 1 until the tile was scaled to its floor
            work.floor[k, lane] = first.noise[k, lane] if has_tone else variance
        for tone in range(tone_count):
            if work.joint.used[1 + tone, lane]:
                fit = work.fits[tone]
                fit.energy[lane] = tones.energy_of(fit, lane, shape.channels)
                fit.flags[lane] = result_table.POOR_FIT * (fit.step[lane] ** 2 > fit.frequency_variance[lane])
                tones.take_last_step(fit, lane, parameters)
    return any_coloured


@kernel
def _note_echoes(context: Context, tone_count: int, band_count: int) -> None:
    """Set `has_echo`. A tone that is too slow to be reported is none."""
    parameters, work, lanes = context.parameters, context.work, context.work.lanes[0]
    for lane in range(LANES):
        has_echo, is_coloured = False, lanes.is_coloured[lane] > 0
        for band in work.bands.found[:band_count]:
            has_echo |= band.is_due[lane] > 0
        for number in range(tone_count):
            if work.joint.used[1 + number, lane] and (work.tones[number].is_accepted[lane] or not is_coloured):
                is_slow = tones.is_too_slow(work.fits[number], lane, result_table.TONE, parameters)
                has_echo |= not is_slow
                lanes.reason[lane] = gate.TOO_SLOW if is_slow else lanes.reason[lane]
        lanes.has_echo[lane] = has_echo


@kernel
def _accept_tones(context: Context, tone_count: int) -> None:
    """Those in noise that is not white, each with the taper that suits it."""
    parameters, work, lanes, shape = context.parameters, context.work, context.work.lanes[0], context.parameters.shape
    for lane in range(LANES):
        for number in range(tone_count if lanes.is_coloured[lane] else 0):
            tone = work.tones[number]
            if tone.is_accepted[lane] and work.joint.used[1 + number, lane]:
                fit = work.fits[tone.taper[lane] * parameters.tones + number]
                is_poor = tone.is_poor[lane] or lanes.has_line[lane] or shape.window < constants.SHORTEST_WINDOW
                tones.take_last_step(fit, lane, parameters)
                fit.energy[lane] = tones.energy_of(fit, lane, shape.channels)
                fit.flags[lane] = result_table.POOR_FIT * is_poor


@kernel
def _accept_bands(context: Context, band_count: int) -> None:
    """Measure those that are due, of which the last is the whole spectrum."""
    work, lanes, last = context.work, context.work.lanes[0], len(context.work.bands.found) - 1
    for number, band in enumerate(work.bands.found):
        if (number < band_count or number == last) and any_lane(load(band.is_due)):
            fit = work.fits[2 * context.parameters.tones + number]
            store(load(band.energy) * load(band.is_due), fit.energy)
            for lane in range(LANES):
                kind = lanes.kind_of_whole[lane] if number == last else result_table.SPREAD
                fit.flags[lane] = kind | result_table.POOR_FIT
                lanes.is_coloured[lane] = max(lanes.is_coloured[lane], band.is_due[lane])
            measuring.measure_band(context, number)
