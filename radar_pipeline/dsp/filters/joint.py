"""Fits several tones at once, each with its own drift: the phase filter and its iteration, in their general form.

Tone m is Re or all of a_km exp(j (w_m t + d_m t^2 / 2)). For given w and d the model is linear, with the columns
(DC level, then two for each tone). Its slopes against w and d lie in the span of the same columns times t and t^2 / 2.
So one Gram matrix, shared by all channels, gives the amplitudes, the Fisher information and the Gauss-Newton step.
A lane with fewer tones than the others has zeros for the columns that it does not use.
"""

import math
from typing import NamedTuple

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.filters.phase import RESOLUTION
from radar_pipeline.dsp.simd.compiler import inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import LANES, Lanes, Record, aligned_zeros, larger, load, splat, store
from radar_pipeline.dsp.simd.tiles import Shape

_TINY = 1e-290
_RIDGE = 1e-11  # keeps a lane whose tones have run together finite, so that it can be rejected


class Joint(NamedTuple):
    """Every array ends in the lane. A parameter's index is order * tones + tone, with order 0 for w and 1 for d."""

    levels: int  # columns for the DC level: 0, or one for each part
    orders: int  # 1, or 2 with drift
    used: Array  # (tone): 1 or 0
    parameters: Array  # (parameter)
    steps: Array  # (parameter)
    covariance: Array  # (parameter, parameter)
    carriers: Array  # (tone, time, 2)
    amplitudes: Array  # (channel, linear column)
    noise: Array  # (channel)
    gram: Array  # (column, column), swept on the linear columns
    sums: Array  # (channel, column)
    columns: Array  # (2, column): at one instant
    slopes: Array  # (2, parameter)


def new_joint(shape: Shape, tones: int, has_drift: bool, removes_dc: bool) -> Joint:
    levels, orders = shape.parts * removes_dc, 1 + has_drift
    count, width = orders * tones, levels + 2 * tones * (1 + orders)
    sizes = [
        (tones,), (count,), (count,), (count, count), (tones, shape.window, 2), (shape.channels, levels + 2 * tones),
        (shape.channels,), (width, width), (shape.channels, width), (2, width), (2, count),
    ]  # fmt: skip
    return Joint(levels, orders, *(aligned_zeros((*size, LANES)) for size in sizes))


@kernel
def make_carrier(joint: Joint, tone: int) -> None:
    """cos and sin of the tone's phase, by two nested rotations; zero in the lanes that do not use it."""
    carrier, tones, start = joint.carriers[tone], len(joint.used), -(joint.carriers.shape[1] - 1) / 2
    for lane in range(LANES):
        w, d = joint.parameters[tone, lane], joint.parameters[tones + tone, lane] if joint.orders == 2 else 0.0
        for n, angle in enumerate((w * start + d * start * start / 2, w + d * (start + 0.5), d)):
            carrier[n, 0, lane], carrier[n, 1, lane] = math.cos(angle), math.sin(angle)
    used = load(joint.used, tone)
    cos, sin, turn_cos, turn_sin = (
        load(carrier, 0, 0) * used,
        load(carrier, 0, 1) * used,
        load(carrier, 1, 0),
        load(carrier, 1, 1),
    )
    bend_cos, bend_sin = load(carrier, 2, 0), load(carrier, 2, 1)
    for n in range(len(carrier)):
        store(cos, carrier, n, 0)
        store(sin, carrier, n, 1)
        cos, sin = cos * turn_cos - sin * turn_sin, sin * turn_cos + cos * turn_sin
        turn_cos, turn_sin = turn_cos * bend_cos - turn_sin * bend_sin, turn_sin * bend_cos + turn_cos * bend_sin


@kernel
def _sweep(matrix: Array, count: int) -> None:
    """Sweeps the first `count` pivots of ((A, B), (B', C)), which gives ((inv A, inv A B), (., C - B' inv A B)).

    A pivot of zero, from a column that is not used, is taken as 1.
    """
    size = len(matrix)
    for p in range(count):
        for lane in range(LANES):
            matrix[p, p, lane] = matrix[p, p, lane] if matrix[p, p, lane] > _TINY else 1.0
        inverse = 1.0 / load(matrix, p, p)
        store(splat(1.0), matrix, p, p)
        for j in range(size):
            store(load(matrix, p, j) * inverse, matrix, p, j)
        for i in range(size):
            if i != p:
                factor = load(matrix, i, p)
                store(splat(0.0), matrix, i, p)
                for j in range(size):
                    store(load(matrix, i, j) - factor * load(matrix, p, j), matrix, i, j)


