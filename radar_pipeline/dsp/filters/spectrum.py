"""Hann-tapered power spectra of a tile, and the seed that they give the frequency filter.

The transform is our own because it runs across the lanes of a tile, inside a kernel. A library FFT would need the
samples transposed, and a return to Python for every window. It runs in float32, since spectra only seed and judge.
"""

import math
from typing import NamedTuple

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.simd.compiler import inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import (
    LANES,
    Lanes,
    aligned_zeros,
    below,
    if_below,
    larger,
    like,
    load,
    read,
    smaller,
    splat,
    sqrt,
    store,
)
from radar_pipeline.dsp.simd.tiles import Shape

HANN_BANDWIDTH = 1.5  # in FFT bins: the factor by which the taper raises noise


class Spectrum(NamedTuple):
    """Tables and scratch space for a transform padded to a power of two, at least twice the window."""

    hann: Array  # (time): 1 + cos(2 pi t / N), with t from the centre
    taper: Array  # (time, 2): what the transform multiplies by; `hann` except during a search
    order: Array  # (point): bit reversal
    twiddle: Array  # (point, 2)
    points: Array  # (point, 2, lane)
    power: Array  # (point, lane): summed over channels
    single: Array  # (point, lane): of one channel
    best: Array  # (lane): the point that `find_peaks` chose


def hann(length: int) -> Array:
    return np.asarray(1 + np.cos(2 * np.pi * (np.arange(length) - (length - 1) / 2) / length))


def new_spectrum(window: int) -> Spectrum:
    bits = (2 * window - 1).bit_length()
    index = np.arange(2**bits)
    order = sum(((index >> bit) & 1) << (bits - 1 - bit) for bit in range(bits))
    twiddle = np.exp(-2j * np.pi * index / len(index)).astype(np.complex64).view(np.float32).reshape(-1, 2)
    power, single = aligned_zeros((2, len(index), LANES), np.float32)
    taper, points = np.c_[hann(window), np.zeros(window)], aligned_zeros((len(index), 2, LANES), np.float32)
    best = aligned_zeros(LANES)
    return Spectrum(hann(window), taper.astype(np.float32), np.asarray(order), twiddle, points, power, single, best)


@kernel
def set_taper(spectrum: Spectrum, is_flat: bool, drift: float) -> None:
    """A flat taper finds weaker tones, but lets in strong neighbours. A tone with this `drift` becomes a steady one."""
    for n in range(len(spectrum.hann)):
        size, angle = 1.0 if is_flat else spectrum.hann[n], -drift * (n - (len(spectrum.hann) - 1) / 2) ** 2 / 2
        spectrum.taper[n, 0], spectrum.taper[n, 1] = (
            (size * math.cos(angle), size * math.sin(angle)) if drift else (size, 0.0)
        )


@inline_kernel
def _times(points: Array, at: int, twiddle: Array, turn: int) -> tuple[Lanes, Lanes]:
    re, im, cos, sin = read(points, at, 0), read(points, at, 1), twiddle[turn, 0], twiddle[turn, 1]
    return re * cos - im * sin, re * sin + im * cos


@inline_kernel
def _put(points: Array, at: int, re: Lanes, im: Lanes) -> None:
    store(re, points, at, 0)
    store(im, points, at, 1)


@inline_kernel
def _tapered(values: Array, row: int, rows: int, n: int, taper: Array, points: Array) -> tuple[Lanes, Lanes]:
    """One point of the input, which is one row or two as the parts of a complex number."""
    if n >= len(taper):
        return like(0.0, points), like(0.0, points)
    i = like(read(values, row, n), points)
    q = like(read(values, row + 1, n), points) if rows == 2 else like(0.0, points)
    return i * taper[n, 0] - q * taper[n, 1], i * taper[n, 1] + q * taper[n, 0]


@inline_kernel
def _butterfly(points: Array, at: int, span: int, twiddle: Array, turn: int) -> tuple[Lanes, ...]:
    a_re, a_im = read(points, at, 0), read(points, at, 1)
    b_re, b_im = _times(points, at + span, twiddle, 2 * turn)
    c_re, c_im = _times(points, at + 2 * span, twiddle, turn)
    d_re, d_im = _times(points, at + 3 * span, twiddle, 3 * turn)
    a_re, a_im, b_re, b_im = a_re + b_re, a_im + b_im, a_re - b_re, a_im - b_im
    c_re, c_im, d_re, d_im = c_re + d_re, c_im + d_im, c_re - d_re, c_im - d_im
    return a_re + c_re, a_im + c_im, b_re + d_im, b_im - d_re, a_re - c_re, a_im - c_im, b_re - d_im, b_im + d_re


@kernel
def _add_power(values: Array, row: int, rows: int, spectrum: Spectrum, power: Array) -> None:
    """Decimation in time, radix 4. The padding makes the first stage trivial, and the last goes straight to `power`."""
    points, twiddle, order, taper = spectrum.points, spectrum.twiddle, spectrum.order, spectrum.taper
    size = len(points)
    span = 4 if size & 0x55555555 else 2
    for at in range(0, size, span):
        re, im = _tapered(values, row, rows, order[at], taper, points)
        if span == 2:
            _put(points, at, re, im)
            _put(points, at + 1, re, im)
        else:
            c_re, c_im = _tapered(values, row, rows, order[at + 2], taper, points)
            _put(points, at, re + c_re, im + c_im)
            _put(points, at + 1, re + c_im, im - c_re)
            _put(points, at + 2, re - c_re, im - c_im)
            _put(points, at + 3, re - c_im, im + c_re)
    while 4 * span < size:
        step = size // (4 * span)
        for group in range(0, size, 4 * span):
            for j in range(span):
                out = _butterfly(points, group + j, span, twiddle, j * step)
                for n in range(4):
                    _put(points, group + j + n * span, out[2 * n], out[2 * n + 1])
        span *= 4
    for j in range(span):
        out = _butterfly(points, j, span, twiddle, j)
        for n in range(4):
            re, im = out[2 * n], out[2 * n + 1]
            store(read(power, j + n * span) + re * re + im * im, power, j + n * span)


