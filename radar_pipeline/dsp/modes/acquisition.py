"""The order of work for a tile of bins that are not locked. docs/method.md gives the reasoning.

1. Take each channel's spectrum, and scale it to its noise floor.
2. Find the bands, and have each judged.
3. Fit tones, everywhere but in the echoes that are too wide for them. If they leave white noise, they are the echoes.
4. Otherwise judge each tone by the noise beside it. A band that its tones do not explain is measured whole.
5. What is left is a broadband source if it has a direction.
"""

import math

from radar_pipeline.dsp import result_table
from radar_pipeline.dsp.detection import bands, clutter, constants, gate, judge, noise
from radar_pipeline.dsp.detection.bands import ABSENT
from radar_pipeline.dsp.detection.thresholds import KNOWN, surprise
from radar_pipeline.dsp.filters import cells as sums
from radar_pipeline.dsp.filters import joint, spectrum
from radar_pipeline.dsp.filters.spectrum import PLAIN, TAPERED
from radar_pipeline.dsp.modes import broadband, choice, history, measuring, tones
from radar_pipeline.dsp.modes.state import Context
from radar_pipeline.dsp.simd import tiles
from radar_pipeline.dsp.simd.compiler import kernel
from radar_pipeline.dsp.simd.lanes import LANES, below, larger, like, load, read, splat, sqrt, store

_CLOSELY = 0.05  # deviations: how well a fit must settle when other echoes in the residual inflate them


@kernel
def examine(context: Context) -> None:
    """Leave the fits and the verdicts of the tile in hand in `work`, for `outcome.conclude`. No bin is changed."""
    parameters, work = context.parameters, context.work
    lanes, count, needed = work.lanes[0], work.tiles[0].count, judge.surprise_for_each_test(parameters.surprise_needed)
    for lane in range(count):
        history.save(context, lane)
    _take_spectra(context, count)
    smooth = work.spectral_floor.smooth
    band_count = bands.find(work.bands, parameters.cells, work.spectra, smooth, work.survey, lanes.wanted, needed)
    _choose_tone_cells(context, count, band_count)
    tone_count = tones.fit_tones(context, work.tone_cells)
    tones.export_tones(context, tone_count, PLAIN)
    if _sort_by_residual(context, count, tone_count, band_count):
        if tone_count:
            for lane in range(LANES):
                lanes.is_moving[lane] = lanes.is_coloured[lane] and work.joint.used[1, lane]
            joint.start(work.joint, work.values, parameters.shape, TAPERED)
            tones.settle(context, tone_count, TAPERED, _CLOSELY)
            tones.export_tones(context, tone_count, TAPERED)
            tones.leave_residual(context, tone_count)
            for tone in range(tone_count):
                measuring.judge_tone(context, tone)
            choice.choose(context, tone_count, band_count)
        broadband.look(context, band_count, needed)
        _accept_in_coloured_noise(context, tone_count, band_count)
    for lane in range(count):
        history.restore(context, lane)


@kernel
def _take_spectra(context: Context, count: int) -> None:
    """Also take the DC level off the tile and scale it to the floor, as the EKF needs."""
    parameters, work = context.parameters, context.work
    shape, tile, lanes, values = parameters.shape, work.tiles[0], work.lanes[0], work.values
    live = splat(0.0)
    for k in range(shape.channels):
        live += below(0.0, load(tile.scale, k))
    store(live, work.survey.live)
    store(1.0 / live, work.transform.per_channel)
    spectrum.transform(values, shape, work.transform, 0.0, parameters.removes_dc, work.spectra)
    noise.measure_floor(work.spectra, parameters.cells, work.transform, work.spectral_floor, True)
    for k in range(shape.channels):
        unit, gain = load(tile.unit, k), 1.0 / sqrt(load(work.spectral_floor.levels, k))
        tiles.set_unit(tile, k, unit / gain)
        store(splat(1.0), work.floor, k)
        for part in range(shape.parts):
            row, dc = k * shape.parts + part, read(work.transform.dc, k, part)
            store(load(tile.level, row) + dc * unit, tile.level, row)
            for n in range(shape.window):
                store((read(values, row, n) - dc) * like(gain, values), values, row, n)
    quiet, hump, highest, left_out = (
        like(1.0 + constants.QUIET_DEVIATIONS / sqrt(live), values),
        splat(0.0),
        splat(0.0),
        splat(0.0),
    )
    for at in range(len(parameters.cells.usable)):
        power, is_allowed = read(work.spectra.power, at) * parameters.cells.usable[at], parameters.cells.allowed[at]
        hump += larger(power - quiet, 0.0)
        highest, left_out = larger(power * is_allowed, highest), larger(power * (1 - is_allowed), left_out)
    store(hump * live, lanes.hump)
    store(left_out * below(highest, left_out), lanes.left_out)
    for lane in range(LANES):
        lanes.wanted[lane], lanes.reason[lane] = parameters.tones * (lane < count), gate.ONLY_NOISE
        if lane < count:
            work.bands.arrival[lane], channels = history.arrival(context, lane), int(work.survey.live[lane])
            if surprise(lanes.left_out[lane], channels, KNOWN) > 2 * parameters.surprise_needed:
                lanes.reason[lane] = gate.OUT_OF_RANGE
    for fit in work.fits:
        store(splat(0.0), fit.energy)


