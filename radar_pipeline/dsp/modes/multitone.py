"""The optimal mode for bins that hold more than one steady tone over a DC level: several, drifting, or at 0 Hz.

Take the strongest tone, search what it leaves, and refit all together; stop at the first that noise could explain.
Every open bin is acquired afresh in every window.
"""

import math
from typing import NamedTuple

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.detection import background, colour, gate
from radar_pipeline.dsp.detection.levels import measure
from radar_pipeline.dsp.filters import frequency, spectrum
from radar_pipeline.dsp.filters import joint as tones
from radar_pipeline.dsp.filters.phase import FIT
from radar_pipeline.dsp.modes import optimal, outcome, verdict
from radar_pipeline.dsp.modes.fitting import SETTLED, allowed, is_settled
from radar_pipeline.dsp.modes.state import Context, new_bins, new_work, take_tile
from radar_pipeline.dsp.parameters import Parameters
from radar_pipeline.dsp.result_table import ResultTable
from radar_pipeline.dsp.simd import tiles
from radar_pipeline.dsp.simd.compiler import compiled, kernel
from radar_pipeline.dsp.simd.lanes import LANES, Record, aligned_zeros, load, store
from radar_pipeline.dsp.simd.references import by_reference
from radar_pipeline.dsp.windows import Windows
from radar_pipeline.settings import Settings

_APART = 2.0  # FFT bins: closer tones fit each other's errors, and are kept as one
_SIDEBAND_REACH = 8.0  # FFT bins
_PARALLEL = 0.95  # squared cosine between two tones' directions
_MOST_STEPS = 10
_CLOSELY = 0.03


class _Tones(NamedTuple):
    joint: tones.Joint
    fits: Array  # (plain or tapered, tone)
    seeds: Array  # (w, drift or height, lane)
    offsets: Array  # (2, lane)
    saved: Array  # (parameter, lane)
    noise: Array  # (channel, lane): of the plain fit
    accepted: Array  # (tone, lane): 0, or 1 + the fit to publish + 2 if it is poor


class MultitoneBins:
    def __init__(self, settings: Settings, parameters: Parameters, first_bin: int, count: int, tally: Array) -> None:
        joint = tones.new_joint(parameters.shape, parameters.tones, parameters.most_drift > 0, parameters.removes_dc)
        self._found_tones = _Tones(
            joint=joint,
            fits=aligned_zeros((2, parameters.tones), FIT),
            seeds=aligned_zeros((3, LANES)),
            offsets=aligned_zeros((2, LANES)),
            saved=aligned_zeros(joint.parameters.shape),
            noise=aligned_zeros(joint.noise.shape),
            accepted=np.zeros((parameters.tones, LANES), np.int64),
        )
        self._state = parameters, new_bins(settings, parameters, first_bin, count, tally), new_work(parameters, count)

    def gate_and_variance(self) -> tuple[gate.Gate, Array]:
        return self._state[1].gate, self._state[1].levels.variance

    def run(self, source: tiles.FlatSamples, windows: Windows, windows_before: int, out: ResultTable) -> None:
        arguments = Context(source, *self._state, out), self._found_tones, windows.offsets, windows_before
        compiled(run, *arguments)(*arguments)


def run(whole_context: Context, whole_found: _Tones, starts: Array, windows_before: int) -> None:
    context, found_tones = by_reference(whole_context), by_reference(whole_found)
    shape, levels, strip = context.parameters.shape, context.bins.levels, context.work.strip
    for index in range(len(starts)):
        measure(context.source, starts[index], shape, levels, context.bins.tally[0])
        if not context.parameters.removes_dc:
            _keep_dc(context)
        optimal.plan_window(context, windows_before + index, False)
        waiting = optimal.sort_bins(context)
        for first in range(0, waiting, len(strip.tiles) * LANES):
            used = tiles.assign(strip, context.work.queues[optimal.ACQUIRE], first, waiting)
            tiles.level_by_window(strip, used, shape, levels.mean, levels.variance)
            tiles.gather(context.source, starts[index], shape, levels.first_bin, strip, used)
            for number in range(used):
                _run_tile(context, found_tones, take_tile(context.work, number), index * shape.bins + levels.first_bin)


