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
from radar_pipeline.dsp.filters import folded
from radar_pipeline.dsp.filters.phase import RESOLUTION, make_carrier
from radar_pipeline.dsp.simd.compiler import Record, inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import (
    LANES,
    Lanes,
    aligned_zeros,
    any_lane,
    below,
    if_below,
    larger,
    like,
    load,
    read,
    splat,
    store,
)
from radar_pipeline.dsp.simd.tiles import Shape

_TINY = 1e-290
# A lane's sums are taken in float32 if its rows are no stronger than this over their floor, which is about 1. What the
# fit leaves is then good to 0.1%. A shorter window can be so full of tones that its floor is no guide.
_QUICK_POWER, _QUICK_WINDOW = 5e3, 64
_RIDGE = 1e-11  # keeps a lane whose tones have run together finite, so that it can be rejected


class Joint(NamedTuple):
    """Every array but `weights` ends in the lane. *Term* 0 is the DC level, and term 1 + m is tone m.

    A fit of the first `tones` tones numbers its parameters order * tones + tone, with order 0 for w and 1 for d. Its
    columns are the pairs of its terms, and then a pair for each parameter.
    """

    orders: int  # 1, or 2 with drift
    levels: int  # columns of the DC level that are fitted: 0, or one for each part
    weights: Array  # (taper, power, time): the taper times t to that power
    halves: folded.Folded
    rounded: Array  # (time, 2): one carrier in float32
    used: Array  # (term): 1 or 0
    values: Array  # (order, tone): w and d
    steps: Array  # (parameter)
    covariance: Array  # (parameter, parameter)
    carriers: Array  # (term, time, 2)
    amplitudes: Array  # (channel, linear column)
    energy: Array  # (channel)
    noise: Array  # (channel)
    gram: Array  # (column, column), swept on the linear columns
    sums: Array  # (channel, column)
    moments: Array  # (2, power, 2)
    slopes: Array  # (2, parameter)
    pivots: Array  # (column)
    is_quick: Array  # 1 or 0


def new_joint(shape: Shape, tones: int, has_drift: bool, removes_dc: bool) -> Joint:
    orders, linear, t = 1 + has_drift, 2 * (1 + tones), np.arange(shape.window) - (shape.window - 1) / 2
    count, tapers = orders * tones, np.array([np.ones(len(t)), 1 + np.cos(2 * np.pi * t / len(t))])
    sizes = [
        (1 + tones,), (2, tones), (count,), (count, count), (1 + tones, shape.window, 2), (shape.channels, linear),
        (shape.channels,), (shape.channels,), (linear + 2 * count,) * 2, (shape.channels, linear + 2 * count),
        (2, 6, 2), (2, count), (linear + 2 * count,), (),
    ]  # fmt: skip
    weights = tapers[:, None] * t ** np.arange(3 * orders)[:, None]
    arrays = (aligned_zeros((*size, LANES)) for size in sizes)
    rounded = aligned_zeros((shape.window, 2, LANES), np.float32)
    joint = Joint(orders, shape.parts * removes_dc, weights, folded.new_folded(weights), rounded, *arrays)
    joint.used[0], joint.carriers[0, :, 0] = removes_dc, 1
    return joint


@kernel
def update_carrier(joint: Joint, tone: int) -> None:
    """cos and sin of the tone's phase. With drift they come from two nested rotations."""
    carrier, start = joint.carriers[1 + tone], -(joint.carriers.shape[1] - 1) / 2
    if joint.orders == 1:
        make_carrier(joint.values[0, tone], carrier)
        return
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


@kernel
def _sweep(matrix: Array, count: int, size: int, pivots: Array) -> None:
    """Sweeps the first `count` pivots of ((A, B), (B', C)), which gives ((inv A, inv A B), (., C - B' inv A B)).

    It reads and works on the upper triangle, and mirrors that at the end. A pivot of zero, from a column that is not
    used, is taken as 1. `pivots` is room for one row.
    """
    for p in range(count):
        inverse = 1.0 / if_below(_TINY, load(matrix, p, p), load(matrix, p, p), 1.0)
        for j in range(size):
            store(load(matrix, min(p, j), max(p, j)), pivots, j)
        for i in range(size):
            factor = load(pivots, i) * inverse
            for j in range(i, size * (i != p)):
                store(load(matrix, i, j) - factor * load(pivots, j), matrix, i, j)
            store(factor, matrix, min(i, p), max(i, p))
        store(-inverse, matrix, p, p)
    for i in range(size):
        for j in range(i, count if i < count else size):
            value = -load(matrix, i, j) if i < count else load(matrix, i, j)
            store(value, matrix, i, j)
            store(value, matrix, j, i)


