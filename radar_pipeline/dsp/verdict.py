"""Decides whether a fit is a tone, teaches the gate what was noise, and publishes."""

import math

from radar_pipeline.dsp import background, clutter, colour, fitting, gate, phase, spectrum, table, tiles
from radar_pipeline.dsp.compiler import inline_kernel, kernel
from radar_pipeline.dsp.lanes import Record, store
from radar_pipeline.dsp.state import PLAIN, TAPERED, Job
from radar_pipeline.dsp.thresholds import FLOOR_MEMORY
from radar_pipeline.sampletypes import Array

_DOUBT_WINDOWS = 8  # for which a bin is not tracked after its residual was found not to be white
_CLOSELY = 0.03  # how well a fit must settle when other echoes in the residual inflate its deviation
_CLEAR_OF_DRIFT = 3.0  # deviations above the lowest frequency, at which a ramp in the DC level would be fitted

# A step in the DC level fits as about one cycle. Below this SNR what is left of it does not show in the residual.
_STEP_CYCLES = 1.2
_STEP_SNR = 30.0


@kernel
def on_tracked(job: Job, count: int, slots: int) -> None:
    """Accept fits that leave only the known noise. The others are left pending."""
    bins, work, thresholds = job.bins, job.work, job.rules.thresholds[0]
    tile, fit, noise = work.tiles[0], work.fits[PLAIN], work.noise
    for lane in range(count):
        bin_ = tile.bin[lane]
        _unscale(job, fit.noise, lane)
        ratio, live = gate.over_floor(bins.gate, bin_, noise)
        work.pending[lane] = not (
            live == gate.count_live(bins.levels.variance[bin_])
            and gate.agrees(bins.gate, bin_, ratio, live, thresholds)
            and fitting.is_settled(fit, lane, fitting.SETTLED)
            and stands_out(job, fit, lane, live, 1.0)
        )
        if not work.pending[lane]:
            _conclude(job, fit, lane, True, False, fit.noise, slots)
    publish(job, fit)


@kernel
def on_acquired(job: Job, count: int, slots: int) -> None:
    """Judge new fits by what they leave over. A lane is left pending if it holds more than noise, but gave no tone."""
    work, shape, thresholds = job.work, job.rules.shape, job.rules.thresholds[0]
    tile, plain, tapered, any_pending = work.tiles[0], work.fits[PLAIN], work.fits[TAPERED], False
    phase.subtract(plain, work.values, shape, work.carrier, work.residual)
    survey_residual(job, plain.noise)
    for lane in range(count):
        live = gate.count_live(job.bins.levels.variance[tile.bin[lane]])
        white = background.is_white(work.background, shape, lane, live, thresholds)
        work.pending[lane] = not white and shape.window >= background.SHORTEST_WINDOW
        any_pending |= work.pending[lane]
        if not work.pending[lane]:
            _on_broad_noise(job, lane, live, white, slots)
    publish(job, plain)
    if not any_pending:
        return
    fitting.settle(job, plain, work.flat, _CLOSELY, False)
    fitting.settle(job, tapered, work.spectrum.hann, _CLOSELY, False)
    phase.subtract(tapered, work.values, shape, work.carrier, work.residual)
    measure_floor(job)
    background.look_beside(work.residual, shape, work.carrier, work.background)
    for lane in range(count):
        if work.pending[lane]:
            found, poor, use_taper = go_by_local_noise(job, plain, tapered, lane)
            work.pending[lane] = not _conclude(
                job, tapered if use_taper else plain, lane, found, poor, work.floor, slots
            )
    publish(job, plain)
    publish(job, tapered)


@kernel
def publish(job: Job, fit: Record) -> None:
    """Must follow the `offer`s of a fit before it is fitted again."""
    table.publish(job.out, fit, job.work.tiles[0], job.rules.reference, job.work.results)


