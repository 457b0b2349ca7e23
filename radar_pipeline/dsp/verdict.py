"""Decides whether a fit is a tone, teaches the gate what was noise, and publishes."""

import math

from radar_pipeline.dsp import background, colour, fitting, gate, phase, spectrum, table, tiles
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
            and _stands_out(job, fit, lane, live, 1.0)
        )
        if not work.pending[lane]:
            _conclude(job, fit, lane, True, False, fit.noise, slots)


@kernel
def on_acquired(job: Job, count: int, slots: int) -> None:
    """Judge new fits by what they leave over. A lane is left pending if it holds more than noise, but gave no tone."""
    work, shape, thresholds = job.work, job.rules.shape, job.rules.thresholds[0]
    tile, fit, any_pending = work.tiles[0], work.fits[PLAIN], False
    phase.subtract(fit, work.values, shape, work.carrier, work.residual)
    tiles.rescale(work.residual, shape, fit.noise)
    background.survey(work.residual, shape, work.spectrum, work.background)
    colour.correlate(work.residual, shape, work.lags)
    for lane in range(count):
        live = gate.count_live(job.bins.levels.variance[tile.bin[lane]])
        white = background.is_white(work.background, shape, lane, live, thresholds)
        work.pending[lane] = not white and shape.window >= background.SHORTEST_WINDOW
        any_pending |= work.pending[lane]
        if not work.pending[lane]:
            _on_broad_noise(job, lane, live, white, slots)
    if any_pending:
        _on_coloured(job, count, slots)


@kernel
def _on_broad_noise(job: Job, lane: int, live: int, white: bool, slots: int) -> None:
    """Go by the residual's power, and by the colour that the bin has shown so far.

    `white` is false only in a window too short for its own spectrum to give the noise beside the tone.
    """
    work, shape, thresholds = job.work, job.rules.shape, job.rules.thresholds[0]
    tile, fit = work.tiles[0], work.fits[PLAIN]
    bin_, w = tile.bin[lane], fit.frequency[lane]
    lock, history = job.bins.locks[bin_], job.bins.colours[bin_]
    shared = live if background.is_correlated(work.background, lane, live, thresholds) else 1
    density = colour.density(history, shape, w, w)
    found, taken = _stands_out(job, fit, lane, live, max(density, 1.0) * shared), 0.0
    for k in range(shape.channels):
        work.floor[k, lane] = fit.noise[k, lane]
        taken += fit.explained[k, lane] / fit.noise[k, lane]
        if not found:  # what the fit took was noise too
            work.floor[k, lane] = job.bins.levels.variance[bin_, k] * tile.scale[k, lane] ** 2 / shape.parts
    if not found or not background.has_line(work.background, lane, live, thresholds):
        colour.learn(history, work.lags, shape, lane, live, w, 2 * live * density if found else taken)
        density = colour.density(history, shape, w, w)
        found = found and _stands_out(job, fit, lane, live, density)
    poor = not (white and fitting.is_settled(fit, lane, fitting.SETTLED))
    poor |= density != 1 and shape.window < colour.SHORTEST_WINDOW
    for k in range(shape.channels):
        fit.noise[k, lane] *= density
    fit.frequency_variance[lane] *= density * shared
    # A tone that jumps about, as it may between frames, is not worth tracking.
    jumped = abs(w - lock.frequency) > 2 * math.pi / shape.window
    lock.doubt = _DOUBT_WINDOWS if density != 1 or not white else max(lock.doubt - 1, int(jumped))
    _conclude(job, fit, lane, found, poor, work.floor, slots)


@kernel
def _on_coloured(job: Job, count: int, slots: int) -> None:
    """Fit again with a taper, which keeps distant echoes out, and go by the noise beside the tone."""
    work, shape, thresholds = job.work, job.rules.shape, job.rules.thresholds[0]
    tile, plain, tapered, beside = work.tiles[0], work.fits[PLAIN], work.fits[TAPERED], work.background
    fitting.settle(job, plain, work.flat, _CLOSELY)
    fitting.settle(job, tapered, work.spectrum.hann, _CLOSELY)
    phase.subtract(tapered, work.values, shape, work.carrier, work.residual)
    for k in range(shape.channels):
        store(spectrum.median_level(work.residual, shape, k, work.spectrum), work.floor, k)
    tiles.rescale(work.residual, shape, work.floor)
    background.look_beside(work.residual, shape, work.carrier, beside)
    for lane in range(count):
        if not work.pending[lane]:
            continue
        variance = job.bins.levels.variance[tile.bin[lane]]
        live, energy = gate.count_live(variance), 0.0
        for k in range(shape.channels):
            unit = work.floor[k, lane] ** -0.5
            work.tone[k] = complex(tapered.phasor[2 * k, lane] * unit, tapered.phasor[2 * k + 1, lane] * unit)
            energy += tapered.explained[k, lane] * unit * unit / 2
        cycles = tapered.frequency[lane] * shape.window / (2 * math.pi)
        found, coherent, leaks, on_hump = background.judge(beside, work.tone, energy, cycles, lane, live, thresholds)
        found &= coherent or gate.has_arrived(job.bins.gate, tile.bin[lane], variance)
        use_taper = leaks or abs(plain.frequency[lane] - tapered.frequency[lane]) > math.pi / shape.window
        fit = tapered if use_taper else plain
        poor = on_hump or background.has_line(beside, lane, live, thresholds)
        poor |= not fitting.is_settled(fit, lane, fitting.SETTLED) or shape.window < colour.SHORTEST_WINDOW
        background.restate(fit, beside, work.tone, work.floor, lane, live, job.rules.reference, use_taper)
        job.bins.locks[tile.bin[lane]].doubt = _DOUBT_WINDOWS
        work.pending[lane] = not _conclude(job, fit, lane, found, poor, work.floor, slots)