@inline_kernel
def _moments(i: Array, q: Array, is_complex: bool, carrier: Array, weights: Array, used: Lanes, out: Array) -> None:
    """out[p] = the sum over time of weights[p] (i + j q) conj(carrier), for up to three rows of weights."""
    re0 = re1 = re2 = im0 = im1 = im2 = splat(0.0)
    for n in range(len(carrier)):
        cos, sin = load(carrier, n, 0), load(carrier, n, 1)
        re, im = load(i, n) * cos, -load(i, n) * sin
        if is_complex:
            re, im = re + load(q, n) * sin, im + load(q, n) * cos
        re0, im0 = re0 + re * weights[0, n], im0 + im * weights[0, n]
        re1, im1 = re1 + re * weights[1, n], im1 + im * weights[1, n]
        if len(weights) > 2:
            re2, im2 = re2 + re * weights[2, n], im2 + im * weights[2, n]
    for at, total in enumerate((re0, im0, re1, im1, re2, im2)):
        store(total * used, out, at // 2, at % 2)


@inline_kernel
def _column(term: int, power: int, tones: int) -> tuple[int, float]:
    """The first column of a term's pair times t to that power, and the factor that its slope has."""
    return 2 * (term + power * tones), 0.5 if power == 2 else 1.0


@kernel
def _fill_gram(joint: Joint, tones: int, parts: int, taper: int) -> None:
    gram, moments, weights = joint.gram, joint.moments, joint.weights[taper]
    for a in range(1 + tones):
        for b in range(a + 1):
            used = load(joint.used, a) * load(joint.used, b)
            if joint.orders == 1 and a == b and (parts == 2 or a == 0):
                folded.own_moments(joint.halves.totals[taper], used, moments)
            elif joint.orders == 1:
                folded.carrier_moments(joint.carriers[a], joint.carriers[b], joint.halves.weights[taper], used, moments)
            else:
                for part in range(2):
                    for first in range(0, len(weights), 3):
                        row = joint.carriers[b, :, part]
                        _moments(row, row, False, joint.carriers[a], weights[first:], used, moments[part, first:])
            for power_a in range(1 + joint.orders * (a > 0)):
                for power_b in range(1 + joint.orders * (b > 0)):
                    (i, scale_a), (j, scale_b), p = (
                        _column(a, power_a, tones),
                        _column(b, power_b, tones),
                        power_a + power_b,
                    )
                    cc, sc = load(moments, 0, p, 0), -load(moments, 0, p, 1)
                    cs, ss = load(moments, 1, p, 0), -load(moments, 1, p, 1)
                    block = (cc, -cs, -sc, ss) if parts == 1 else (cc + ss, sc - cs, cs - sc, cc + ss)
                    for at, value in enumerate(block):
                        store(value * (scale_a * scale_b), gram, i + at // 2, j + at % 2)
                        store(value * (scale_a * scale_b), gram, j + at % 2, i + at // 2)


@kernel
def start(joint: Joint, values: Array, shape: Shape, taper: int) -> None:
    """Take the sums that no tone changes: each channel's against the DC level, and its energy."""
    weights, strongest = joint.weights[taper, 0], splat(0.0)
    for k in range(shape.channels):
        energy = splat(0.0)
        store(energy, joint.sums, k, 1)
        for part in range(shape.parts):
            total = splat(0.0)
            for n in range(shape.window):
                value = load(values, k * shape.parts + part, n)
                total, energy = total + value * weights[n], energy + value * weights[n] * value
            store(total * load(joint.used, 0), joint.sums, k, part)
        store(energy, joint.energy, k)
        strongest = larger(energy, strongest)
    most = _QUICK_POWER * shape.window * shape.parts * (shape.window >= _QUICK_WINDOW)
    store(if_below(strongest, most, splat(1.0), 0.0), joint.is_quick)


@kernel
def _fill_steady_sums(
    joint: Joint, tones: int, values: Array, shape: Shape, taper: int, table: Array, settled: Lanes
) -> None:
    """Fill the lanes that need the table's precision."""
    is_precise = below(load(joint.is_quick), load(joint.used, 1))
    wanted = 1.0 - is_precise if table.itemsize == 4 else is_precise
    for term in range(1, 1 + tones):
        used = load(joint.used, term)
        if not any_lane(wanted * (1.0 - settled) * (used if any_lane(settled) else splat(1.0))):
            continue
        folded.weigh(joint.carriers[term], joint.halves.weights[taper], table)
        for k in range(shape.channels):
            i, q = values[k * shape.parts], values[(k + 1) * shape.parts - 1]
            for at, total in enumerate(folded.sample_moments(i, q, shape.parts == 2, shape.window, table)):
                column = _column(term, at // 2, tones)[0] + at % 2
                store(if_below(0.0, wanted, total * used, load(joint.sums, k, column)), joint.sums, k, column)


@kernel
def _fill_sums(joint: Joint, tones: int, values: Array, shape: Shape, weights: Array) -> None:
    sums, moments, needed = joint.sums, joint.moments[0], weights[: 1 + joint.orders]
    for k in range(shape.channels):
        i, q = values[k * shape.parts], values[(k + 1) * shape.parts - 1]
        for term in range(1, 1 + tones):
            _moments(i, q, shape.parts == 2, joint.carriers[term], needed, load(joint.used, term), moments)
            for power in range(1 + joint.orders):
                at, scale = _column(term, power, tones)
                store(load(moments, power, 0) * scale, sums, k, at)
                store(load(moments, power, 1) * scale, sums, k, at + 1)


@inline_kernel
def _along_slope(amplitudes: Array, k: int, tone: int, first: Lanes, second: Lanes) -> Lanes:
    """Channel k's slope against a tone's parameter is j a times that parameter's pair of columns."""
    return load(amplitudes, k, 2 + 2 * tone) * second - load(amplitudes, k, 3 + 2 * tone) * first


@kernel
def _freedom(joint: Joint, tones: int, shape: Shape) -> Lanes:
    """What a channel has left after its DC level, its phasors and its share of the parameters."""
    freedom = splat(float(shape.parts * shape.window - joint.levels))
    for tone in range(tones):
        freedom -= load(joint.used, 1 + tone) * (2 + joint.orders / shape.channels)
    return freedom


@kernel
def fit(joint: Joint, tones: int, values: Array, shape: Shape, taper: int, settled: Lanes) -> None:
    """The amplitudes and noise at the present parameters, then their covariance and step. `start` comes first.

    `settled` is 1 in the lanes whose parameters have not moved since the last fit. Give it only if nothing else has
    changed since, and otherwise 0.
    """
    gram, sums, amplitudes = joint.gram, joint.sums, joint.amplitudes
    information, score, linear, count = joint.covariance, joint.slopes[0], 2 * (1 + tones), joint.orders * tones
    for tone in range(tones):
        update_carrier(joint, tone)
    _fill_gram(joint, tones, shape.parts, taper)
    if joint.orders == 1:
        _fill_steady_sums(joint, tones, values, shape, taper, joint.halves.quick, settled)
        _fill_steady_sums(joint, tones, values, shape, taper, joint.halves.precise, settled)
    else:
        _fill_sums(joint, tones, values, shape, joint.weights[taper])
    _sweep(gram, linear, linear + 2 * count, joint.pivots)
    for p in range(count):
        store(splat(0.0), score, p)
        for q in range(count):
            store(splat(0.0), information, p, q)
    freedom = _freedom(joint, tones, shape)
    for k in range(shape.channels):
        left = energy = load(joint.energy, k)
        for i in range(linear):
            total = splat(0.0)
            for j in range(linear):
                total += load(gram, i, j) * load(sums, k, j)
            store(total, amplitudes, k, i)
            left -= total * load(sums, k, i)
        store(larger(left, larger(energy * RESOLUTION, _TINY)) / freedom, joint.noise, k)
        weight = 1.0 / load(joint.noise, k)
        for p in range(count):
            at = linear + 2 * p
            first, second = load(sums, k, at), load(sums, k, at + 1)
            for i in range(linear):
                first -= load(gram, i, at) * load(sums, k, i)
                second -= load(gram, i, at + 1) * load(sums, k, i)
            store(load(score, p) + _along_slope(amplitudes, k, p % tones, first, second) * weight, score, p)
            for q in range(p, count):
                to = linear + 2 * q
                first = _along_slope(amplitudes, k, q % tones, load(gram, at, to), load(gram, at, to + 1))
                second = _along_slope(amplitudes, k, q % tones, load(gram, at + 1, to), load(gram, at + 1, to + 1))
                added = _along_slope(amplitudes, k, p % tones, first, second) * weight
                store(load(information, p, q) + added, information, p, q)
    for p in range(count):
        store(load(information, p, p) * (1 + _RIDGE), information, p, p)
    _sweep(information, count, count, joint.pivots)
    for p in range(count):
        total = splat(0.0)
        for q in range(count):
            total += load(information, p, q) * load(score, q)
        store(total, joint.steps, p)


@kernel
def subtract(joint: Joint, tones: int, values: Array, shape: Shape, residual: Array) -> None:
    """Write what the fit leaves of each row, in the tile's own precision. A lane with no tone is left as it is."""
    carrier = joint.rounded
    for term in range(1, 1 + tones):
        source, used, precise = values if term == 1 else residual, load(joint.used, term), joint.carriers[term]
        for n in range(shape.window):
            store(load(precise, n, 0), carrier, n, 0)
            store(load(precise, n, 1), carrier, n, 1)
        for row in range(shape.channels * shape.parts):
            k, part = row // shape.parts, row % shape.parts
            level = like(load(joint.amplitudes, k, part) * used * (term == 1), values)
            re = like(load(joint.amplitudes, k, 2 * term) * used, values)
            im = like(load(joint.amplitudes, k, 2 * term + 1) * used, values)
            with_cos, with_sin = (im, re) if part else (re, -im)
            for n in range(shape.window):
                left = read(source, row, n) - level - with_cos * read(carrier, n, 0) - with_sin * read(carrier, n, 1)
                store(left, residual, row, n)


@kernel
def _phase_slopes(joint: Joint, tones: int, tone: int, k: int, out: Array) -> None:
    """How channel k's phase of this tone moves with each parameter."""
    gram, amplitudes, at = joint.gram, joint.amplitudes, 2 + 2 * tone
    re, im = load(amplitudes, k, at), load(amplitudes, k, at + 1)
    scale = 1.0 / larger(re * re + im * im, _TINY)
    for p in range(joint.orders * tones):
        to = 2 * (1 + tones + p)
        re_moves = _along_slope(amplitudes, k, p % tones, load(gram, at, to), load(gram, at, to + 1))
        im_moves = _along_slope(amplitudes, k, p % tones, load(gram, at + 1, to), load(gram, at + 1, to + 1))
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
    """One tone, as the FIT that the judge and the result table take. `phase.solve` explains the corrections."""
    gram, at, count, freedom = joint.gram, 2 + 2 * tone, joint.orders * tones, _freedom(joint, tones, shape)
    rr, ri, ii = load(gram, at, at), load(gram, at, at + 1), load(gram, at + 1, at + 1)
    per_determinant = 1.0 / (rr * ii - ri * ri)
    for k in range(shape.channels):
        re, im = load(joint.amplitudes, k, at), load(joint.amplitudes, k, at + 1)
        per_power, across = 1.0 / larger(re * re + im * im, _TINY), im * im * rr - 2.0 * re * im * ri + re * re * ii
        store(re, out.phasor, 2 * k)
        store(im, out.phasor, 2 * k + 1)
        store(across * per_determinant, out.explained, k)
        store(across * per_power * per_power, out.phase_gain, k)
        store(load(joint.noise, k), out.noise, k)
    _phase_slopes(joint, tones, tone, reference, joint.slopes[0])
    of_reference = load(out.noise, reference) * load(out.phase_gain, reference)
    for k in range(shape.channels):
        _phase_slopes(joint, tones, tone, k, joint.slopes[1])
        own = larger(load(out.noise, k) * load(out.phase_gain, k) + of_reference, _TINY)
        store(freedom / (freedom - 1.0) + _variance_of(joint, count, -1.0) / own, out.inflation, k)
    store(_variance_of(joint, count, 0.0), out.shared_variance)
    store(load(joint.values, 0, tone), out.frequency)
    store(load(joint.steps, tone), out.step)
    widening = freedom / larger(freedom - (4 - 2 / shape.channels), 2.0)
    store(load(joint.covariance, tone, tone) * widening, out.frequency_variance)
    store(load(joint.values, 1, tone) if joint.orders == 2 else splat(math.nan), out.drift)
    store(splat(0.0), out.spread)
    store(splat(1.0), out.coherence)