@kernel
def _run_tile(context: Context, found_tones: _Tones, count: int, slots: int) -> None:
    _find_tones(context, found_tones)
    _judge(context, found_tones, count)
    for lane in range(count):
        _offer(context, found_tones, lane, slots)
    for which in range(2):
        for tone in range(len(found_tones.accepted)):
            outcome.publish(context, found_tones.fits[which, tone])


@kernel
def _keep_dc(context: Context) -> None:
    """The gate then goes by power, and not by variance."""
    levels, parts = context.bins.levels, context.parameters.shape.parts
    for k in range(len(levels.mean)):
        for column in range(len(levels.variance) * parts):
            levels.variance[column // parts, k] += levels.mean[k, column] ** 2
            levels.mean[k, column] = 0.0


@kernel
def _find_tones(context: Context, found_tones: _Tones) -> None:
    joint, work, shape, fit = found_tones.joint, context.work, context.parameters.shape, found_tones.fits[0, 0]
    for lane in range(LANES):
        work.pending[lane] = True
        for p in range(len(joint.parameters)):
            joint.used[p % len(joint.used), lane] = joint.parameters[p, lane] = 0.0
    tones.fit(joint, work.values, shape, work.flat)
    for tone in range(len(joint.used)):
        tones.subtract(joint, work.values, shape, work.residual)
        tiles.rescale(work.residual, shape, joint.noise)
        for p in range(len(joint.parameters)):
            store(load(joint.parameters, p), found_tones.saved, p)
        _seed(context, found_tones, tone)
        _settle(context, joint, work.flat, SETTLED)
        tones.export(joint, tone, shape, context.parameters.reference, fit)
        any_found = any_dropped = False
        for lane in range(LANES):
            if work.pending[lane]:
                live = gate.count_live(context.bins.levels.variance[work.tiles[0].bin[lane]])
                work.pending[lane] = verdict.stands_out(context, fit, lane, live, 1.0) and _are_apart(
                    joint, lane, shape
                )
                any_found, any_dropped = any_found or work.pending[lane], any_dropped or not work.pending[lane]
                if not work.pending[lane]:
                    joint.used[tone, lane] = 0.0
                    for p in range(len(joint.parameters)):
                        joint.parameters[p, lane] = found_tones.saved[p, lane]
        if any_dropped:
            tones.fit(joint, work.values, shape, work.flat)
        if not any_found:
            return


@kernel
def _seed(context: Context, found_tones: _Tones, tone: int) -> None:
    """Search de-chirped spectra of the residual, two bins of sweep apart, and run the EKF from the highest peak."""
    parameters, work, joint, seeds = context.parameters, context.work, found_tones.joint, found_tones.seeds
    shape, count = parameters.shape, len(joint.used)
    reach = math.ceil(parameters.most_drift * shape.window**2 / (4 * math.pi))
    for step in range(-reach, reach + 1):
        drift = parameters.most_drift * step / max(reach, 1)
        spectrum.set_taper(work.spectrum, parameters.seeks_weak, drift)
        spectrum.pool(work.residual, shape, work.spectrum)
        spectrum.find_peaks(work.spectrum, shape, parameters.low, parameters.high, joint.parameters[:tone], False)
        for lane in range(LANES):
            w, height = spectrum.peak(work.spectrum, shape, lane)
            if step == -reach or height > seeds[2, lane]:
                seeds[0, lane], seeds[1, lane], seeds[2, lane] = allowed(w, parameters), drift, height
    spectrum.set_taper(work.spectrum, False, 0.0)
    for lane in range(LANES):
        joint.used[tone, lane] = work.pending[lane]
        for order in range(joint.orders):
            joint.parameters[order * count + tone, lane] = seeds[order, lane]
    if joint.orders == 2:
        tones.make_carrier(joint, tone)
        frequency.run_drifting(work.filters[0], work.residual, shape, joint.carriers[tone], found_tones.offsets)
    else:
        store(load(seeds, 0), found_tones.offsets, 0)
        frequency.estimate(work.filters[0], work.residual, shape, found_tones.offsets[0], work.ahead[0])
        store(load(found_tones.offsets, 0) - load(seeds, 0), found_tones.offsets, 0)
    for lane in range(LANES):
        if abs(found_tones.offsets[0, lane]) < 2 * math.pi / shape.window:  # or else the filter has lost its lock
            _move(joint, tone, lane, found_tones.offsets[0, lane], found_tones.offsets[1, lane], context)


@kernel
def _move(joint: tones.Joint, tone: int, lane: int, by_w: float, by_drift: float, context: Context) -> bool:
    """Within the limits of the settings, and no further than the fit's main lobe. Returns whether it moved."""
    length, at = context.parameters.shape.window, len(joint.used) + tone
    before = joint.parameters[tone, lane]
    joint.parameters[tone, lane] = allowed(
        before + min(max(by_w, -math.pi / length), math.pi / length), context.parameters
    )
    if joint.orders == 1:
        return bool(joint.parameters[tone, lane] != before)
    one_step = 4 * math.pi / length**2
    drift, most = (
        joint.parameters[at, lane] + min(max(by_drift, -one_step), one_step),
        context.parameters.most_drift + one_step,
    )
    joint.parameters[at, lane] = min(max(drift, -most), most)
    return True


@kernel
def _settle(context: Context, joint: tones.Joint, taper: Array, tolerance: float) -> None:
    """Iterate the lanes that are pending."""
    count = len(joint.used)
    for attempt in range(_MOST_STEPS + 1):
        tones.fit(joint, context.work.values, context.parameters.shape, taper)
        moved = False
        for lane in range(LANES if attempt < _MOST_STEPS else 0):
            is_off = False
            for p in range(len(joint.parameters)):
                is_off |= joint.steps[p, lane] ** 2 > tolerance**2 * joint.covariance[p, p, lane]
            for tone in range(count if is_off and context.work.pending[lane] else 0):
                if joint.used[tone, lane]:
                    by_drift = joint.steps[(joint.orders - 1) * count + tone, lane]
                    moved |= _move(joint, tone, lane, joint.steps[tone, lane], by_drift, context)
        if not moved:
            return


@kernel
def _bins_between(w: float, other: float, shape: tiles.Shape) -> float:
    return min(abs(w - other), 2 * math.pi - abs(w - other)) * shape.window / (2 * math.pi)


@kernel
def _are_apart(joint: tones.Joint, lane: int, shape: tiles.Shape) -> bool:
    for tone in range(len(joint.used)):
        for other in range(tone if joint.used[tone, lane] else 0):
            if not _bins_between(joint.parameters[tone, lane], joint.parameters[other, lane], shape) >= _APART:
                return False
    return True


@kernel
def _judge(context: Context, found_tones: _Tones, count: int) -> None:
    """Fill `accepted`, and `work.floor`, by what all the tones together leave over."""
    joint, work, shape, thresholds = (
        found_tones.joint,
        context.work,
        context.parameters.shape,
        context.parameters.thresholds[0],
    )
    tile, any_pending = work.tiles[0], False
    for tone in range(len(joint.used)):
        tones.export(joint, tone, shape, context.parameters.reference, found_tones.fits[0, tone])
    for k in range(shape.channels):
        store(load(joint.noise, k), found_tones.noise, k)
    tones.subtract(joint, work.values, shape, work.residual)
    verdict.survey_residual(context, joint.noise)
    for lane in range(LANES):
        live = gate.count_live(context.bins.levels.variance[tile.bin[lane]])
        white = background.is_white(work.background, shape, lane, live, thresholds)
        work.pending[lane] = lane < count and not white and shape.window >= background.SHORTEST_WINDOW
        any_pending |= work.pending[lane]
    if any_pending:
        _judge_coloured(context, found_tones, count)
    for lane in range(count):
        if not work.pending[lane]:
            live, history = (
                gate.count_live(context.bins.levels.variance[tile.bin[lane]]),
                context.bins.colours[tile.bin[lane]],
            )
            white = background.is_white(work.background, shape, lane, live, thresholds)
            taken = 2 * live * joint.used[0, lane]
            colour.learn(history, work.lags, shape, lane, live, found_tones.fits[0, 0].frequency[lane], taken)
            for tone in range(len(joint.used)):
                found, poor = verdict.allow_for_colour(context, found_tones.fits[0, tone], lane, live, white)
                found_tones.accepted[tone, lane] = (1 + 2 * poor) * (found and joint.used[tone, lane] > 0)
            for k in range(shape.channels):
                work.floor[k, lane] = found_tones.noise[k, lane]


@kernel
def _judge_coloured(context: Context, found_tones: _Tones, count: int) -> None:
    joint, work, shape = found_tones.joint, context.work, context.parameters.shape
    _settle(context, joint, work.spectrum.hann, _CLOSELY)
    tones.subtract(joint, work.values, shape, work.residual)
    verdict.measure_floor(context)
    for tone in range(len(joint.used)):
        plain, tapered = found_tones.fits[0, tone], found_tones.fits[1, tone]
        tones.export(joint, tone, shape, context.parameters.reference, tapered)
        background.look_beside(work.residual, shape, joint.carriers[tone], work.background)
        for lane in range(count):
            if work.pending[lane]:
                found_tones.accepted[tone, lane] = 0
                if joint.used[tone, lane] and not _is_sideband(found_tones, tone, lane, shape):
                    found, poor, use_taper = verdict.go_by_local_noise(context, plain, tapered, lane)
                    found_tones.accepted[tone, lane] = (1 + use_taper + 2 * poor) * found


@kernel
def _is_sideband(found_tones: _Tones, tone: int, lane: int, shape: tiles.Shape) -> bool:
    """An echo that sweeps or fades leaves lobes beside it, which come from its own direction."""
    own = found_tones.fits[1, tone]
    for other in range(tone):
        first, product, own_power, first_power = found_tones.fits[1, other], 0j, 0.0, 0.0
        for k in range(shape.channels):
            a = complex(own.phasor[2 * k, lane], own.phasor[2 * k + 1, lane])
            b = complex(first.phasor[2 * k, lane], first.phasor[2 * k + 1, lane])
            product, own_power, first_power = (
                product + a * b.conjugate(),
                own_power + abs(a) ** 2,
                first_power + abs(b) ** 2,
            )
        is_near = _bins_between(own.frequency[lane], first.frequency[lane], shape) < _SIDEBAND_REACH
        if is_near and abs(product) ** 2 > _PARALLEL * own_power * first_power:
            return True
    return False


@kernel
def _strength(fit: Record, floor: Array, lane: int) -> float:
    total = 0.0
    for k in range(len(floor)):
        total += (fit.phasor[2 * k, lane] ** 2 + fit.phasor[2 * k + 1, lane] ** 2) / floor[k, lane]
    return total


@kernel
def _offer(context: Context, found_tones: _Tones, lane: int, slots: int) -> None:
    """The strongest first."""
    floor, bin_, rank = context.work.floor, context.work.tiles[0].bin[lane], 0
    outcome.teach_gate(context, floor, lane)
    for _ in range(len(found_tones.accepted)):
        best, most = -1, -1.0
        for tone in range(len(found_tones.accepted)):
            if found_tones.accepted[tone, lane] and _strength(found_tones.fits[0, tone], floor, lane) > most:
                best, most = tone, _strength(found_tones.fits[0, tone], floor, lane)
        if best < 0:
            return
        code, found_tones.accepted[best, lane] = found_tones.accepted[best, lane] - 1, 0
        fit = found_tones.fits[code % 2, best]
        poor = code >= 2 or not is_settled(fit, lane, SETTLED)
        slot = (slots + bin_) * len(found_tones.accepted) + rank
        outcome.offer(context, fit, lane, poor, floor, slot)
        rank += context.out.flags[slot] != 0