@inline_kernel
def used_points(spectrum: Spectrum, shape: Shape) -> int:
    """Real samples have nothing new past half the rate."""
    return len(spectrum.power) if shape.parts == 2 else len(spectrum.power) // 2 + 1


@kernel
def _sum_power(values: Array, shape: Shape, first: int, stop: int, spectrum: Spectrum, power: Array) -> None:
    """The spectra of some channels, each scaled so that white rows of unit variance give 1.

    Under a real taper two real channels share a transform: their powers add up to its even part.
    """
    size, scale = len(power), 1 / (HANN_BANDWIDTH * shape.window * shape.parts)
    shared = shape.parts == 1 and spectrum.taper[0, 1] == 0
    step = 2 if shared else shape.parts
    for at in range(size):
        store(splat(0.0), power, at)
    for row in range(first * shape.parts, stop * shape.parts, step):
        _add_power(values, row, min(step, stop * shape.parts - row), spectrum, power)
    for at in range(used_points(spectrum, shape)):
        mirror = -at & (size - 1) if shared else at
        store((read(power, at) + read(power, mirror)) * (scale / 2), power, at)


@kernel
def pool(values: Array, shape: Shape, spectrum: Spectrum) -> None:
    """Sum the channels' spectra in `spectrum.power`."""
    _sum_power(values, shape, 0, shape.channels, spectrum, spectrum.power)


@kernel
def median_level(values: Array, shape: Shape, channel: int, spectrum: Spectrum) -> Lanes:
    """The variance of a row's white noise, whether or not tones stand on it, from the median of its spectrum."""
    _sum_power(values, shape, channel, channel + 1, spectrum, spectrum.single)
    power, count, top = spectrum.single, used_points(spectrum, shape), splat(1e-100)
    for at in range(count):
        top = larger(load(power, at), top)
    low, ratio = top * 1e-16, splat(1e16)
    for _ in range(13):  # bisects the logarithm, to half a percent
        ratio = sqrt(ratio)
        middle, under = low * ratio, splat(0.0)
        for at in range(count):
            under += below(load(power, at), middle)
        low += below(under, count / 2) * (middle - low)
    return low * sqrt(ratio) * (1 / math.log(2))


@kernel
def find_peaks(spectrum: Spectrum, shape: Shape, low: float, high: float, taken: Array, sharpest: bool) -> None:
    """Choose a local maximum of each lane's pooled spectrum, from `low` to `high`.

    It is the highest, or the one that most exceeds its surroundings, of those clear of the frequencies `taken`.
    """
    power, size, used = spectrum.power, len(spectrum.power), used_points(spectrum, shape)
    per_radian, per_bin = size / (2 * math.pi), size / shape.window
    first = math.floor(low * per_radian)
    best, best_score = like(first, power), like(-1.0, power)
    for at in range(first, math.ceil(high * per_radian) + 1):
        height = read(power, _point(at, used, size))
        score = height
        if sharpest:
            around = like(0.0, power)
            for bins in range(2, 7):
                apart = round(bins * per_bin)
                around += read(power, _point(at - apart, used, size)) + read(power, _point(at + apart, used, size))
            score = height / around
        beside = larger(read(power, _point(at - 1, used, size)), read(power, _point(at + 1, used, size)))
        score = if_below(height, beside, -1.0, score)
        for other in range(len(taken)):
            distance = _absolute(at - like(load(taken, other) * per_radian, power))
            score = if_below(
                (1 if sharpest else 2) * per_bin, smaller(distance, _absolute(size - distance)), score, -1.0
            )
        best, best_score = if_below(best_score, score, at, best), larger(score, best_score)
    store(best, spectrum.best)


@kernel
def peak(spectrum: Spectrum, shape: Shape, lane: int) -> tuple[float, float]:
    """The interpolated frequency and height of the maximum that `find_peaks` chose."""
    power, size, used, best = (
        spectrum.power,
        len(spectrum.power),
        used_points(spectrum, shape),
        int(spectrum.best[lane]),
    )
    # A parabola through the logarithms fits the Hann lobe to a few thousandths of a bin.
    height = float(power[_point(best, used, size), lane])
    left = math.log(power[_point(best - 1, used, size), lane] / height)
    right = math.log(power[_point(best + 1, used, size), lane] / height)
    shift = 0.5 * (left - right) / (left + right)
    shift = shift if abs(shift) <= 0.5 else 0.0
    return (best + shift) * (2 * math.pi / size), height * math.exp((right - left) * shift / 4) if shift else height


@inline_kernel
def _absolute(value: Lanes) -> Lanes:
    return larger(value, -value)


@inline_kernel
def _point(at: int, used: int, size: int) -> int:
    """The spectrum is periodic, and for real samples also symmetric."""
    at &= size - 1
    return at if at < used else size - at
