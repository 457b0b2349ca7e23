"""The spectrum of each channel of a tile, with no taper and with Hann's.

The transform is our own because it runs across the lanes of a tile, inside a kernel. It is not padded, so that the
cells of white noise are independent, and the Hann spectrum is a sum of three of them. A window whose length has a prime
factor above 13 gives up a few samples at its ends, here and nowhere else.
"""

import math
from typing import NamedTuple

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.simd.compiler import inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import (
    LANES,
    Pair,
    aligned_zeros,
    like,
    load,
    read,
    read_pair,
    splat,
    store,
    store_pair,
)
from radar_pipeline.dsp.simd.tiles import Shape

PLAIN, TAPERED = range(2)
HANN_BANDWIDTH = 1.5  # in cells: the factor by which the taper raises the noise on a tone
HANN_CORRELATION = 35 / 18  # so many neighbouring cells of a Hann spectrum are worth one that is independent

_RADICES = (4, 2, 3, 5, 7, 11, 13)


class Transform(NamedTuple):
    """Tables and scratch space."""

    first: int  # the window's sample at which it starts
    radices: Array  # a 2 if the 4s leave one, then the 4s, then the odd ones
    order: Array  # (point): digit reversal
    twiddle: Array  # (point, 2)
    quarter_turns: Array  # (point of the first quarter, 6): its twiddle, and that squared and cubed
    to_centre: Array  # (cell, 2): each cell's turn from the first sample to the window's centre
    butterfly: Array  # (13, 2, lane)
    dechirped: Array  # (2, time, lane): one channel
    per_channel: Array  # (lane): 1 over the number of live channels, for the caller to set
    dc: Array  # (channel, 2, lane): the Hann-weighted mean of the last samples, where that is taken out


class Spectra(NamedTuple):
    """White rows of unit variance give cells of unit power, under either taper."""

    channels: Array  # (PLAIN or TAPERED, channel, cell, 2, lane)
    power: Array  # (cell, lane): of the tapered ones, averaged over the live channels


def _radices_of(length: int) -> list[int] | None:
    radices = []
    for radix in _RADICES:
        while length % radix == 0:
            radices.append(radix)
            length //= radix
    return sorted(radices, key=lambda radix: (radix % 2, radix)) if length == 1 else None


def transform_length(window: int) -> int:
    return next(length for length in range(window, 0, -1) if _radices_of(length) is not None)


