"""Hann-tapered power spectra of a tile, and the seed that they give the frequency filter.

The transform is our own because it runs across the lanes of a tile, inside a kernel. A library FFT would need the
samples transposed, and a return to Python for every window.
"""

import math
from typing import NamedTuple

import numpy as np

from radar_pipeline.dsp.compiler import inline_kernel, kernel
from radar_pipeline.dsp.lanes import LANES, Lanes, aligned_zeros, below, larger, load, splat, sqrt, store
from radar_pipeline.dsp.tiles import Shape
from radar_pipeline.sampletypes import Array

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


def hann(length: int) -> Array:
    return np.asarray(1 + np.cos(2 * np.pi * (np.arange(length) - (length - 1) / 2) / length))


def new_spectrum(window: int) -> Spectrum:
    bits = (2 * window - 1).bit_length()
    index = np.arange(2**bits)
    order = sum(((index >> bit) & 1) << (bits - 1 - bit) for bit in range(bits))
    twiddle = np.exp(-2j * np.pi * index / len(index)).view(np.float64).reshape(-1, 2)
    power, single = aligned_zeros((2, len(index), LANES))
    taper = np.c_[hann(window), np.zeros(window)]
    return Spectrum(
        hann(window), taper, np.asarray(order), twiddle, aligned_zeros((len(index), 2, LANES)), power, single
    )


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
    re, im, cos, sin = load(points, at, 0), load(points, at, 1), twiddle[turn, 0], twiddle[turn, 1]
    return re * cos - im * sin, re * sin + im * cos


@inline_kernel
def _put(points: Array, at: int, re: Lanes, im: Lanes) -> None:
    store(re, points, at, 0)
    store(im, points, at, 1)


@kernel
def _transform(values: Array, shape: Shape, channel: int, spectrum: Spectrum) -> None:
    """Decimation in time, radix 4. Where the size is an odd power of two, the padding makes one stage a plain copy."""
    points, twiddle, order, taper = spectrum.points, spectrum.twiddle, spectrum.order, spectrum.taper
    size, zero = len(points), splat(0.0)
    span = 1 if size & 0x55555555 else 2
    for at in range(0, size, span):
        n, re, im = order[at], zero, zero
        if n < shape.window:
            i = load(values, channel * shape.parts, n)
            q = load(values, 2 * channel + 1, n) if shape.parts == 2 else zero
            re, im = i * taper[n, 0] - q * taper[n, 1], i * taper[n, 1] + q * taper[n, 0]
        _put(points, at, re, im)
        _put(points, at + span - 1, re, im)
    while span < size:
        step = size // (4 * span)
        for group in range(0, size, 4 * span):
            for j in range(span):
                at = group + j
                a_re, a_im = load(points, at, 0), load(points, at, 1)
                b_re, b_im = _times(points, at + span, twiddle, 2 * j * step)
                c_re, c_im = _times(points, at + 2 * span, twiddle, j * step)
                d_re, d_im = _times(points, at + 3 * span, twiddle, 3 * j * step)
                a_re, a_im, b_re, b_im = a_re + b_re, a_im + b_im, a_re - b_re, a_im - b_im
                c_re, c_im, d_re, d_im = c_re + d_re, c_im + d_im, c_re - d_re, c_im - d_im
                _put(points, at, a_re + c_re, a_im + c_im)
                _put(points, at + span, b_re + d_im, b_im - d_re)
                _put(points, at + 2 * span, a_re - c_re, a_im - c_im)
                _put(points, at + 3 * span, b_re - d_im, b_im + d_re)
        span *= 4


@inline_kernel
def used_points(spectrum: Spectrum, shape: Shape) -> int:
    """Real samples have nothing new past half the rate."""
    return len(spectrum.power) if shape.parts == 2 else len(spectrum.power) // 2 + 1


@kernel
def add_power(values: Array, shape: Shape, channel: int, spectrum: Spectrum, power: Array, keep: bool) -> None:
    """One channel's spectrum, scaled so that white rows of unit variance give 1. `keep` adds it to what is there."""
    _transform(values, shape, channel, spectrum)
    points, scale = spectrum.points, 1 / (HANN_BANDWIDTH * shape.window * shape.parts)
    for at in range(used_points(spectrum, shape)):
        re, im = load(points, at, 0), load(points, at, 1)
        store((load(power, at) if keep else splat(0.0)) + (re * re + im * im) * scale, power, at)


@kernel
def pool(values: Array, shape: Shape, spectrum: Spectrum) -> None:
    """Sum the channels' spectra in `spectrum.power`."""
    for channel in range(shape.channels):
        add_power(values, shape, channel, spectrum, spectrum.power, channel > 0)


@kernel
def median_level(values: Array, shape: Shape, channel: int, spectrum: Spectrum) -> Lanes:
    """The variance of a row's white noise, whether or not tones stand on it, from the median of its spectrum."""
    add_power(values, shape, channel, spectrum, spectrum.single, False)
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
def peak(
    spectrum: Spectrum, shape: Shape, lane: int, low: float, high: float, taken: Array, sharpest: bool
) -> tuple[float, float]:
    """The interpolated frequency and height of a local maximum of the pooled spectrum, from `low` to `high`.

    It is the highest, or the one that most exceeds its surroundings, of those clear of the frequencies `taken`.
    """
    power, size, used = spectrum.power, len(spectrum.power), used_points(spectrum, shape)
    per_radian, per_bin = size / (2 * math.pi), size / shape.window
    best, best_score = math.floor(low * per_radian), -1.0
    for at in range(best, math.ceil(high * per_radian) + 1):
        score = _at(power, used, at, lane)
        if not sharpest and score <= best_score:
            continue
        if score < _at(power, used, at - 1, lane) or score < _at(power, used, at + 1, lane):
            continue
        if sharpest:
            around = 0.0
            for bins in range(2, 7):
                apart = round(bins * per_bin)
                around += _at(power, used, at - apart, lane) + _at(power, used, at + apart, lane)
            score /= around
        for other in range(len(taken)):
            distance = abs(at - taken[other] * per_radian)
            score = score if min(distance, abs(size - distance)) > (1 if sharpest else 2) * per_bin else -1.0
        if score > best_score:
            best, best_score = at, score
    # A parabola through the logarithms fits the Hann lobe to a few thousandths of a bin.
    height = _at(power, used, best, lane)
    left, right = (
        math.log(_at(power, used, best - 1, lane) / height),
        math.log(_at(power, used, best + 1, lane) / height),
    )
    shift = 0.5 * (left - right) / (left + right)
    shift = shift if abs(shift) <= 0.5 else 0.0
    return (best + shift) / per_radian, height * math.exp((right - left) * shift / 4) if shift else height


@inline_kernel
def _at(power: Array, used: int, at: int, lane: int) -> float:
    """The spectrum is periodic, and for real samples also symmetric."""
    at &= len(power) - 1
    return float(power[at if at < used else len(power) - at, lane])
