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
from radar_pipeline.dsp.simd.lanes import LANES, Lanes, aligned_zeros, like, load, read, store
from radar_pipeline.dsp.simd.tiles import Shape

PLAIN, TAPERED = range(2)
HANN_BANDWIDTH = 1.5  # in cells: the factor by which the taper raises the noise on a tone
HANN_CORRELATION = 35 / 18  # so many neighbouring cells of a Hann spectrum are worth one that is independent

Pair = tuple[Lanes, Lanes]  # the real and imaginary parts

_RADICES = (4, 2, 3, 5, 7, 11, 13)


class Transform(NamedTuple):
    """Tables and scratch space."""

    first: int  # the window's sample at which it starts
    radices: Array
    order: Array  # (point): digit reversal
    twiddle: Array  # (point, 2)
    to_centre: Array  # (cell, 2): each cell's turn from the first sample to the window's centre
    butterfly: Array  # (13, 2, lane)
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
    return radices if length == 1 else None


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
    butterfly, dc = (aligned_zeros((rows, 2, LANES), np.float32) for rows in (max(_RADICES), shape.channels))
    return Transform(first, np.array(radices), order, twiddle, to_centre, butterfly, aligned_zeros(LANES), dc)


def new_spectra(shape: Shape) -> Spectra:
    # An odd number of cells keeps the channels out of each other's cache sets.
    cells = transform_length(shape.window) | 1
    channels = aligned_zeros((2, shape.channels, cells, 2, LANES), np.float32)
    return Spectra(channels, aligned_zeros((cells, LANES), np.float32))


@inline_kernel
def get(points: Array, at: int) -> tuple[Lanes, Lanes]:
    return read(points, at, 0), read(points, at, 1)


@inline_kernel
def put(points: Array, at: int, re: Lanes, im: Lanes) -> None:
    store(re, points, at, 0)
    store(im, points, at, 1)


@inline_kernel
def _turned(points: Array, at: int, twiddle: Array, turn: int) -> tuple[Lanes, Lanes]:
    (re, im), cos, sin = get(points, at), twiddle[np.uint64(turn), 0], twiddle[np.uint64(turn), 1]
    return re * cos - im * sin, re * sin + im * cos


@inline_kernel
def _four_points(points: Array, at: int, span: int, b: Pair, c: Pair, d: Pair) -> None:
    (a_re, a_im), (b_re, b_im), (c_re, c_im), (d_re, d_im) = get(points, at), b, c, d
    a_re, a_im, c_re, c_im = a_re + c_re, a_im + c_im, a_re - c_re, a_im - c_im
    b_re, b_im, d_re, d_im = b_re + d_re, b_im + d_im, b_re - d_re, b_im - d_im
    put(points, at, a_re + b_re, a_im + b_im)
    put(points, at + span, c_re + d_im, c_im - d_re)
    put(points, at + 2 * span, a_re - b_re, a_im - b_im)
    put(points, at + 3 * span, c_re - d_im, c_im + d_re)


@inline_kernel
def _four_point_stage(points: Array, twiddle: Array, span: int, step: int) -> None:
    """The first points of each group need no turn, and in the first stage those are all of them."""
    for group in range(step):
        at = 4 * group * span
        _four_points(points, at, span, get(points, at + span), get(points, at + 2 * span), get(points, at + 3 * span))
        for j in range(1, span):
            b = _turned(points, at + j + span, twiddle, j * step)
            c = _turned(points, at + j + 2 * span, twiddle, 2 * j * step)
            _four_points(points, at + j, span, b, c, _turned(points, at + j + 3 * span, twiddle, 3 * j * step))


@kernel
def _fft(points: Array, plan: Transform) -> None:
    """In place, by decimation in time, of points that are in digit-reversed order."""
    twiddle, spare, length, span = plan.twiddle, plan.butterfly, len(plan.order), 1
    for radix in plan.radices:
        step = length // (radix * span)
        if radix == 4:
            _four_point_stage(points, twiddle, span, step)
            span *= radix
            continue
        for group in range(step):
            for j in range(span):
                at = group * radix * span + j
                a_re, a_im = get(points, at)
                b_re, b_im = _turned(points, at + span, twiddle, j * step)
                if radix == 2:
                    put(points, at, a_re + b_re, a_im + b_im)
                    put(points, at + span, a_re - b_re, a_im - b_im)
                else:
                    for m in range(1, radix):
                        re, im = _turned(points, at + m * span, twiddle, m * j * step)
                        put(spare, m, re, im)
                    for n in range(radix):
                        total_re, total_im, turn = a_re, a_im, 0
                        for m in range(1, radix):
                            turn += n if turn + n < radix else n - radix
                            re, im = _turned(spare, m, twiddle, turn * step * span)
                            total_re, total_im = total_re + re, total_im + im
                        put(points, at + n * span, total_re, total_im)
        span *= radix


@kernel
def transform(values: Array, shape: Shape, plan: Transform, drift: float, removes_dc: bool, out: Spectra) -> None:
    """Of a tile. A tone that has this `drift`, in radians a sample for each sample, becomes a steady one."""
    order, length, power, first = plan.order, len(plan.order), out.power, plan.first
    scale, zero, hann_scale = (length * shape.parts) ** -0.5, like(0.0, power), HANN_BANDWIDTH**-0.5
    count, share = length if shape.parts == 2 else length // 2 + 1, like(load(plan.per_channel), power)
    for at in range(count):
        store(zero, power, at)
    for k in range(shape.channels):
        plain, tapered, row = out.channels[PLAIN, k], out.channels[TAPERED, k], k * shape.parts
        for at in range(length):
            n = first + order[at]
            re = like(read(values, row, n) * scale, power)
            im = like(read(values, row + 1, n) * scale, power) if shape.parts == 2 else zero
            if drift:
                angle = -drift * (n - (shape.window - 1) / 2) ** 2 / 2
                re, im = re * math.cos(angle) - im * math.sin(angle), re * math.sin(angle) + im * math.cos(angle)
            put(plain, at, re, im)
        _fft(plain, plan)
        (re, im), (before_re, before_im), (after_re, after_im) = get(plain, 0), get(plain, length - 1), get(plain, 1)
        if removes_dc:  # the plain mean holds the leakage of every tone, and the Hann-weighted one does not
            kept_re, kept_im = 0.5 * (before_re + after_re), 0.5 * (before_im + after_im)
            put(plan.dc, k, (re - kept_re) * (1 / (scale * length)), (im - kept_im) * (1 / (scale * length)))
            put(plain, 0, kept_re, kept_im)
            re, im = kept_re, kept_im
        for at in range(count):
            after_re, after_im = get(plain, at + 1 if at + 1 < length else 0)
            hann_re = (re - 0.5 * (before_re + after_re)) * hann_scale
            hann_im = (im - 0.5 * (before_im + after_im)) * hann_scale
            put(tapered, at, hann_re, hann_im)
            store(read(power, at) + (hann_re * hann_re + hann_im * hann_im) * share, power, at)
            before_re, before_im, re, im = re, im, after_re, after_im