def new_transform(shape: Shape) -> Transform:
    length = transform_length(shape.window)
    radices, order = _radices_of(length) or [], np.zeros(1, np.int64)
    for radix in radices:
        order = (order * radix + np.arange(radix)[:, None]).ravel()
    first, cycles = (shape.window - length) // 2, np.fft.fftfreq(length)
    turns = np.exp(2j * np.pi * np.array([-cycles, cycles * ((shape.window - 1) / 2 - first)])).astype(np.complex64)
    twiddle, to_centre = turns.view(np.float32).reshape(2, -1, 2)
    quarter_turns = twiddle[np.arange(length // 4)[:, None] * [1, 2, 3]].reshape(-1, 6)
    butterfly, dc = (aligned_zeros((rows, 2, LANES), np.float32) for rows in (max(_RADICES), shape.channels))
    dechirped, per_channel = aligned_zeros((2, shape.window, LANES), np.float32), aligned_zeros(LANES)
    return Transform(
        first, np.array(radices), order, twiddle, quarter_turns, to_centre, butterfly, dechirped, per_channel, dc
    )


def new_spectra(shape: Shape) -> Spectra:
    # The taper needs one more cell, and an odd number keeps the channels out of each other's cache sets.
    cells = (transform_length(shape.window) + 1) | 1
    channels = aligned_zeros((2, shape.channels, cells, 2, LANES), np.float32)
    return Spectra(channels, aligned_zeros((cells, LANES), np.float32))


@inline_kernel
def _turned(points: Array, at: int, cos: float, sin: float) -> Pair:
    re, im = read_pair(points, at)
    return re * cos - im * sin, re * sin + im * cos


@kernel
def _first_stage(i: Array, q: Array, scale_i: float, scale_q: float, plan: Transform, points: Array) -> None:
    """Put a channel's samples in digit-reversed order. A radix of 2 needs no turn, and is taken on the way."""
    order, first = plan.order, plan.first
    if plan.radices[0] != 2:
        for at, n in enumerate(order):
            store_pair(read(i, first + n) * scale_i, read(q, first + n) * scale_q, points, at)
        return
    half = len(order) // 2
    for pair in range(half):
        n = first + order[np.uint64(2 * pair)]
        re, im = read(i, n) * scale_i, read(q, n) * scale_q
        other_re, other_im = read(i, n + half) * scale_i, read(q, n + half) * scale_q
        store_pair(re + other_re, im + other_im, points, 2 * pair)
        store_pair(re - other_re, im - other_im, points, 2 * pair + 1)


@kernel
def _four_point_stage(points: Array, turns: Array, span: int, step: int) -> None:
    for j in range(span):
        own = turns[np.uint64(j * step)]
        b_cos, b_sin, c_cos, c_sin, d_cos, d_sin = (own[0], own[1], own[2], own[3], own[4], own[5])
        for group in range(step):
            at = 4 * group * span + j
            (a_re, a_im), (c_re, c_im) = read_pair(points, at), _turned(points, at + 2 * span, c_cos, c_sin)
            a_re, a_im, c_re, c_im = a_re + c_re, a_im + c_im, a_re - c_re, a_im - c_im
            b_re, b_im = _turned(points, at + span, b_cos, b_sin)
            d_re, d_im = _turned(points, at + 3 * span, d_cos, d_sin)
            b_re, b_im, d_re, d_im = b_re + d_re, b_im + d_im, b_re - d_re, b_im - d_im
            store_pair(a_re + b_re, a_im + b_im, points, at)
            store_pair(c_re + d_im, c_im - d_re, points, at + span)
            store_pair(a_re - b_re, a_im - b_im, points, at + 2 * span)
            store_pair(c_re - d_im, c_im + d_re, points, at + 3 * span)


@kernel
def _odd_stage(points: Array, plan: Transform, radix: int, span: int, step: int) -> None:
    twiddle, spare = plan.twiddle, plan.butterfly
    for group in range(step):
        for j in range(span):
            at = group * radix * span + j
            first_re, first_im = read_pair(points, at)
            for m in range(1, radix):
                re, im = _turned(points, at + m * span, twiddle[m * j * step, 0], twiddle[m * j * step, 1])
                store_pair(re, im, spare, m)
            for n in range(radix):
                total_re, total_im, turn = first_re, first_im, 0
                for m in range(1, radix):
                    turn += n if turn + n < radix else n - radix
                    re, im = _turned(spare, m, twiddle[turn * step * span, 0], twiddle[turn * step * span, 1])
                    total_re, total_im = total_re + re, total_im + im
                store_pair(total_re, total_im, points, at + n * span)


@kernel
def _later_stages(points: Array, plan: Transform) -> None:
    """In place, by decimation in time."""
    span = 1
    for radix in plan.radices:
        step = len(plan.order) // (radix * span)
        if radix == 4:
            _four_point_stage(points, plan.quarter_turns, span, step)
        elif radix != 2:
            _odd_stage(points, plan, radix, span, step)
        span *= radix


@kernel
def _dechirp(i: Array, q: Array, shape: Shape, drift: float, out: Array) -> None:
    for n in range(shape.window):
        angle, re, im = -drift * (n - (shape.window - 1) / 2) ** 2 / 2, read(i, n), read(q, n) * (shape.parts - 1)
        store(re * math.cos(angle) - im * math.sin(angle), out, 0, n)
        store(re * math.sin(angle) + im * math.cos(angle), out, 1, n)


@kernel
def _taper(plain: Array, length: int, count: int, tapered: Array, power: Array) -> None:
    """Fill the first `count` cells of the Hann spectrum, and add their power to `power`."""
    own, beside = HANN_BANDWIDTH**-0.5, 0.5 * HANN_BANDWIDTH**-0.5
    (before_re, before_im), (re, im) = read_pair(plain, length - 1), read_pair(plain, 0)
    store_pair(re, im, plain, length)
    for at in range(count):
        after_re, after_im = read_pair(plain, at + 1)
        hann_re, hann_im = re * own - beside * (before_re + after_re), im * own - beside * (before_im + after_im)
        store_pair(hann_re, hann_im, tapered, at)
        store(read(power, at) + hann_re * hann_re + hann_im * hann_im, power, at)
        before_re, before_im, re, im = re, im, after_re, after_im


@kernel
def transform(values: Array, shape: Shape, plan: Transform, drift: float, removes_dc: bool, out: Spectra) -> None:
    """Of a tile. A tone that has this `drift`, in radians a sample for each sample, becomes a steady one."""
    length, power = len(plan.order), out.power
    scale, count = (length * shape.parts) ** -0.5, length if shape.parts == 2 else length // 2 + 1
    for at in range(count):
        store(splat(0.0), power, at)
    for k in range(shape.channels):
        plain, i, q = out.channels[PLAIN, k], values[k * shape.parts], values[(k + 1) * shape.parts - 1]
        if drift:
            _dechirp(i, q, shape, drift, plan.dechirped)
            _first_stage(plan.dechirped[0], plan.dechirped[1], scale, scale, plan, plain)
        else:
            _first_stage(i, q, scale, scale * (shape.parts - 1), plan, plain)
        _later_stages(plain, plan)
        if removes_dc:  # the plain mean holds the leakage of every tone, and the Hann-weighted one does not
            (before_re, before_im), (after_re, after_im) = read_pair(plain, length - 1), read_pair(plain, 1)
            (re, im), kept_re, kept_im = read_pair(plain, 0), 0.5 * (before_re + after_re), 0.5 * (before_im + after_im)
            store_pair((re - kept_re) * (1 / (scale * length)), (im - kept_im) * (1 / (scale * length)), plan.dc, k)
            store_pair(kept_re, kept_im, plain, 0)
        _taper(plain, length, count, out.channels[TAPERED, k], power)
    share = like(load(plan.per_channel), power)
    for at in range(count):
        store(read(power, at) * share, power, at)