@kernel
def _accumulate(joint: Joint, values: Array, shape: Shape, taper: Array) -> None:
    """The Gram matrix, each channel's sums against the columns, and in `noise` its energy."""
    gram, sums, columns, carriers, energy = joint.gram, joint.sums, joint.columns, joint.carriers, joint.noise
    width, tones, zero = len(gram), len(joint.used), splat(0.0)
    for i in range(width):
        for j in range(width):
            store(zero, gram, i, j)
        for k in range(shape.channels):
            store(zero, sums, k, i)
            store(zero, energy, k)
    for part in range(2):
        for level in range(joint.levels):
            store(splat(1.0 if part == level else 0.0), columns, part, level)
    for n in range(shape.window):
        t = n - (shape.window - 1) / 2
        for order in range(joint.orders + 1):
            for tone in range(tones):
                power, at = (1.0, t, t * t / 2)[order], joint.levels + 2 * (order * tones + tone)
                cos, sin = load(carriers, tone, n, 0) * power, load(carriers, tone, n, 1) * power
                store(cos, columns, 0, at)
                store(sin, columns, 1, at)
                store(-sin, columns, 0, at + 1)
                store(cos, columns, 1, at + 1)
        for part in range(shape.parts):
            for i in range(width):
                weighted = load(columns, part, i) * taper[n]
                for j in range(i + 1):
                    store(load(gram, i, j) + weighted * load(columns, part, j), gram, i, j)
                for k in range(shape.channels):
                    store(load(sums, k, i) + weighted * load(values, k * shape.parts + part, n), sums, k, i)
            for k in range(shape.channels):
                value = load(values, k * shape.parts + part, n)
                store(load(energy, k) + value * value * taper[n], energy, k)
    for i in range(width):
        for j in range(i):
            store(load(gram, i, j), gram, j, i)


@inline_kernel
def _along_slope(joint: Joint, k: int, parameter: int, first: Lanes, second: Lanes) -> Lanes:
    """Channel k's slope against a parameter is j a times that parameter's pair of columns."""
    at = joint.levels + 2 * (parameter % len(joint.used))
    return load(joint.amplitudes, k, at) * second - load(joint.amplitudes, k, at + 1) * first


@kernel
def fit(joint: Joint, values: Array, shape: Shape, taper: Array) -> None:
    """Amplitudes and noise at the present parameters; then those parameters' covariance and step."""
    gram, sums, amplitudes, information, score = (
        joint.gram,
        joint.sums,
        joint.amplitudes,
        joint.covariance,
        joint.slopes[0],
    )
    linear, count = amplitudes.shape[1], len(joint.parameters)
    freedom = splat(float(shape.parts * shape.window - joint.levels))
    for tone in range(len(joint.used)):
        make_carrier(joint, tone)
        freedom -= load(joint.used, tone) * (2 + joint.orders / shape.channels)
    _accumulate(joint, values, shape, taper)
    _sweep(gram, linear)
    for p in range(count):
        store(splat(0.0), score, p)
        for q in range(count):
            store(splat(0.0), information, p, q)
    for k in range(shape.channels):
        left = energy = load(joint.noise, k)
        for i in range(linear):
            total = splat(0.0)
            for j in range(linear):
                total += load(gram, i, j) * load(sums, k, j)
            store(total, amplitudes, k, i)
            left -= total * load(sums, k, i)
        noise = larger(left, larger(energy * RESOLUTION, _TINY)) / freedom
        store(noise, joint.noise, k)
        for p in range(count):
            at = linear + 2 * p
            first, second = load(sums, k, at), load(sums, k, at + 1)
            for i in range(linear):
                first -= load(gram, i, at) * load(sums, k, i)
                second -= load(gram, i, at + 1) * load(sums, k, i)
            store(load(score, p) + _along_slope(joint, k, p, first, second) / noise, score, p)
            for q in range(count):
                to = linear + 2 * q
                first = _along_slope(joint, k, q, load(gram, at, to), load(gram, at, to + 1))
                second = _along_slope(joint, k, q, load(gram, at + 1, to), load(gram, at + 1, to + 1))
                store(load(information, p, q) + _along_slope(joint, k, p, first, second) / noise, information, p, q)
    for p in range(count):
        store(load(information, p, p) * (1 + _RIDGE), information, p, p)
    _sweep(information, count)
    for p in range(count):
        total = splat(0.0)
        for q in range(count):
            total += load(information, p, q) * load(score, q)
        store(total, joint.steps, p)


