"""The paper mode: the method of Kuznetsov and Churakov as printed, for a range of bins.

The mean of the quiet windows is the DC level. A window whose variance passes the threshold starts the EKF at the next
sample, from x = 0, P = identity and the middle of the frequency range. PHASE_DELAY samples later the phase filter
starts on the EKF's own x1. Both run until the gate closes. docs/method.md lists what the paper leaves open.
"""

import cmath
import math
from typing import Any, NamedTuple

import numpy as np

from radar_pipeline.core.limits import MAX_CHANNELS
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp import result_table
from radar_pipeline.dsp.detection import gate
from radar_pipeline.dsp.detection.levels import Levels, measure, new_levels
from radar_pipeline.dsp.detection.noise import Floor, measure_floor, new_floor
from radar_pipeline.dsp.filters import frequency, spectrum
from radar_pipeline.dsp.filters.phase import SUMS, fit_phases, new_fits
from radar_pipeline.dsp.parameters import Parameters
from radar_pipeline.dsp.simd import tiles
from radar_pipeline.dsp.simd.compiler import compiled, kernel
from radar_pipeline.dsp.simd.lanes import LANES, aligned_zeros, load, store
from radar_pipeline.dsp.simd.pinning import Pinned
from radar_pipeline.dsp.simd.references import overwrite
from radar_pipeline.dsp.windows import Windows
from radar_pipeline.settings import Settings
from radar_pipeline.settings.schema import PHASE_DELAY

_CLOSED = -1
_PRINTED, _FROM_SAMPLES = range(2)
_CC, _CS, _SS, _XC, _XS = range(5)  # the phase filter's sums of products of the cosine, the sine and the value x


class _Bins(NamedTuple):
    levels: Levels
    gate: gate.Gate
    tally: Array
    quiet_windows: Array  # (bin)
    dc: Array  # (bin, row)
    noise: Array  # (bin, channel): as it was when the gate opened
    elapsed: Array  # (bin): samples since the EKF started, or _CLOSED
    ekf: Array  # (bin, 5 + 4 rows): alpha, its information, C, m and g
    sums: Array  # (bin, _PRINTED or _FROM_SAMPLES, row, 5): the phase filter, in information form


class _Work(NamedTuple):
    strip: tiles.Strip  # of one tile
    filters: Array
    fits: Array  # the result, and the same window seen by the optimal mode's phase filter
    carrier: Array
    misfit: Array  # (lane): sum of (v - x1)^2
    gain: Array  # (lane): C11 before the update
    phase_sums: Array  # (row, sum, lane)
    staging: result_table.Staging
    transform: spectrum.Transform
    spectra: spectrum.Spectra
    floor: Floor
    every_bin: Array  # (bin)
    running_bins: Array  # (bin): those whose filters run


class _PaperContext(NamedTuple):
    source: tiles.FlatSamples
    parameters: Parameters
    bins: _Bins
    work: _Work
    out: result_table.ResultTable


class PaperBins:
    @staticmethod
    def new_bins(settings: Settings, parameters: Parameters) -> _Bins:
        shape = parameters.shape
        count, rows = shape.bins, shape.channels * shape.parts
        return _Bins(
            levels=new_levels(shape, 0, count),
            gate=gate.new_gate(settings, count, shape.channels),
            tally=gate.new_tally(),
            quiet_windows=np.zeros(count, np.int64),
            dc=np.zeros((count, rows)),
            noise=np.zeros((count, shape.channels)),
            elapsed=np.full(count, _CLOSED),
            ekf=np.zeros((count, 5 + 4 * rows)),
            sums=np.zeros((count, 2, rows, 5)),
        )

    def __init__(self, parameters: Parameters, bins: _Bins) -> None:
        shape = parameters.shape
        count, rows = len(bins.elapsed), shape.channels * shape.parts
        work = _Work(
            strip=tiles.new_strip(shape, 1, np.float64),
            filters=aligned_zeros(1, frequency.ekf_type(np.float64)),
            fits=new_fits(2),
            carrier=aligned_zeros((shape.window, 2, LANES)),
            misfit=aligned_zeros(LANES),
            gain=aligned_zeros(LANES),
            phase_sums=aligned_zeros((rows, SUMS, LANES)),
            staging=result_table.new_staging(shape.channels),
            transform=spectrum.new_transform(shape),
            spectra=spectrum.new_spectra(shape),
            floor=new_floor(parameters.cells, shape.channels),
            every_bin=np.arange(count),
            running_bins=np.arange(count),
        )
        self._context = Pinned(_PaperContext(tiles.NO_SAMPLES, parameters, bins, work, result_table.NO_TABLE))

    def run(
        self, source: tiles.FlatSamples, windows: Windows, windows_before: int, out: result_table.ResultTable
    ) -> None:
        arguments: Any = self._context, source, out, windows.offsets, windows.follows
        compiled(run, *arguments)(*arguments)