@kernel
def survey_residual(job: Job, noise: Array) -> None:
    """Look at `work.residual`, whose rows have the variance `noise`."""
    work, shape = job.work, job.rules.shape
    if job.rules.clutter_memory:
        clutter.measure(work.residual, shape, job.rules.clutter_memory, work.clutter)
    tiles.rescale(work.residual, shape, noise)
    background.survey(work.residual, shape, work.spectrum, work.background)
    colour.correlate(work.residual, shape, work.lags)


@kernel
def measure_floor(job: Job) -> None:
    """Find the white floor under `work.residual`, and scale the residual to it."""
    work, shape = job.work, job.rules.shape
    for k in range(shape.channels):
        store(spectrum.median_level(work.residual, shape, k, work.spectrum), work.floor, k)
    tiles.rescale(work.residual, shape, work.floor)


@kernel
def _on_broad_noise(job: Job, lane: int, live: int, white: bool, slots: int) -> None:
    """`white` is false only in a window too short for its own spectrum to give the noise beside the tone."""
    work, shape, thresholds = job.work, job.rules.shape, job.rules.thresholds[0]
    tile, fit = work.tiles[0], work.fits[PLAIN]
    bin_, w = tile.bin[lane], fit.frequency[lane]
    lock, history = job.bins.locks[bin_], job.bins.colours[bin_]
    density = colour.density(history, shape, w, w)
    is_tone, taken = stands_out(job, fit, lane, live, max(density, 1.0)), 0.0
    for k in range(shape.channels):
        work.floor[k, lane] = fit.noise[k, lane]
        taken += fit.explained[k, lane] / fit.noise[k, lane]
        if not is_tone:  # what the fit took was noise too
            work.floor[k, lane] = job.bins.levels.variance[bin_, k] * tile.scale[k, lane] ** 2 / shape.parts
    if not is_tone or not background.has_line(work.background, lane, live, thresholds):
        colour.learn(history, work.lags, shape, lane, live, w, 2 * live * density if is_tone else taken)
    # A tone that jumps about, as it may between frames, is not worth tracking.
    lock.doubt = max(lock.doubt - 1, int(abs(w - lock.frequency) > 2 * math.pi / shape.window))
    found, poor = allow_for_colour(job, fit, lane, live, white)
    _conclude(
        job, fit, lane, found and is_tone, poor or not fitting.is_settled(fit, lane, fitting.SETTLED), work.floor, slots
    )


@kernel
def allow_for_colour(job: Job, fit: Record, lane: int, live: int, white: bool) -> tuple[bool, bool]:
    """Go by the residual's power and the colour that the bin has shown so far. Returns (a tone, a poor fit)."""
    shape, bin_, w = job.rules.shape, job.work.tiles[0].bin[lane], fit.frequency[lane]
    shared = live if background.is_correlated(job.work.background, lane, live, job.rules.thresholds[0]) else 1
    density = colour.density(job.bins.colours[bin_], shape, w, w)
    found = stands_out(job, fit, lane, live, max(density, 1.0) * shared)
    for k in range(shape.channels):
        fit.noise[k, lane] *= density
    fit.frequency_variance[lane] *= density * shared
    if density != 1 or not white:
        job.bins.locks[bin_].doubt = _DOUBT_WINDOWS
    return found, not white or (density != 1 and shape.window < colour.SHORTEST_WINDOW)