@kernel
def subtract(joint: Joint, values: Array, shape: Shape, residual: Array) -> None:
    for row in range(shape.channels * shape.parts):
        k, part = row // shape.parts, row % shape.parts
        level = load(joint.amplitudes, k, part) if joint.levels else splat(0.0)
        for n in range(shape.window):
            store(load(values, row, n) - level, residual, row, n)
        for tone in range(len(joint.used)):
            carrier, at = joint.carriers[tone], joint.levels + 2 * tone
            re, im = load(joint.amplitudes, k, at), load(joint.amplitudes, k, at + 1)
            with_cos, with_sin = (im, re) if part else (re, -im)
            for n in range(shape.window):
                model = with_cos * load(carrier, n, 0) + with_sin * load(carrier, n, 1)
                store(load(residual, row, n) - model, residual, row, n)


@kernel
def _phase_slopes(joint: Joint, tone: int, k: int, out: Array) -> None:
    """How channel k's phase of this tone moves with each parameter."""
    gram, at, linear = joint.gram, joint.levels + 2 * tone, joint.amplitudes.shape[1]
    re, im = load(joint.amplitudes, k, at), load(joint.amplitudes, k, at + 1)
    for p in range(len(out)):
        to = linear + 2 * p
        re_moves = _along_slope(joint, k, p, load(gram, at, to), load(gram, at, to + 1))
        im_moves = _along_slope(joint, k, p, load(gram, at + 1, to), load(gram, at + 1, to + 1))
        store((im * re_moves - re * im_moves) / larger(re * re + im * im, _TINY), out, p)


@kernel
def export(joint: Joint, tone: int, shape: Shape, reference: int, out: Record) -> None:
    """One tone, as the FIT that the checks and the table take."""
    gram, at, count, slopes = joint.gram, joint.levels + 2 * tone, len(joint.parameters), joint.slopes
    rr, ri, ii = load(gram, at, at), load(gram, at, at + 1), load(gram, at + 1, at + 1)
    freedom = shape.parts * shape.window - joint.levels - 2
    for k in range(shape.channels):
        re, im = load(joint.amplitudes, k, at), load(joint.amplitudes, k, at + 1)
        power, across = larger(re * re + im * im, _TINY), im * im * rr - 2.0 * re * im * ri + re * re * ii
        store(re, out.phasor, 2 * k)
        store(im, out.phasor, 2 * k + 1)
        store(across / (rr * ii - ri * ri), out.explained, k)
        store(across / power / power, out.phase_gain, k)
        store(load(joint.noise, k), out.noise, k)
        store(splat(0.0), out.phase_slope, k)
    _phase_slopes(joint, tone, reference, slopes[0])
    for k in range(shape.channels):
        _phase_slopes(joint, tone, k, slopes[1])
        added = splat(0.0)
        for p in range(count):
            for q in range(count):
                apart_p, apart_q = load(slopes, 1, p) - load(slopes, 0, p), load(slopes, 1, q) - load(slopes, 0, q)
                added += apart_p * load(joint.covariance, p, q) * apart_q
        own = load(out.noise, k) * load(out.phase_gain, k) + load(out.noise, reference) * load(
            out.phase_gain, reference
        )
        store(freedom / (freedom - 1) + added / larger(own, _TINY), out.inflation, k)
    store(load(joint.parameters, tone), out.frequency)
    store(load(joint.steps, tone), out.step)
    store(load(joint.covariance, tone, tone) * (freedom / max(freedom - 4, 2)), out.frequency_variance)
    store(load(joint.parameters, len(joint.used) + tone) if joint.orders == 2 else splat(math.nan), out.drift)
