"""Decides whether a fit is a tone, and what its error bars rest on, from what it leaves over."""

import math

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.detection import background, clutter, colour, gate
from radar_pipeline.dsp.filters import phase, spectrum
from radar_pipeline.dsp.filters.phase import residual_freedom
from radar_pipeline.dsp.modes import fitting, outcome
from radar_pipeline.dsp.modes.state import HOLDOFF_WINDOWS, PLAIN, TAPERED, Context
from radar_pipeline.dsp.simd import tiles
from radar_pipeline.dsp.simd.compiler import inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import Record, if_below, load, store

_CLOSELY = 0.03  # how well a fit must settle when other echoes in the residual inflate its deviation
_VARIES = 1e-6  # energy of a fit, over the noise: a channel with any noise at all gives more


@kernel
def on_locked(context: Context, count: int, slots: int) -> None:
    """Accept fits that leave only the known noise, and tell the gate of them. The others are left pending."""
    bins, work, thresholds = context.bins, context.work, context.parameters.thresholds[0]
    tile, fit, noise, variance, is_measured = (
        work.tiles[0],
        work.fits[PLAIN],
        work.noise,
        bins.levels.variance,
        bins.levels.wanted,
    )
    _variance_from_fit(context)
    for lane in range(count):
        bin_ = tile.bin[lane]
        if not is_measured[bin_]:
            for k in range(len(noise)):
                variance[bin_, k] = work.floor[k, lane]
        outcome.unscale(context, fit.noise, lane)
        ratio, live = gate.over_floor(bins.gate, bin_, noise)
        work.pending[lane] = not (
            0 < live == gate.count_live(variance[bin_])
            and gate.agrees(bins.gate, bin_, ratio, live, thresholds)
            and fitting.is_settled(fit, lane, fitting.SETTLED)
            and stands_out(context, fit, lane, live, 1.0)
        )
        if work.pending[lane]:
            continue
        state = gate.decide(bins.gate, bin_, variance[bin_], True, False, thresholds, bins.tally[0])
        bins.locks[bin_].frequency = math.nan
        if state == gate.OPEN:
            gate.learn(bins.gate, bin_, noise, True)
            outcome.keep(context, fit, lane, False, fit.noise, slots)
    outcome.publish(context, fit)


@inline_kernel
def _variance_from_fit(context: Context) -> None:
    """Into `work.floor`, in the units of the samples. It is 0 for a channel that may be constant, or is not finite."""
    shape, tile, fit = context.parameters.shape, context.work.tiles[0], context.work.fits[PLAIN]
    for k in range(shape.channels):
        explained, noise, unit = load(fit.explained, k), load(fit.noise, k), load(tile.unit, k)
        variance = (explained + noise * phase.noise_freedom(shape)) * (1 / (shape.window - 1)) * unit * unit
        store(
            if_below(_VARIES * noise, explained, if_below(variance, math.inf, variance, 0.0), 0.0),
            context.work.floor,
            k,
        )


@kernel
def on_acquired(context: Context, count: int, slots: int) -> None:
    """Judge new fits by what they leave over. A lane is left pending if it holds more than noise, but gave no tone."""
    work, shape, thresholds = context.work, context.parameters.shape, context.parameters.thresholds[0]
    tile, plain, tapered, any_pending = work.tiles[0], work.fits[PLAIN], work.fits[TAPERED], False
    phase.subtract(plain, work.values, shape, work.carrier, work.residual)
    survey_residual(context, plain.noise)
    for lane in range(count):
        live = gate.count_live(context.bins.levels.variance[tile.bin[lane]])
        white = background.is_white(work.background, shape, lane, live, thresholds)
        work.pending[lane] = not white and shape.window >= background.SHORTEST_WINDOW
        any_pending |= work.pending[lane]
        if not work.pending[lane]:
            _on_broad_noise(context, lane, live, white, slots)
    outcome.publish(context, plain)
    if not any_pending:
        return
    fitting.settle(context, plain, work.flat, _CLOSELY, False)
    fitting.settle(context, tapered, work.spectrum.hann, _CLOSELY, False)
    phase.subtract(tapered, work.values, shape, work.carrier, work.residual)
    measure_floor(context)
    background.look_beside(work.residual, shape, work.carrier, work.background)
    for lane in range(count):
        if work.pending[lane]:
            found, poor, use_taper = go_by_local_noise(context, plain, tapered, lane)
            work.pending[lane] = not outcome.conclude(
                context, tapered if use_taper else plain, lane, found, poor, work.floor, slots
            )
    outcome.publish(context, plain)
    outcome.publish(context, tapered)


@kernel
def survey_residual(context: Context, noise: Array) -> None:
    """Look at `work.residual`, whose rows have the variance `noise`."""
    work, shape = context.work, context.parameters.shape
    if context.parameters.clutter_memory:
        clutter.measure(work.residual, shape, context.parameters.clutter_memory, work.clutter)
    tiles.rescale(work.residual, shape, noise)
    background.survey(work.residual, shape, work.spectrum, work.background)
    colour.correlate(work.residual, shape, work.lags)