def run(
    context: _PaperContext, source: tiles.FlatSamples, out: result_table.ResultTable, starts: Array, follows: Array
) -> None:
    overwrite(context.source, source)
    overwrite(context.out, out)
    shape, bins, strip, work = context.parameters.shape, context.bins, context.work.strip, context.work
    for index in range(len(starts)):
        vectors = len(bins.levels.is_locked)
        bins.tally[0].values_not_finite += measure(context.source, starts[index], shape, bins.levels, 0, vectors)
        if bins.gate.age[0] != gate.GIVEN:
            for first in range(0, len(bins.elapsed), LANES):
                tiles.assign(strip, work.every_bin, first, len(bins.elapsed), starts[index])
                _measure_noise(context)
        running, slots = 0, index * shape.bins + bins.levels.first_bin
        for bin_ in range(len(bins.elapsed)):
            if _passes_gate(context, bin_, follows[index], slots):
                work.running_bins[running] = bin_
                running += 1
        for first in range(0, running, LANES):
            tiles.assign(strip, work.running_bins, first, running, starts[index])
            _filter(context)
            for lane in range(strip.tiles[0].count):
                _judge(context, lane, slots)
            result_table.publish(
                context.out, context.work.fits[0], strip.tiles[0], context.parameters.reference, context.work.staging
            )
            for lane in range(strip.tiles[0].count):
                slot = slots + strip.tiles[0].bin[lane]
                flags = context.out.flags[slot]
                outcome = gate.REPORTED if flags else gate.NOT_LOCKED
                gate.count_outcome(bins.tally[0], gate.OPEN, outcome, context.out.outcomes, slot)
                if flags & result_table.POOR_FIT:  # the EKF is not on the tone, and may be any distance from it
                    context.out.common[result_table.FREQUENCY_STD, slot] = math.nan


@kernel
def _measure_noise(context: _PaperContext) -> None:
    """The paper takes the noise as known. Where it is not, each window's spectrum gives it."""
    shape, strip, levels = context.parameters.shape, context.work.strip, context.bins.levels
    tile, values = strip.tiles[0], strip.values[0]
    tiles.level_tile(tile, shape, levels.mean, levels.variance)
    tiles.gather(context.source, shape, levels.first_bin, strip, 1)
    work = context.work
    for lane in range(LANES):
        work.transform.per_channel[lane] = 1 / max(gate.count_live(levels.variance[tile.bin[lane]]), 1)
    spectrum.transform(values, shape, work.transform, 0.0, True, work.spectra)
    measure_floor(work.spectra, context.parameters.cells, work.transform, work.floor, False)
    for k in range(shape.channels):
        for lane in range(tile.count):
            bin_ = tile.bin[lane]
            context.bins.gate.floor[bin_, k] = work.floor.levels[k, lane] * levels.variance[bin_, k]
            context.bins.gate.age[bin_] = 1


