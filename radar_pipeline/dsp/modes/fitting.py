"""Fits one tone to each lane of a tile: seed, frequency EKF, phase filter."""

import math

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.filters import frequency, phase, spectrum
from radar_pipeline.dsp.modes.state import PLAIN, TAPERED, Context
from radar_pipeline.dsp.parameters import Parameters
from radar_pipeline.dsp.simd import tiles
from radar_pipeline.dsp.simd.compiler import inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import LANES, Record, like, load, read, store

SETTLED = 0.3  # deviations: a frequency this near the likelihood's peak stands as it is
_MOST_REFINEMENTS = 8
_HOPELESS = 0.75  # of the threshold for a tone


@kernel
def level_by_history(context: Context, used: int) -> None:
    """Prepare for a gather that takes off each bin's last DC level, and is scaled by its noise floor."""
    shape, floor, variance, dc = (
        context.parameters.shape,
        context.bins.gate.floor,
        context.bins.levels.variance,
        context.bins.dc,
    )
    for number in range(used):
        tile = context.work.strip.tiles[number]
        for lane in range(LANES):
            bin_ = tile.bin[lane]
            for k in range(shape.channels):
                tile.scale[k, lane] = floor[bin_, k] if variance[bin_, k] > 0 else 0.0
            for row in range(shape.channels * shape.parts):
                tile.level[row, lane] = dc[bin_, row]


@kernel
def follow_lock(context: Context) -> None:
    """Start from each bin's last frequency."""
    tile, fit, locks = context.work.tiles[0], context.work.fits[PLAIN], context.bins.locks
    for lane in range(LANES):
        fit.frequency[lane] = locks[tile.bin[lane]].frequency
    _filter(context)


@kernel
def acquire(context: Context, second_look: bool) -> None:
    """Start from the highest peak of the spectrum or, on a second look, from the sharpest of the others."""
    parameters, work = context.parameters, context.work
    shape, tile, fit, values = parameters.shape, work.tiles[0], work.fits[PLAIN], work.values
    if parameters.seeks_weak:
        spectrum.set_taper(work.spectrum, not second_look, 0.0)
    spectrum.pool(values, shape, work.spectrum)
    if parameters.seeks_weak:
        spectrum.set_taper(work.spectrum, False, 0.0)
    for look in range(1 + second_look):
        spectrum.find_peaks(work.spectrum, shape, parameters.low, parameters.high, work.peaks[:look], look > 0)
        for lane in range(LANES):
            work.peaks[0, lane], _ = spectrum.peak(work.spectrum, shape, lane)
            fit.frequency[lane] = allowed(work.peaks[0, lane], parameters)
    # A first fit at the seed gives the noise, and the DC level, which a tone of few cycles biases in the mean.
    phase.fit_phases(fit, values, shape, work.carrier, work.flat, work.ahead[0])
    for k in range(shape.channels):
        unit, gain = load(tile.unit, k), tiles.gain_for(load(fit.noise, k))
        tiles.set_unit(tile, k, unit / gain)
        for row in range(k * shape.parts, (k + 1) * shape.parts):
            dc = load(fit.dc, row)
            store(load(tile.level, row) + dc * unit, tile.level, row)
            for n in range(shape.window):
                store((read(values, row, n) - like(dc, values)) * like(gain, values), values, row, n)
    _filter(context)


@kernel
def _filter(context: Context) -> None:
    """The two filters, from the seeds in the plain fit. The seeds stay behind in the tapered fit."""
    shape, work = context.parameters.shape, context.work
    fit, seeds = work.fits[PLAIN], work.fits[TAPERED].frequency
    store(load(fit.frequency), seeds)
    if shape.window <= frequency.LONGEST_IN_FLOAT32:
        frequency.estimate(work.quick_filters[0], work.values, shape, fit.frequency, work.ahead[0])
    else:
        frequency.estimate(work.filters[0], work.values, shape, fit.frequency, work.ahead[0])
    for lane in range(LANES):
        kept_lock = abs(fit.frequency[lane] - seeds[lane]) < 2 * math.pi / shape.window
        fit.frequency[lane] = allowed(fit.frequency[lane], context.parameters) if kept_lock else seeds[lane]
    settle(context, fit, work.flat, SETTLED, True)


@kernel
def settle(context: Context, fit: Record, taper: Array, tolerance: float, gives_up: bool) -> None:
    """Run the phase filter. Where its sums show the frequency to be off, linearise again about the whole window.

    That is the iterated form of the EKF. It is needed where the EKF's model falls short: a tone of few cycles over an
    unknown DC level, a very weak echo, or a second tone. A settled lane is left alone, so it repeats its result.
    With `gives_up`, so is a peak of noise that is too low ever to count as a tone.
    """
    shape = context.parameters.shape
    longest = math.pi / shape.window
    for attempt in range(_MOST_REFINEMENTS + 1):
        phase.fit_phases(fit, context.work.values, shape, context.work.carrier, taper, context.work.ahead[0])
        moved = False
        for lane in range(LANES):
            if attempt < _MOST_REFINEMENTS and not (
                is_settled(fit, lane, tolerance) or (gives_up and _is_hopeless(context, fit, lane))
            ):
                before = fit.frequency[lane]
                fit.frequency[lane] = allowed(before + min(max(fit.step[lane], -longest), longest), context.parameters)
                moved |= fit.frequency[lane] != before
        if not moved:
            return


@kernel
def _is_hopeless(context: Context, fit: Record, lane: int) -> bool:
    """Takes the log likelihood ratio from above, and adds twice what the step promises."""
    ratio, live = fit.step[lane] ** 2 / fit.frequency_variance[lane], 0
    for k in range(context.parameters.shape.channels):
        ratio += fit.explained[k, lane] / (2 * fit.noise[k, lane])
        live += context.work.tiles[0].scale[k, lane] > 0
    return bool(ratio < _HOPELESS * context.parameters.thresholds[0].tone[live])


@inline_kernel
def is_settled(fit: Record, lane: int, tolerance: float) -> bool:
    return not fit.step[lane] ** 2 > tolerance**2 * fit.frequency_variance[lane]


@inline_kernel
def edges(parameters: Parameters) -> tuple[float, float]:
    """Under half a cycle a tone cannot be told from drifting DC, and at half the rate a real tone has no phase."""
    shape = parameters.shape
    if shape.parts == 2 and not parameters.removes_dc:
        return -1.0, math.inf
    return math.pi / shape.window, math.pi - 0.5 * math.pi / shape.window if shape.parts == 1 else math.inf


@kernel
def allowed(w: float, parameters: Parameters) -> float:
    lowest, highest = edges(parameters)
    if parameters.shape.parts == 1:
        return min(max(w, lowest), highest)
    if abs(w) > math.pi:
        w -= math.copysign(2 * math.pi, w)
    return w if abs(w) > lowest else math.copysign(lowest, w)