@kernel
def go_by_local_noise(job: Job, plain: Record, tapered: Record, lane: int) -> tuple[bool, bool, bool]:
    """Choose between two fits of a tone, and restate its error bars. Returns (a tone, a poor fit, the tapered one)."""
    work, shape, thresholds, beside = job.work, job.rules.shape, job.rules.thresholds[0], job.work.background
    bin_ = work.tiles[0].bin[lane]
    variance = job.bins.levels.variance[bin_]
    live, energy = gate.count_live(variance), 0.0
    for k in range(shape.channels):
        unit = work.floor[k, lane] ** -0.5
        work.tone[k] = complex(tapered.phasor[2 * k, lane] * unit, tapered.phasor[2 * k + 1, lane] * unit)
        energy += tapered.explained[k, lane] * unit * unit / 2
    cycles = tapered.frequency[lane] * shape.window / (2 * math.pi) if job.rules.removes_dc else math.inf
    found, coherent, leaks, on_hump = background.judge(beside, work.tone, energy, cycles, lane, live, thresholds)
    found &= coherent or gate.has_arrived(job.bins.gate, bin_, variance)
    use_taper = leaks or abs(plain.frequency[lane] - tapered.frequency[lane]) > math.pi / shape.window
    fit = tapered if use_taper else plain
    poor = on_hump or background.has_line(beside, lane, live, thresholds)
    poor |= not fitting.is_settled(fit, lane, fitting.SETTLED) or shape.window < colour.SHORTEST_WINDOW
    background.restate(fit, beside, work.tone, work.floor, lane, live, job.rules.reference, use_taper)
    job.bins.locks[bin_].doubt = _DOUBT_WINDOWS
    return found, poor, use_taper


@inline_kernel
def stands_out(job: Job, fit: Record, lane: int, live: int, density: float) -> bool:
    """The likelihood ratio test of a tone against noise of unknown level, `density` times its mean at the tone."""
    shape = job.rules.shape
    freedom = shape.parts * (shape.window - 1) - 2
    needed, product = job.rules.thresholds[0].tone_power[live], 1.0
    for k in range(shape.channels):
        product *= 1 + fit.explained[k, lane] / (fit.noise[k, lane] * freedom * density)
        if product > needed:
            return True
    return False


@inline_kernel
def _unscale(job: Job, noise: Array, lane: int) -> None:
    """Put one lane's noise in `work.noise`, as each channel's variance in the units of the samples."""
    tile, out, parts = job.work.tiles[0], job.work.noise, job.rules.shape.parts
    for k in range(len(out)):
        unit = tile.unit[k, lane]
        out[k] = noise[k, lane] * parts * unit * unit if unit > 0 else 0.0


@kernel
def _conclude(job: Job, fit: Record, lane: int, found: bool, poor: bool, floor: Array, slots: int) -> bool:
    """For a bin of one tone: learn the floor, publish the tone and keep it for tracking. Returns whether it is one."""
    shape, tile, dc = job.rules.shape, job.work.tiles[0], job.bins.dc
    bin_ = tile.bin[lane]
    teach_gate(job, floor, lane)
    if not (found and offer(job, fit, lane, poor, floor, slots + bin_)):
        return False
    for row in range(shape.channels * shape.parts):
        dc[bin_, row] = tile.level[row, lane] + fit.dc[row, lane] * tile.unit[row >> (shape.parts - 1), lane]
    return True


@inline_kernel
def teach_gate(job: Job, floor: Array, lane: int) -> None:
    """Learn one lane's floor, which stays in `work.noise`, and forget its last tone."""
    bins, tile, memory = job.bins, job.work.tiles[0], job.rules.clutter_memory
    bin_ = tile.bin[lane]
    if memory:
        means = bins.clutter[bin_]
        # What a spread echo leaves is no clutter, so the means are frozen while there is one.
        if math.isnan(bins.locks[bin_].frequency) or not means[0, clutter.WINDOWS]:
            clutter.learn(means, job.work.clutter, tile.scale, lane)
        for k in range(len(means)):
            if tile.scale[k, lane] > 0 and means[k, clutter.WINDOWS]:
                floor[k, lane] = clutter.noise(means[k], memory) * tile.scale[k, lane] ** 2
    _unscale(job, floor, lane)
    gate.learn(bins.gate, bin_, job.work.noise, job.rules.thresholds[0])
    bins.locks[bin_].frequency = math.nan


