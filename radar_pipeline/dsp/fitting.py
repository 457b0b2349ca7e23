"""Fits one tone to each lane of a tile: seed, frequency EKF, phase filter."""

import math

from radar_pipeline.dsp import frequency, phase, spectrum, tiles
from radar_pipeline.dsp.compiler import inline_kernel, kernel
from radar_pipeline.dsp.lanes import LANES, Record, below, load, sqrt, store
from radar_pipeline.dsp.rules import Rules
from radar_pipeline.dsp.state import PLAIN, TAPERED, Job
from radar_pipeline.sampletypes import Array

SETTLED = 0.3  # deviations: a frequency this near the likelihood's peak stands as it is
_MOST_REFINEMENTS = 8


@kernel
def track(job: Job, start: int) -> None:
    """Start from each bin's last frequency, DC level and noise floor."""
    shape, tile, fit = job.rules.shape, job.work.tiles[0], job.work.fits[PLAIN]
    floor, variance, dc = job.bins.gate.floor, job.bins.levels.variance, job.bins.dc
    for lane in range(LANES):
        bin_ = tile.bin[lane]
        fit.frequency[lane] = job.bins.locks[bin_].frequency
        for k in range(shape.channels):
            tile.scale[k, lane] = floor[bin_, k] if variance[bin_, k] > 0 else 0.0
        for row in range(shape.channels * shape.parts):
            tile.level[row, lane] = dc[bin_, row]
    tiles.gather(job.source, start, shape, job.bins.levels.first_bin, tile, job.work.values)
    _filter(job)


@kernel
def acquire(job: Job, start: int, second_look: bool) -> None:
    """Start from the highest peak of the spectrum or, on a second look, from the sharpest of the others."""
    rules, work, levels = job.rules, job.work, job.bins.levels
    shape, tile, fit, values = rules.shape, work.tiles[0], work.fits[PLAIN], work.values
    tiles.gather_about_mean(job.source, start, shape, levels.first_bin, levels.mean, levels.variance, tile, values)
    if rules.seeks_weak:
        spectrum.set_taper(work.spectrum, not second_look, 0.0)
    spectrum.pool(values, shape, work.spectrum)
    if rules.seeks_weak:
        spectrum.set_taper(work.spectrum, False, 0.0)
    for lane in range(LANES):
        first = fit.frequency[lane : lane + 1]
        first[0], _ = spectrum.peak(work.spectrum, shape, lane, rules.low, rules.high, first[:0], False)
        if second_look:
            first[0], _ = spectrum.peak(work.spectrum, shape, lane, rules.low, rules.high, first, True)
        first[0] = allowed(first[0], rules)
    # A first fit at the seed gives the noise, and the DC level, which a tone of few cycles biases in the mean.
    phase.fit_phases(fit, values, shape, work.carrier, work.flat)
    for k in range(shape.channels):
        scale, gain = load(tile.scale, k), 1.0 / sqrt(load(fit.noise, k))
        store(scale * gain, tile.scale, k)
        for row in range(k * shape.parts, (k + 1) * shape.parts):
            dc = load(fit.dc, row)
            store(load(tile.level, row) + dc / (scale + below(scale, 1e-300)), tile.level, row)
            for n in range(shape.window):
                store((load(values, row, n) - dc) * gain, values, row, n)
    _filter(job)


@kernel
def _filter(job: Job) -> None:
    """The two filters, from the seeds in the plain fit. The seeds stay behind in the tapered fit."""
    shape, work = job.rules.shape, job.work
    fit, seeds = work.fits[PLAIN], work.fits[TAPERED].frequency
    store(load(fit.frequency), seeds)
    frequency.estimate(work.filters[0], work.values, shape, fit.frequency)
    for lane in range(LANES):
        kept_lock = abs(fit.frequency[lane] - seeds[lane]) < 2 * math.pi / shape.window
        fit.frequency[lane] = allowed(fit.frequency[lane], job.rules) if kept_lock else seeds[lane]
    settle(job, fit, work.flat, SETTLED)


@kernel
def settle(job: Job, fit: Record, taper: Array, tolerance: float) -> None:
    """Run the phase filter. Where its sums show the frequency to be off, linearise again about the whole window.

    That is the iterated form of the EKF. It is needed where the EKF's model falls short: a tone of few cycles over an
    unknown DC level, a very weak echo, or a second tone. A settled lane is left alone, so it repeats its result.
    """
    shape = job.rules.shape
    longest = math.pi / shape.window
    for attempt in range(_MOST_REFINEMENTS + 1):
        phase.fit_phases(fit, job.work.values, shape, job.work.carrier, taper)
        moved = False
        for lane in range(LANES):
            if attempt < _MOST_REFINEMENTS and not is_settled(fit, lane, tolerance):
                before = fit.frequency[lane]
                fit.frequency[lane] = allowed(before + min(max(fit.step[lane], -longest), longest), job.rules)
                moved |= fit.frequency[lane] != before
        if not moved:
            return


@inline_kernel
def is_settled(fit: Record, lane: int, tolerance: float) -> bool:
    return not fit.step[lane] ** 2 > tolerance**2 * fit.frequency_variance[lane]


@inline_kernel
def edges(rules: Rules) -> tuple[float, float]:
    """Under half a cycle a tone cannot be told from drifting DC, and at half the rate a real tone has no phase."""
    shape = rules.shape
    if shape.parts == 2 and not rules.removes_dc:
        return -1.0, math.inf
    return math.pi / shape.window, math.pi - 0.5 * math.pi / shape.window if shape.parts == 1 else math.inf


@kernel
def allowed(w: float, rules: Rules) -> float:
    lowest, highest = edges(rules)
    if rules.shape.parts == 1:
        return min(max(w, lowest), highest)
    if abs(w) > math.pi:
        w -= math.copysign(2 * math.pi, w)
    return w if abs(w) > lowest else math.copysign(lowest, w)