@kernel
def measure_floor(context: Context) -> None:
    """Find the white floor under `work.residual`, and scale the residual to it."""
    work, shape = context.work, context.parameters.shape
    for k in range(shape.channels):
        store(spectrum.median_level(work.residual, shape, k, work.spectrum), work.floor, k)
    tiles.rescale(work.residual, shape, work.floor)


@kernel
def _on_broad_noise(context: Context, lane: int, live: int, white: bool, slots: int) -> None:
    """`white` is false only in a window too short for its own spectrum to give the noise beside the tone."""
    work, shape, thresholds = context.work, context.parameters.shape, context.parameters.thresholds[0]
    tile, fit = work.tiles[0], work.fits[PLAIN]
    bin_, w = tile.bin[lane], fit.frequency[lane]
    lock, history = context.bins.locks[bin_], context.bins.colours[bin_]
    density = colour.density(history, shape, w, w)
    is_tone, taken = stands_out(context, fit, lane, live, max(density, 1.0)), 0.0
    for k in range(shape.channels):
        work.floor[k, lane] = fit.noise[k, lane]
        taken += fit.explained[k, lane] / fit.noise[k, lane]
        if not is_tone:  # what the fit took was noise too
            work.floor[k, lane] = context.bins.levels.variance[bin_, k] * tile.scale[k, lane] ** 2 / shape.parts
    if not is_tone or not background.has_line(work.background, lane, live, thresholds):
        colour.learn(history, work.lags, shape, lane, live, w, 2 * live * density if is_tone else taken)
    # A tone that jumps about, as it may between frames, is not worth a lock.
    lock.holdoff = max(lock.holdoff - 1, int(abs(w - lock.frequency) > 2 * math.pi / shape.window))
    found, poor = allow_for_colour(context, fit, lane, live, white)
    outcome.conclude(
        context,
        fit,
        lane,
        found and is_tone,
        poor or not fitting.is_settled(fit, lane, fitting.SETTLED),
        work.floor,
        slots,
    )


@kernel
def allow_for_colour(context: Context, fit: Record, lane: int, live: int, white: bool) -> tuple[bool, bool]:
    """Go by the residual's power and the colour that the bin has shown so far. Returns (a tone, a poor fit)."""
    shape, bin_, w = context.parameters.shape, context.work.tiles[0].bin[lane], fit.frequency[lane]
    shared = (
        live if background.is_correlated(context.work.background, lane, live, context.parameters.thresholds[0]) else 1
    )
    density = colour.density(context.bins.colours[bin_], shape, w, w)
    found = stands_out(context, fit, lane, live, max(density, 1.0) * shared)
    for k in range(shape.channels):
        fit.noise[k, lane] *= density
    fit.frequency_variance[lane] *= density * shared
    if density != 1 or not white:
        context.bins.locks[bin_].holdoff = HOLDOFF_WINDOWS
    return found, not white or (density != 1 and shape.window < colour.SHORTEST_WINDOW)


@kernel
def go_by_local_noise(context: Context, plain: Record, tapered: Record, lane: int) -> tuple[bool, bool, bool]:
    """Choose between two fits of a tone, and restate its error bars. Returns (a tone, a poor fit, the tapered one)."""
    work, shape, thresholds, beside = (
        context.work,
        context.parameters.shape,
        context.parameters.thresholds[0],
        context.work.background,
    )
    bin_ = work.tiles[0].bin[lane]
    variance = context.bins.levels.variance[bin_]
    live, energy = gate.count_live(variance), 0.0
    for k in range(shape.channels):
        unit = work.floor[k, lane] ** -0.5
        work.tone[k] = complex(tapered.phasor[2 * k, lane] * unit, tapered.phasor[2 * k + 1, lane] * unit)
        energy += tapered.explained[k, lane] * unit * unit / 2
    cycles = tapered.frequency[lane] * shape.window / (2 * math.pi) if context.parameters.removes_dc else math.inf
    found, coherent, leaks, on_hump = background.judge(beside, work.tone, energy, cycles, lane, live, thresholds)
    found &= coherent or gate.has_arrived(context.bins.gate, bin_, variance)
    use_taper = leaks or abs(plain.frequency[lane] - tapered.frequency[lane]) > math.pi / shape.window
    fit = tapered if use_taper else plain
    poor = on_hump or background.has_line(beside, lane, live, thresholds)
    poor |= not fitting.is_settled(fit, lane, fitting.SETTLED) or shape.window < colour.SHORTEST_WINDOW
    background.restate(fit, beside, work.tone, work.floor, lane, live, context.parameters.reference, use_taper)
    context.bins.locks[bin_].holdoff = HOLDOFF_WINDOWS
    return found, poor, use_taper


@inline_kernel
def stands_out(context: Context, fit: Record, lane: int, live: int, density: float) -> bool:
    """The likelihood ratio test of a tone against noise of unknown level, `density` times its mean at the tone."""
    shape = context.parameters.shape
    freedom = residual_freedom(shape.window, shape.parts)
    needed, product = context.parameters.thresholds[0].tone_power[live], 1.0
    for k in range(shape.channels):
        product *= 1 + fit.explained[k, lane] / (fit.noise[k, lane] * freedom * density)
        if product > needed:
            return True
    return False
