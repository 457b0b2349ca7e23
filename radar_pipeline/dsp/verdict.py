"""Decides whether a fit is a tone, teaches the gate what was noise, and publishes."""

import math

from radar_pipeline.dsp import background, fitting, gate, phase, spectrum, table, tiles
from radar_pipeline.dsp.compiler import inline_kernel, kernel
from radar_pipeline.dsp.lanes import Record, store
from radar_pipeline.dsp.state import PLAIN, TAPERED, Job
from radar_pipeline.dsp.thresholds import FLOOR_MEMORY
from radar_pipeline.sampletypes import Array

_DOUBT_WINDOWS = 8  # for which a bin is not tracked after its residual was found not to be white
_CLOSELY = 0.03  # how well a fit must settle when other echoes in the residual inflate its deviation

# Tone energy over noise power: what noise alone passes once in a thousand windows, and what is beyond doubt.
_NOISE_ALONE = 7.0
_CLEARLY_THERE = 200.0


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
            and _stands_out(job, fit, lane, live)
        )
        if not work.pending[lane]:
            _conclude(job, fit, lane, True, False, fit.noise, slots)


@kernel
def on_acquired(job: Job, count: int, slots: int) -> None:
    """Judge new fits by what they leave over. A lane is left pending if it holds more than noise, but gave no tone."""
    bins, work, shape, thresholds = job.bins, job.work, job.rules.shape, job.rules.thresholds[0]
    tile, fit = work.tiles[0], work.fits[PLAIN]
    can_tell, all_white = shape.window >= background.SHORTEST_WINDOW, True
    if can_tell:
        phase.subtract(fit, work.values, shape, work.carrier, work.residual)
        tiles.rescale(work.residual, shape, fit.noise)
        background.survey(work.residual, shape, work.spectrum, work.background)
    for lane in range(count):
        variance, lock = bins.levels.variance[tile.bin[lane]], bins.locks[tile.bin[lane]]
        live = gate.count_live(variance)
        work.pending[lane] = can_tell and not background.is_white(work.background, shape, lane, live, thresholds)
        if work.pending[lane]:
            all_white = False
            continue
        # A tone that jumps about, as it may between frames, is not worth tracking.
        jumped = abs(fit.frequency[lane] - lock.frequency) > 2 * math.pi / shape.window
        lock.doubt = max(lock.doubt - 1, int(jumped))
        found = _stands_out(job, fit, lane, live)
        if not found:  # what the fit took was noise too
            for k in range(shape.channels):
                fit.noise[k, lane] = variance[k] * tile.scale[k, lane] ** 2 / shape.parts
        _conclude(job, fit, lane, found, not fitting.is_settled(fit, lane, fitting.SETTLED), fit.noise, slots)
    if not all_white:
        _on_coloured(job, count, slots)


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
        poor |= not fitting.is_settled(fit, lane, fitting.SETTLED)
        background.restate(fit, beside, work.tone, work.floor, lane, live, job.rules.reference, use_taper)
        job.bins.locks[tile.bin[lane]].doubt = _DOUBT_WINDOWS
        work.pending[lane] = not _conclude(job, fit, lane, found, poor, work.floor, slots)


@inline_kernel
def _stands_out(job: Job, fit: Record, lane: int, live: int) -> bool:
    """The likelihood ratio test of a tone against white noise of unknown level in each channel."""
    shape = job.rules.shape
    freedom = shape.parts * (shape.window - 1) - 2
    needed, total = 2 * job.rules.thresholds[0].tone[live] / freedom, 0.0
    for k in range(shape.channels):
        total += math.log1p(fit.explained[k, lane] / (fit.noise[k, lane] * freedom))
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
    if not (found and lowest < abs(w) < highest and rules.low <= w <= rules.high):
        bins.locks[bin_].frequency = math.nan
        return False
    bins.locks[bin_].frequency = w
    for k in range(shape.channels):
        unit = 1 / tile.scale[k, lane] if tile.scale[k, lane] > 0 else 0.0
        for row in range(k * shape.parts, (k + 1) * shape.parts):
            dc[bin_, row] = tile.level[row, lane] + fit.dc[row, lane] * unit

    # An automatic gate closes again when the echo adds less than half of what it takes to open it.
    margin = thresholds.opens[gate.count_live(noise), FLOOR_MEMORY] - 1
    if math.isnan(bins.gate.threshold) and table.mean_snr(fit, tile, shape, lane, floor) < margin / 2:
        return True
    if bins.gate.age[bin_] == gate.GIVEN:
        ratio, live = gate.over_floor(bins.gate, bin_, noise)
        if not gate.agrees(bins.gate, bin_, ratio, live, thresholds):
            poor = True  # the stated noise is too low to be believed, so the residual's stands
        elif bins.locks[bin_].doubt < _DOUBT_WINDOWS:
            _use_given_noise(fit, tile, shape, lane, bins.gate.floor[bin_])
    _mark_deaf_channels(job, fit, lane, floor)
    flags = poor * table.POOR_FIT | tiles.is_clipped(job.source, tile, lane) * table.CLIPPED
    table.publish(job.out, slots + bin_, flags, fit, tile, shape, lane, rules.reference)
    return True


@inline_kernel
def _mark_deaf_channels(job: Job, fit: Record, lane: int, floor: Array) -> None:
    """A channel that holds nothing but noise while another has a strong echo is dead, as with a loose cable."""
    noise, best = job.work.noise, 0.0
    variance = job.bins.levels.variance[job.work.tiles[0].bin[lane]]
    for k in range(len(noise)):
        best = max(best, fit.explained[k, lane] / floor[k, lane])
    for k in range(len(noise) if best > 2 * _CLEARLY_THERE else 0):
        if fit.explained[k, lane] < 2 * _NOISE_ALONE * floor[k, lane] and variance[k] < 2 * noise[k]:
            fit.phase_gain[k, lane] = math.nan


@kernel
def _use_given_noise(fit: Record, tile: Record, shape: tiles.Shape, lane: int, given: Array) -> None:
    before = after = 0.0
    for k in range(shape.channels):
        if tile.scale[k, lane] > 0:
            before += fit.explained[k, lane] / fit.noise[k, lane]
            fit.noise[k, lane] = given[k] * tile.scale[k, lane] ** 2 / shape.parts
            after += fit.explained[k, lane] / fit.noise[k, lane]
    fit.frequency_variance[lane] *= before / after
