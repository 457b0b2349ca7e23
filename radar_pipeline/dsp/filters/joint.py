"""Fits tones together, each with its own drift: the phase filter and its iteration, in their general form.

Tone m is Re or all of a_km exp(j (w_m t + d_m t^2 / 2)). For given w and d the model is linear, with a pair of columns
for the DC level and one for each tone. Its slopes against w and d lie in the span of the same columns times t and
t^2 / 2. So one Gram matrix, shared by all channels, gives the amplitudes, the Fisher information and the next step.
A lane has zeros for the columns that it does not use, so its result does not depend on the other lanes.
"""

import math
from typing import NamedTuple

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.filters import mirrored
from radar_pipeline.dsp.filters.cells import absolute
from radar_pipeline.dsp.filters.gram import TINY, column, fill_steady, sweep
from radar_pipeline.dsp.filters.phase import RESOLUTION, make_carrier
from radar_pipeline.dsp.simd.compiler import Record, inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import (
    LANES,
    Lanes,
    Pair,
    aligned_zeros,
    any_lane,
    fused,
    if_below,
    larger,
    load,
    read,
    read_pair,
    splat,
    store,
    store_pair,
    store_where,
)
from radar_pipeline.dsp.simd.tiles import Shape

# A lane's sums are taken in float32 if its rows are no stronger than this over their floor, which is about 1. What the
# fit leaves is then good to 0.1%. A shorter window can be so full of tones that its floor is no guide.
_QUICK_POWER, _QUICK_WINDOW = 5e3, 64
_RIDGE = 1e-11  # keeps a lane whose tones have run together finite, so that it can be rejected


class Joint(NamedTuple):
    """Every array from `rounded` on ends in the lane. `gram` explains the terms and the columns.

    A fit of the first `tones` tones numbers its parameters order * tones + tone, with order 0 for w and 1 for d.
    """

    orders: int  # 1, or 2 with drift
    levels: int  # columns of the DC level that are fitted: 0, or one for each part
    weights: Array  # (taper, power, time): the taper times t to that power
    totals: Array  # (taper, power): their sums
    quick: mirrored.Table  # in float32
    precise: mirrored.Table
    rounded: Array  # (tone, time, 2): the carriers in float32
    rounded_amplitudes: Array  # (term, 2): one channel's, likewise
    used: Array  # (term): 1 or 0
    values: Array  # (order, tone): w and d
    steps: Array  # (parameter)
    covariance: Array  # (parameter, parameter)
    carriers: Array  # (term, time, 2): only with drift
    amplitudes: Array  # (channel, term, 2)
    energy: Array  # (channel)
    noise: Array  # (channel)
    gram: Array  # (column, column), swept on the linear columns
    sums: Array  # (channel, column)
    steady_sums: Array  # (tone, channel, 4): as `mirrored.take_sums` leaves them
    summed_at: Array  # (tone): the w of those, or NaN
    moments: Array  # (2, power, 2)
    slopes: Array  # (2, parameter)
    pivots: Array  # (column)
    is_quick: Array  # 1 or 0


def new_joint(shape: Shape, tones: int, has_drift: bool, removes_dc: bool) -> Joint:
    orders, linear, t = 1 + has_drift, 2 * (1 + tones), np.arange(shape.window) - (shape.window - 1) / 2
    count, tapers = orders * tones, np.array([np.ones(len(t)), 1 + np.cos(2 * np.pi * t / len(t))])
    columns, channels = linear + 2 * count, shape.channels
    sizes = [
        (1 + tones,), (2, tones), (count,), (count, count), (1 + tones, shape.window * has_drift, 2),
        (channels, 1 + tones, 2), (channels,), (channels,), (columns, columns), (channels, columns),
        (tones, channels, 4), (tones,), (2, 6, 2), (2, count), (columns,), (),
    ]  # fmt: skip
    weights = tapers[:, None] * t ** np.arange(3 * orders)[:, None]
    arrays = (aligned_zeros((*size, LANES)) for size in sizes)
    rounded = (aligned_zeros((*size, 2, LANES), np.float32) for size in ((tones, shape.window), (1 + tones,)))
    quick, precise = (mirrored.new_table(weights, precision) for precision in (np.float32, np.float64))
    joint = Joint(orders, shape.parts * removes_dc, weights, weights.sum(2), quick, precise, *rounded, *arrays)
    joint.used[0], joint.carriers[0, :, 0] = removes_dc, 1
    return joint