@kernel
def _clears_clutter(job: Job, fit: Record, lane: int) -> bool:
    tile, total = job.work.tiles[0], 0.0
    means = job.bins.clutter[tile.bin[lane]]
    for k in range(len(means)):
        if tile.scale[k, lane] > 0:
            density = clutter.density(means[k], job.rules.clutter_memory, fit.frequency[lane])
            total += fit.explained[k, lane] / (2 * density * tile.scale[k, lane] ** 2)
    return bool(total > job.rules.thresholds[0].tone[gate.count_live(job.work.noise)])


@kernel
def offer(job: Job, fit: Record, lane: int, poor: bool, floor: Array, slot: int) -> bool:
    """Returns whether it is a tone that the settings ask for, and gives it the slot if it is also strong enough."""
    rules, bins, noise = job.rules, job.bins, job.work.noise
    shape, tile, thresholds = rules.shape, job.work.tiles[0], rules.thresholds[0]
    bin_, w = tile.bin[lane], fit.frequency[lane]
    lowest, highest = fitting.edges(rules)
    clearance = _CLEAR_OF_DRIFT * math.sqrt(fit.frequency_variance[lane]) * (rules.removes_dc and not poor)
    if not (lowest + clearance < abs(w) < highest and rules.low <= w <= rules.high):
        return False
    if rules.clutter_memory and not _clears_clutter(job, fit, lane):
        return False
    bins.locks[bin_].frequency = w
    snr = table.mean_snr(fit, tile, shape, lane, floor)
    if not _is_strong_enough(job, fit, lane, snr):
        return True
    poor |= rules.removes_dc and abs(w) * shape.window < 2 * math.pi * _STEP_CYCLES and snr < _STEP_SNR
    if bins.gate.age[bin_] == gate.GIVEN:
        ratio, live = gate.over_floor(bins.gate, bin_, noise)
        if not gate.agrees(bins.gate, bin_, ratio, live, thresholds):
            poor = True  # the stated noise is too low to be believed, so the residual's stands
        elif bins.locks[bin_].doubt < _DOUBT_WINDOWS:
            _use_given_noise(fit, tile, shape, lane, bins.gate.floor[bin_])
    table.mark_deaf_channels(fit, lane, floor, bins.levels.variance[bin_], noise, bins.unheard[bin_])
    flags = poor * table.POOR_FIT | tiles.is_clipped(job.source, tile, lane) * table.CLIPPED
    table.claim(job.out, slot, flags, fit, lane)
    return True


@inline_kernel
def _is_strong_enough(job: Job, fit: Record, lane: int, snr: float) -> bool:
    """An automatic variance gate closes again when the echo adds less than half of what it takes to open it.

    A fixed threshold is not passed on the strength of clutter outside the frequency range.
    """
    rules, tile, noise, threshold = job.rules, job.work.tiles[0], job.work.noise, job.bins.gate.threshold
    live = gate.count_live(noise)
    if math.isnan(threshold):
        return bool(rules.is_spectral or snr >= (rules.thresholds[0].opens[live, FLOOR_MEMORY] - 1) / 2)
    total = 0.0
    for k in range(len(noise) if rules.has_band else 0):
        if noise[k] > 0:
            power = (fit.phasor[2 * k, lane] ** 2 + fit.phasor[2 * k + 1, lane] ** 2) * rules.shape.parts / 2
            total += noise[k] + power / tile.scale[k, lane] ** 2
    return not rules.has_band or total > threshold * live


@kernel
def _use_given_noise(fit: Record, tile: Record, shape: tiles.Shape, lane: int, given: Array) -> None:
    before = after = 0.0
    for k in range(shape.channels):
        if tile.scale[k, lane] > 0:
            before += fit.explained[k, lane] / fit.noise[k, lane]
            fit.noise[k, lane] = given[k] * tile.scale[k, lane] ** 2 / shape.parts
            after += fit.explained[k, lane] / fit.noise[k, lane]
    fit.frequency_variance[lane] *= before / after