@kernel
def _choose_tone_cells(context: Context, count: int, band_count: int) -> None:
    """An echo that is wider than the tones on offer is left to be measured whole. A sweep can be of any width.

    It fills `tone_cells` and `echo_cells`.
    """
    parameters, work = context.parameters, context.work
    lanes, widest = work.lanes[0], math.inf if parameters.most_drift else constants.TONE_CELLS * parameters.tones
    sums.fill(work.tone_cells, parameters.cells.allowed)
    work.echo_cells.fill(0.0)
    for lane in range(LANES):
        lanes.wanted[lane] = parameters.tones * (lane < count)
    for number in range(band_count):
        band = work.bands.found[number]
        for lane in range(LANES):
            echoes = 2 if band.is_mixed[lane] and band.coherence[lane] < constants.TWO_ECHOES else 1
            is_wide = band.equivalent[lane] > echoes * widest and not bands.may_be_hump(band, lane)
            lanes.is_taken[lane] = band.is_due[lane] and is_wide
            lanes.wanted[lane] -= int(lanes.is_taken[lane])
        sums.remove(work.tone_cells, work.bands.insides[number], load(lanes.is_taken))
        sums.add(
            work.echo_cells,
            work.bands.insides[number],
            load(band.is_due) * below(load(band.equivalent), constants.TONE_CELLS),
        )


@kernel
def _sort_by_residual(context: Context, count: int, tone_count: int, band_count: int) -> bool:
    """Accept the tones of the lanes in which they leave white noise. Returns whether there are other lanes."""
    parameters, work, cells = context.parameters, context.work, context.parameters.cells
    shape, lanes, whiteness, kept, any_coloured = (
        parameters.shape,
        work.lanes[0],
        work.whiteness[0],
        work.kept_cells,
        False,
    )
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
        live, first = int(work.survey.live[lane]), work.fits[0]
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
        for number in range(band_count):  # an echo too wide for tones is there, however little it stands out
            band = work.bands.found[number]
            if band.is_due[lane] and not has_tone:
                lanes.is_coloured[lane] = True
        if tone_count > 1 and choice.place_tones(context, lane, tone_count, band_count, PLAIN):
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
                fit.energy[lane] = choice.energy_of(fit, lane, shape.channels)
                fit.flags[lane] = result_table.POOR_FIT * (fit.step[lane] ** 2 > fit.frequency_variance[lane])
                tones.take_last_step(fit, lane, parameters)
    return any_coloured


@kernel
def _accept_in_coloured_noise(context: Context, tone_count: int, band_count: int) -> None:
    parameters, work = context.parameters, context.work
    lanes, last, shape = work.lanes[0], len(work.bands.found) - 1, parameters.shape
    for lane in range(LANES):
        if not lanes.is_coloured[lane]:
            continue
        for number in range(tone_count):
            tone = work.tones[number]
            if tone.is_accepted[lane] and work.joint.used[1 + number, lane]:
                fit = work.fits[tone.taper[lane] * parameters.tones + number]
                is_poor = tone.is_poor[lane] or lanes.has_line[lane] or shape.window < constants.SHORTEST_WINDOW
                tones.take_last_step(fit, lane, parameters)
                fit.energy[lane], fit.flags[lane] = (
                    choice.energy_of(fit, lane, shape.channels),
                    result_table.POOR_FIT * is_poor,
                )
        if band_count and lanes.reason[lane] == gate.ONLY_NOISE and work.bands.found[0].verdict[lane] != ABSENT:
            band = work.bands.found[0]
            lanes.reason[lane] = (
                gate.TOO_SLOW if bands.is_slow(band, lane, parameters.cells) else band.verdict[lane] or gate.ONLY_NOISE
            )
    for number in range(last + 1):
        band, fit, is_due = work.bands.found[number], work.fits[2 * parameters.tones + number], False
        for lane in range(LANES):
            if band.is_due[lane] and (number < band_count or number == last):
                kind = result_table.BROADBAND if number == last else result_table.SPREAD
                is_due, fit.energy[lane], fit.flags[lane] = True, band.energy[lane], kind | result_table.POOR_FIT
        if is_due:
            measuring.measure_band(context, number)