@kernel
def _passes_gate(context: _PaperContext, bin_: int, follows: bool, slots: int) -> bool:
    """Whether the filters run over this window: both it and the one before it must be open."""
    bins, shape = context.bins, context.parameters.shape
    variance = bins.levels.variance[bin_]
    state = gate.decide(bins.gate, bin_, variance, False, False, context.parameters.thresholds[0], bins.tally[0])
    was_open = bins.elapsed[bin_] != _CLOSED
    bins.quiet_windows[bin_] += state == gate.QUIET
    if state == gate.QUIET or (state == gate.OPEN and not was_open and bins.quiet_windows[bin_] == 0):
        weight = 1 / max(bins.quiet_windows[bin_], 1)
        for row in range(shape.channels * shape.parts):
            mean = bins.levels.mean[row // shape.parts, bin_ * shape.parts + row % shape.parts]
            bins.dc[bin_, row] = (1 - weight) * bins.dc[bin_, row] + weight * mean
    if state != gate.OPEN:
        bins.elapsed[bin_] = _CLOSED
        return False
    changed = False
    for k in range(shape.channels):
        changed |= (variance[k] > 0) != (bins.noise[bin_, k] > 0)
    if changed or not (was_open and follows):
        _reset(context, bin_)
    if not was_open:
        gate.count_outcome(bins.tally[0], state, gate.NOT_LOCKED, context.out.outcomes, slots + bin_)
    return bool(was_open)


@kernel
def _reset(context: _PaperContext, bin_: int) -> None:
    bins, parameters = context.bins, context.parameters
    variance, total = bins.levels.variance[bin_], 0.0
    for k in range(len(variance)):
        bins.noise[bin_, k] = bins.gate.floor[bin_, k] if variance[k] > 0 else 0.0
        total += bins.noise[bin_, k]
    state = bins.ekf[bin_]
    for i in range(len(state)):
        state[i] = 0.0
    state[0], state[1] = math.cos(parameters.middle), 1.0
    state[2] = state[4] = (
        parameters.shape.parts * gate.count_live(variance) / total
    )  # P = identity, in the tile's units
    for which in range(2):
        for row in range(bins.sums.shape[2]):
            for i in range(5):
                bins.sums[bin_, which, row, i] = 0.0
    bins.elapsed[bin_] = 0


@kernel
def _exchange(context: _PaperContext, lane: int, saving: bool) -> None:
    """Copy a bin's EKF into its lane, or back."""
    ekf, state = context.work.filters[0], context.bins.ekf[context.work.strip.tiles[0].bin[lane]]
    size = (len(state) - 5) // 2
    for i in range(len(state)):
        if i < 2:
            lanes = ekf.information[:] if i else ekf.shared[:]
        else:
            lanes = ekf.covariance[i - 2] if i < 5 else ekf.m[i - 5] if i < 5 + size else ekf.g[i - 5 - size]
        if saving:
            state[i] = lanes[lane]
        else:
            lanes[lane] = state[i]


@kernel
def _filter(context: _PaperContext) -> None:
    """Both filters, over one window. I and Q are two real channels."""
    shape, bins, work = context.parameters.shape, context.bins, context.work
    tile, ekf, values, sums, rows = (
        work.strip.tiles[0],
        work.filters[0],
        work.strip.values[0],
        bins.sums,
        bins.dc.shape[1],
    )
    for lane in range(LANES):
        _exchange(context, lane, False)
        work.misfit[lane] = 0.0
        for row in range(rows):
            tile.scale[row // shape.parts, lane] = bins.noise[tile.bin[lane], row // shape.parts]
            tile.level[row, lane] = bins.dc[tile.bin[lane], row]
    tiles.gather(context.source, shape, bins.levels.first_bin, work.strip, 1)
    for n in range(shape.window):
        predicted = load(ekf.covariance, 0)
        store(predicted / (predicted + 1.0), work.gain)
        frequency.run_real(ekf, values, rows, n, n + 1, True)
        for lane in range(tile.count):
            bin_ = tile.bin[lane]
            own_n = bins.elapsed[bin_] + n - PHASE_DELAY
            angle = math.acos(min(max(ekf.shared[lane], -1.0), 1.0)) * own_n
            cos, sin = math.cos(angle), math.sin(angle)
            for row in range(rows):
                v, x1 = values[row, n, lane], ekf.filtered[row, lane]
                work.misfit[lane] += (v - x1) ** 2
                if own_n >= 0:
                    variance = work.gain[lane] + ekf.filtered_g[row, lane] ** 2 / ekf.information[lane]
                    observe(sums[bin_, _PRINTED, row], cos, sin, x1, variance)
                    observe(sums[bin_, _FROM_SAMPLES, row], cos, sin, v, 1.0)
    for lane in range(tile.count):
        _exchange(context, lane, True)
        bins.elapsed[tile.bin[lane]] += shape.window
        work.fits[1].frequency[lane] = math.acos(min(max(ekf.shared[lane], -1.0), 1.0))
    as_real = tiles.Shape(shape.window, min(rows, MAX_CHANNELS), 1, shape.bins)
    fit_phases(work.fits[1], values, as_real, work.carrier, work.phase_sums)


@kernel
def observe(sums: Array, cos: float, sin: float, value: float, variance: float) -> None:
    """One step of the Kalman filter for a constant (c1, c2), with value = c1 cos + c2 sin + error."""
    sums[_CC] += cos * cos / variance
    sums[_CS] += cos * sin / variance
    sums[_SS] += sin * sin / variance
    sums[_XC] += cos * value / variance
    sums[_XS] += sin * value / variance


@kernel
def phasor(sums: Array) -> complex:
    """c1 - j c2. Its angle is the paper's atan2(c1, c2) less a quarter turn, which cancels in a difference."""
    cc, cs, ss, xc, xs = sums[_CC], sums[_CS], sums[_SS], sums[_XC], sums[_XS]
    scale = 1 / (cc * ss - cs * cs)
    return complex((ss * xc - cs * xs) * scale, (cs * xc - cc * xs) * scale)


@kernel
def _channel_phasor(sums: Array, k: int, parts: int, sign: int) -> complex:
    """Of the component of a complex channel that turns in the direction of `sign`."""
    if parts == 1:
        return phasor(sums[k])
    i, q = phasor(sums[2 * k]), phasor(sums[2 * k + 1])
    return (i + 1j * q) * 0.5 if sign > 0 else (i.conjugate() + 1j * q.conjugate()) * 0.5


@kernel
def _judge(context: _PaperContext, lane: int, slots: int) -> None:
    parameters, bins, work = context.parameters, context.bins, context.work
    shape, tile, ekf, fit = parameters.shape, work.strip.tiles[0], work.filters[0], work.fits[0]
    bin_ = tile.bin[lane]
    observed, alpha = bins.elapsed[bin_] - PHASE_DELAY, ekf.shared[lane]
    if observed < 2 or not abs(alpha) < 1:  # outside that range the filter describes no tone
        return
    printed, from_samples = bins.sums[bin_, _PRINTED], bins.sums[bin_, _FROM_SAMPLES]
    balance = 0.0
    for k in range(shape.channels):
        balance += abs(_channel_phasor(printed, k, shape.parts, 1)) - abs(_channel_phasor(printed, k, shape.parts, -1))
    if not math.isfinite(balance):
        return
    sign, live = 1 if balance >= 0 else -1, gate.count_live(bins.noise[bin_])
    misfit = work.misfit[lane] / (shape.window * live * shape.parts)
    poor = misfit > parameters.thresholds[0].risen[live, 1]
    noise = misfit if poor else 1.0

    # The printed filter takes the errors of x1 to be independent, which they are not, so its own covariance is far too
    # small. The same filter fed with the samples is efficient, so the printed one's variance is that filter's plus the
    # square of the distance between the two.
    reference = _channel_phasor(printed, parameters.reference, shape.parts, sign)
    reference_turn = reference * _channel_phasor(from_samples, parameters.reference, shape.parts, sign).conjugate()
    per_power, evidence = observed * shape.parts / 2, 0.0
    for k in range(shape.channels):
        tone = _channel_phasor(printed, k, shape.parts, sign)
        turn = tone * _channel_phasor(from_samples, k, shape.parts, sign).conjugate()
        fit.phasor[2 * k, lane], fit.phasor[2 * k + 1, lane] = tone.real, tone.imag
        fit.explained[k, lane], fit.noise[k, lane] = abs(tone) ** 2 * per_power, noise
        fit.phase_gain[k, lane] = 1 / fit.explained[k, lane]
        evidence += abs(turn) * per_power / 2
        efficient = noise * (fit.phase_gain[k, lane] + 1 / (abs(reference) ** 2 * per_power))
        fit.inflation[k, lane] = 1 + cmath.phase(turn * reference_turn.conjugate()) ** 2 / efficient
    fit.frequency[lane] = sign * math.acos(alpha)
    fit.shared_variance[lane] = fit.spread[lane] = fit.coherence[lane] = math.nan  # the method gives none of these
    poor |= (
        evidence < parameters.thresholds[0].tone[live] or not parameters.low <= fit.frequency[lane] <= parameters.high
    )
    # P knows nothing of the errors made while the EKF locked. They show as a distance from this window's own best
    # frequency that the window's noise does not explain.
    unexplained = work.fits[1].step[lane] ** 2 - work.fits[1].frequency_variance[lane]
    fit.frequency_variance[lane] = 1 / (ekf.information[lane] * (1 - alpha * alpha)) + max(0.0, unexplained)
    flags = poor * result_table.POOR_FIT | tiles.is_clipped(context.source, tile, lane) * result_table.CLIPPED
    result_table.claim(context.out, slots + bin_, flags, fit, lane)