@inline_kernel
def _stands_out(job: Job, fit: Record, lane: int, live: int, density: float) -> bool:
    """The likelihood ratio test of a tone against noise of unknown level, `density` times its mean at the tone."""
    shape = job.rules.shape
    freedom = shape.parts * (shape.window - 1) - 2
    needed, total = 2 * job.rules.thresholds[0].tone[live] / freedom, 0.0
    for k in range(shape.channels):
        total += math.log1p(fit.explained[k, lane] / (fit.noise[k, lane] * freedom * density))
        if total > needed:
            return True
    return False


@inline_kernel
def _unscale(job: Job, noise: Array, lane: int) -> None:
    """Put one lane's noise in `work.noise`, as each channel's variance in the units of the samples."""
    tile, out, parts = job.work.tiles[0], job.work.noise, job.rules.shape.parts
    for k in range(len(out)):
        scale = tile.scale[k, lane]
        out[k] = noise[k, lane] * parts / (scale * scale) if scale > 0 else 0.0


@kernel
def _conclude(job: Job, fit: Record, lane: int, found: bool, poor: bool, floor: Array, slots: int) -> bool:
    """Learn the floor, remember and publish the tone if there is one, and return whether there is."""
    rules, bins, noise = job.rules, job.bins, job.work.noise
    shape, tile, thresholds, dc = rules.shape, job.work.tiles[0], rules.thresholds[0], bins.dc
    bin_, w = tile.bin[lane], fit.frequency[lane]
    _unscale(job, floor, lane)
    gate.learn(bins.gate, bin_, noise, thresholds)
    lowest, highest = fitting.edges(shape)
    clearance = _CLEAR_OF_DRIFT * math.sqrt(fit.frequency_variance[lane]) * (not poor)
    if not (found and lowest + clearance < abs(w) < highest and rules.low <= w <= rules.high):
        bins.locks[bin_].frequency = math.nan
        return False
    bins.locks[bin_].frequency = w
    for k in range(shape.channels):
        unit = 1 / tile.scale[k, lane] if tile.scale[k, lane] > 0 else 0.0
        for row in range(k * shape.parts, (k + 1) * shape.parts):
            dc[bin_, row] = tile.level[row, lane] + fit.dc[row, lane] * unit

    # An automatic gate closes again when the echo adds less than half of what it takes to open it.
    margin = thresholds.opens[gate.count_live(noise), FLOOR_MEMORY] - 1
    snr = table.mean_snr(fit, tile, shape, lane, floor)
    if math.isnan(bins.gate.threshold) and snr < margin / 2:
        return True
    poor |= abs(w) * shape.window < 2 * math.pi * _STEP_CYCLES and snr < _STEP_SNR
    if bins.gate.age[bin_] == gate.GIVEN:
        ratio, live = gate.over_floor(bins.gate, bin_, noise)
        if not gate.agrees(bins.gate, bin_, ratio, live, thresholds):
            poor = True  # the stated noise is too low to be believed, so the residual's stands
        elif bins.locks[bin_].doubt < _DOUBT_WINDOWS:
            _use_given_noise(fit, tile, shape, lane, bins.gate.floor[bin_])
    table.mark_deaf_channels(fit, lane, floor, bins.levels.variance[bin_], noise, bins.unheard[bin_])
    flags = poor * table.POOR_FIT | tiles.is_clipped(job.source, tile, lane) * table.CLIPPED
    table.publish(job.out, slots + bin_, flags, fit, tile, shape, lane, rules.reference)
    return True


@kernel
def _use_given_noise(fit: Record, tile: Record, shape: tiles.Shape, lane: int, given: Array) -> None:
    before = after = 0.0
    for k in range(shape.channels):
        if tile.scale[k, lane] > 0:
            before += fit.explained[k, lane] / fit.noise[k, lane]
            fit.noise[k, lane] = given[k] * tile.scale[k, lane] ** 2 / shape.parts
            after += fit.explained[k, lane] / fit.noise[k, lane]
    fit.frequency_variance[lane] *= before / after