@kernel
def update_carrier(joint: Joint, tone: int) -> None:
    """cos and sin of a drifting tone's phase, from two nested rotations."""
    carrier, start = joint.carriers[1 + tone], -(joint.carriers.shape[1] - 1) / 2
    for lane in range(LANES):
        w, d = joint.values[0, tone, lane], joint.values[1, tone, lane]
        for n, angle in enumerate((w * start + d * start * start / 2, w + d * (start + 0.5), d)):
            carrier[n, 0, lane], carrier[n, 1, lane] = math.cos(angle), math.sin(angle)
    cos, sin = load(carrier, 0, 0), load(carrier, 0, 1)
    turn_cos, turn_sin = load(carrier, 1, 0), load(carrier, 1, 1)
    bend_cos, bend_sin = load(carrier, 2, 0), load(carrier, 2, 1)
    for n in range(len(carrier)):
        store(cos, carrier, n, 0)
        store(sin, carrier, n, 1)
        cos, sin = cos * turn_cos - sin * turn_sin, sin * turn_cos + cos * turn_sin
        turn_cos, turn_sin = turn_cos * bend_cos - turn_sin * bend_sin, turn_sin * bend_cos + turn_cos * bend_sin


@inline_kernel
def _moments(i: Array, q: Array, is_complex: bool, carrier: Array, weights: Array, used: Lanes, out: Array) -> None:
    """out[p] = the sum over time of weights[p] (i + j q) conj(carrier), for the first three rows of weights."""
    re0 = re1 = re2 = im0 = im1 = im2 = splat(0.0)
    for n in range(len(carrier)):
        cos, sin = load(carrier, n, 0), load(carrier, n, 1)
        re, im = load(i, n) * cos, -load(i, n) * sin
        if is_complex:
            re, im = re + load(q, n) * sin, im + load(q, n) * cos
        re0, im0 = re0 + re * weights[0, n], im0 + im * weights[0, n]
        re1, im1 = re1 + re * weights[1, n], im1 + im * weights[1, n]
        re2, im2 = re2 + re * weights[2, n], im2 + im * weights[2, n]
    for at, total in enumerate((re0, im0, re1, im1, re2, im2)):
        store(total * used, out, at // 2, at % 2)


@inline_kernel
def _factor(power: int) -> float:
    """The slope against the drift has t^2 / 2 in it."""
    return 0.5 if power == 2 else 1.0


@kernel
def _fill_drifting_gram(joint: Joint, tones: int, parts: int, taper: int) -> None:
    gram, moments, weights = joint.gram, joint.moments, joint.weights[taper]
    for a in range(1 + tones):
        for b in range(a + 1):
            used = load(joint.used, a) * load(joint.used, b)
            for part in range(2):
                for first in range(0, len(weights), 3):
                    row = joint.carriers[b, :, part]
                    _moments(row, row, False, joint.carriers[a], weights[first:], used, moments[part, first:])
            for power_a in range(3 if a else 1):
                for power_b in range(3 if b else 1):
                    p, scale = power_a + power_b, _factor(power_a) * _factor(power_b)
                    cc, sc = load(moments, 0, p, 0), -load(moments, 0, p, 1)
                    cs, ss = load(moments, 1, p, 0), -load(moments, 1, p, 1)
                    block = (cc, -cs, -sc, ss) if parts == 1 else (cc + ss, sc - cs, cs - sc, cc + ss)
                    for at, value in enumerate(block):
                        i, j = column(a, power_a, at // 2, tones), column(b, power_b, at % 2, tones)
                        store(value * scale, gram, min(i, j), max(i, j))


@kernel
def start(joint: Joint, values: Array, shape: Shape, taper: int) -> None:
    """Take the sums that no tone changes: each channel's against the DC level, and its energy."""
    weights, window, strongest = joint.precise.weights[taper], shape.window, splat(0.0)
    for k in range(shape.channels):
        energy = splat(0.0)
        store(energy, joint.sums, k, 1)
        for part in range(shape.parts):
            total, row = splat(0.0), values[k * shape.parts + part]
            for n in range(len(weights)):
                late, early = load(row, window // 2 + n), load(row, (window - 1) // 2 - n)
                total += (late + early) * weights[n, 0]
                energy += fused(late, late, early * early) * weights[n, 0]
            store(total * load(joint.used, 0), joint.sums, k, part)
        store(energy, joint.energy, k)
        strongest = larger(energy, strongest)
    most = _QUICK_POWER * shape.window * shape.parts * (shape.window >= _QUICK_WINDOW)
    store(if_below(strongest, most, splat(1.0), 0.0), joint.is_quick)
    joint.summed_at.fill(math.nan)


@kernel
def _fill_steady_sums(joint: Joint, tones: int, values: Array, shape: Shape, taper: int) -> None:
    """Each lane in the precision that it needs. The sums of a tone that has not moved in any lane still stand."""
    for tone in range(tones):
        w, used, own = load(joint.values, 0, tone), load(joint.used, 1 + tone), joint.steady_sums[tone]
        is_due = if_below(absolute(w - load(joint.summed_at, tone)), TINY, 0.0, used)
        store_where(is_due, w, joint.summed_at, tone)
        is_quick = is_due * load(joint.is_quick)
        if any_lane(is_quick):
            mirrored.take_sums(w, values, shape, taper, joint.quick, is_quick, own)
        if any_lane(is_due - is_quick):
            mirrored.take_sums(w, values, shape, taper, joint.precise, is_due - is_quick, own)
        for k in range(shape.channels):
            for at in (0, 1, 2, 3):
                total = if_below(0.0, used, load(own, k, at), 0.0)
                store(total, joint.sums, k, column(1 + tone, at // 2, at % 2, tones))


@kernel
def _fill_drifting_sums(joint: Joint, tones: int, values: Array, shape: Shape, weights: Array) -> None:
    sums, moments = joint.sums, joint.moments[0]
    for k in range(shape.channels):
        i, q = values[k * shape.parts], values[(k + 1) * shape.parts - 1]
        for term in range(1, 1 + tones):
            _moments(i, q, shape.parts == 2, joint.carriers[term], weights, load(joint.used, term), moments)
            for power in range(3):
                for part in range(2):
                    store(load(moments, power, part) * _factor(power), sums, k, column(term, power, part, tones))


@inline_kernel
def _along_slope(joint: Joint, k: int, p: int, tones: int, im: Lanes, re: Lanes) -> Lanes:
    """Channel k's slope against parameter p is j a times that parameter's pair of columns."""
    a_re, a_im = read_pair(joint.amplitudes, k, 1 + (p if p < tones else p - tones))
    return a_re * im - a_im * re


@inline_kernel
def _times_sums(joint: Joint, k: int, at: int, linear: int) -> Pair:
    """Columns `at` and `at + 1` of the swept matrix, times a channel's sums against the linear columns."""
    gram, sums = joint.gram, joint.sums
    even = odd = splat(0.0)
    for term in range(linear // 2):
        re, im = load(sums, k, 2 * term), load(sums, k, 2 * term + 1)
        even, odd = even + load(gram, 2 * term, at) * re, odd + load(gram, 2 * term + 1, at + 1) * im
        if joint.orders == 2:
            even, odd = even + load(gram, 2 * term + 1, at) * im, odd + load(gram, 2 * term, at + 1) * re
    return even, odd


@kernel
def _freedom(joint: Joint, tones: int, shape: Shape) -> Lanes:
    """What a channel has left after its DC level, its phasors and its share of the parameters."""
    freedom = splat(float(shape.parts * shape.window - joint.levels))
    for tone in range(tones):
        freedom -= load(joint.used, 1 + tone) * (2 + joint.orders / shape.channels)
    return freedom


@kernel
def fit(joint: Joint, tones: int, values: Array, shape: Shape, taper: int) -> None:
    """The amplitudes and noise at the present parameters, then their covariance and step. `start` comes first."""
    gram, sums, amplitudes = joint.gram, joint.sums, joint.amplitudes
    information, score, linear, count = joint.covariance, joint.slopes[0], 2 * (1 + tones), joint.orders * tones
    has_drift = joint.orders == 2
    if has_drift:
        for tone in range(tones):
            update_carrier(joint, tone)
        _fill_drifting_gram(joint, tones, shape.parts, taper)
        _fill_drifting_sums(joint, tones, values, shape, joint.weights[taper])
    else:
        fill_steady(gram, tones, joint.values[0], joint.used, shape, taper, joint.totals[taper])
        _fill_steady_sums(joint, tones, values, shape, taper)
    sweep(gram, linear, linear + 2 * count, 1 if has_drift else 2, joint.pivots)
    for p in range(count):
        store(splat(0.0), score, p)
        for q in range(count):
            store(splat(0.0), information, p, q)
    freedom = _freedom(joint, tones, shape)
    for k in range(shape.channels):
        left = energy = load(joint.energy, k)
        for term in range(1 + tones):
            re, im = _times_sums(joint, k, 2 * term, linear)
            store_pair(re, im, amplitudes, k, term)
            left -= re * load(sums, k, 2 * term) + im * load(sums, k, 2 * term + 1)
        store(larger(left, larger(energy * RESOLUTION, TINY)) / freedom, joint.noise, k)
        weight = 1.0 / load(joint.noise, k)
        for p in range(count):
            at = linear + 2 * p
            im, re = _times_sums(joint, k, at, linear)
            pull = _along_slope(joint, k, p, tones, load(sums, k, at) - im, load(sums, k, at + 1) - re)
            store(load(score, p) + pull * weight, score, p)
            for q in range(p, count):
                to = linear + 2 * q
                im = _along_slope(joint, k, q, tones, load(gram, at, to), load(gram, at, to + 1))
                re = _along_slope(joint, k, q, tones, load(gram, at + 1, to), load(gram, at + 1, to + 1))
                store(load(information, p, q) + _along_slope(joint, k, p, tones, im, re) * weight, information, p, q)
    for p in range(count):
        store(load(information, p, p) * (1 + _RIDGE), information, p, p)
    sweep(information, count, count, 1, joint.pivots)
    for p in range(count):
        total = splat(0.0)
        for q in range(count):
            total += load(information, p, q) * load(score, q)
        store(total, joint.steps, p)


@kernel
def subtract(joint: Joint, tones: int, values: Array, shape: Shape, residual: Array) -> None:
    """Write what the fit leaves of each row, in the tile's own precision. A lane with no tone is left as it is."""
    for tone in range(tones):
        if joint.orders == 1:
            make_carrier(joint.values[0, tone], joint.rounded[tone])
            continue
        for n in range(shape.window):
            cos, sin = read_pair(joint.carriers, 1 + tone, n)
            store_pair(cos, sin, joint.rounded, tone, n)
    for k in range(shape.channels):
        for term in range(1 + tones):
            (re, im), used = read_pair(joint.amplitudes, k, term), load(joint.used, max(term, 1))
            store_pair(re * used, im * used, joint.rounded_amplitudes, term)
        if shape.parts == 2:
            _subtract_from_channel(joint, tones, values, 2 * k, True, shape.window, residual)
        else:
            _subtract_from_channel(joint, tones, values, k, False, shape.window, residual)


@inline_kernel
def _subtract_from_channel(
    joint: Joint, tones: int, values: Array, row: int, is_complex: bool, window: int, residual: Array
) -> None:
    amplitudes, carriers = joint.rounded_amplitudes, joint.rounded
    (level_i, level_q), (first_re, first_im) = read_pair(amplitudes, 0), read_pair(amplitudes, 1)
    for n in range(window):
        cos, sin = read_pair(carriers, 0, n)
        i = read(values, row, n) - level_i - first_re * cos + first_im * sin
        q = read(values, row + is_complex, n) - level_q - first_im * cos - first_re * sin
        for tone in range(1, tones):
            (re, im), (cos, sin) = read_pair(amplitudes, 1 + tone), read_pair(carriers, tone, n)
            i, q = i - re * cos + im * sin, q - im * cos - re * sin
        store(i, residual, row, n)
        if is_complex:
            store(q, residual, row + 1, n)


@kernel
def _phase_slopes(joint: Joint, tones: int, tone: int, k: int, out: Array) -> None:
    """How channel k's phase of this tone moves with each parameter."""
    gram, at, (re, im) = joint.gram, 2 + 2 * tone, read_pair(joint.amplitudes, k, 1 + tone)
    scale = 1.0 / larger(re * re + im * im, TINY)
    for p in range(joint.orders * tones):
        to = 2 * (1 + tones + p)
        re_moves = _along_slope(joint, k, p, tones, load(gram, at, to), load(gram, at, to + 1))
        im_moves = _along_slope(joint, k, p, tones, load(gram, at + 1, to), load(gram, at + 1, to + 1))
        store((im * re_moves - re * im_moves) * scale, out, p)


@kernel
def _variance_of(joint: Joint, count: int, other: float) -> Lanes:
    """What the parameters' errors add to a phase whose slopes are row 0, plus `other` times row 1."""
    slopes, total = joint.slopes, splat(0.0)
    for p in range(count):
        for q in range(count):
            with_p, with_q = (
                load(slopes, 0, p) + other * load(slopes, 1, p),
                load(slopes, 0, q) + other * load(slopes, 1, q),
            )
            total += with_p * load(joint.covariance, p, q) * with_q
    return total


@kernel
def export(joint: Joint, tones: int, tone: int, shape: Shape, reference: int, out: Record) -> None:
    """One tone, as the FIT that the detector and the result table take. `phase.solve` explains the corrections."""
    gram, at, count, freedom = joint.gram, 2 + 2 * tone, joint.orders * tones, _freedom(joint, tones, shape)
    rr, ri, ii = load(gram, at, at), load(gram, at, at + 1), load(gram, at + 1, at + 1)
    per_determinant = 1.0 / (rr * ii - ri * ri)
    for k in range(shape.channels):
        re, im = read_pair(joint.amplitudes, k, 1 + tone)
        per_power, across = 1.0 / larger(re * re + im * im, TINY), im * im * rr - 2.0 * re * im * ri + re * re * ii
        store(re, out.phasor, 2 * k)
        store(im, out.phasor, 2 * k + 1)
        store(across * per_determinant, out.explained, k)
        store(across * per_power * per_power, out.phase_gain, k)
        store(load(joint.noise, k), out.noise, k)
    _phase_slopes(joint, tones, tone, reference, joint.slopes[0])
    of_reference = load(out.noise, reference) * load(out.phase_gain, reference)
    for k in range(shape.channels):
        _phase_slopes(joint, tones, tone, k, joint.slopes[1])
        own = larger(load(out.noise, k) * load(out.phase_gain, k) + of_reference, TINY)
        store(freedom / (freedom - 1.0) + _variance_of(joint, count, -1.0) / own, out.inflation, k)
    store(_variance_of(joint, count, 0.0), out.shared_variance)
    store(load(joint.values, 0, tone), out.frequency)
    store(load(joint.steps, tone), out.step)
    widening = freedom / larger(freedom - (4 - 2 / shape.channels), 2.0)
    store(load(joint.covariance, tone, tone) * widening, out.frequency_variance)
    store(load(joint.values, 1, tone) if joint.orders == 2 else splat(math.nan), out.drift)
    store(splat(0.0), out.spread)
    store(splat(1.0), out.coherence)
