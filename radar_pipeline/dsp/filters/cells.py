"""Sums over the cells of a tile's spectra: masks, weighted means, and the split along and across a direction.

A *cell* is one FFT bin. Masks and weights are shaped (cell, lane). A *direction* is a unit vector over the channels,
shaped (channel, 2, lane). An echo's power lies *along* its direction, and noise that is independent between the
channels has as much in each dimension *across* it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.filters.spectrum import HANN_CORRELATION, transform_length
from radar_pipeline.dsp.simd.compiler import inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import (
    Lanes,
    any_lane,
    below,
    if_below,
    larger,
    like,
    load,
    read,
    read_pair,
    splat,
    sqrt,
    store,
    store_pair,
)
from radar_pipeline.dsp.simd.tiles import Shape

TINY = 1e-30
_RESOLVED = 2e-3  # of a float32 power. A difference from it that is this large is good to 0.02%


class Cells(NamedTuple):
    """What is known of each cell. Real samples have only those up to half the rate."""

    length: int  # of the transform
    period: float  # after which frequencies repeat: the length, or infinity for real samples
    clutter: float  # the frequency below which a band is the modelled clutter; 0 if there is no model
    frequency: Array  # in cells, signed
    usable: Array  # 1, or 0 where the DC level was, and at half the rate of real samples
    allowed: Array  # 1 where it is usable and echoes are looked for
    cell_of: Array  # (3 length): the cell of any whole frequency, offset by the length


def new_cells(shape: Shape, removes_dc: bool, low: float, high: float, excluded: Array, memory: float) -> Cells:
    """Echoes are looked for from `low` to `high`, but not within the rows of `excluded`; all in radians a sample.

    `memory` is the modelled clutter's correlation from one sample to the next, or 0.
    """
    length = transform_length(shape.window)
    index, frequency = np.arange(-length, 2 * length) % length, np.fft.fftfreq(length, 1 / length).round()
    usable = (frequency != 0) | (not removes_dc)
    if shape.parts == 1:
        index, frequency = np.minimum(index, length - index), np.arange(length // 2 + 1.0)
        usable = (frequency > 0) & (frequency < length / 2)
    w, half = 2 * np.pi * frequency / length, np.pi / length
    allowed = (w + half >= low) & (w - half <= high) | (w + 2 * np.pi - half <= high)
    for start, stop in excluded:
        allowed &= (w - half < start) | (w + half > stop)
    period = float(length) if shape.parts == 2 else math.inf
    frequency, usable, allowed = np.array([frequency, usable, usable & allowed], np.float32)
    clutter = 3 + (1 - memory) * length / (2 * math.pi) if memory else 0.0  # its half width, and the taper's
    return Cells(length, period, clutter, frequency, usable, allowed, index)


@inline_kernel
def cell_at(cells: Cells, frequency: int) -> Any:
    """Of a whole frequency. It is unsigned, so that it indexes with no test for counting from the end."""
    return np.uint64(cells.cell_of[np.uint64(cells.length + frequency)])


@inline_kernel
def local_peak(cells: Cells, power: Array, at: int) -> Lanes:
    """1 where neither cell beside this one is higher, else 0."""
    beside = larger(read(power, cell_at(cells, at - 1)), read(power, cell_at(cells, at + 1)))
    return 1.0 - below(read(power, at), beside)


@kernel
def highest_peaks(cells: Cells, power: Array, candidates: Array, out: Array) -> None:
    """Put in `out` the cell of each lane's highest local peak among the candidates, or -1."""
    best, highest = like(-1.0, power), like(0.0, power)
    for at in range(len(candidates)):
        height = read(power, at) * read(candidates, at) * local_peak(cells, power, at)
        best, highest = if_below(highest, height, float(at), best), larger(height, highest)
    store(best, out)


@inline_kernel
def absolute(value: Lanes) -> Lanes:
    return larger(value, -value)


@inline_kernel
def wrapped(apart: Lanes, period: float) -> Lanes:
    """A difference of frequencies, the short way round."""
    return if_below(apart, -period / 2, apart + period, if_below(period / 2, apart, apart - period, apart))


@kernel
def mark(cells: Cells, centre: Lanes, nearest: Lanes, furthest: Lanes, among: Array, out: Array) -> None:
    """Keep `among`, shaped (cell), where a cell is more than `nearest` from `centre` and at most `furthest`."""
    frequency, period = cells.frequency, cells.period
    middle, inner, outer = like(centre, out), like(nearest, out), like(furthest, out)
    for at in range(len(frequency)):
        apart = absolute(wrapped(frequency[at] - middle, period))
        store(if_below(outer, apart, 0.0, below(inner, apart) * among[at]), out, at)


@kernel
def add(mask: Array, other: Array, where: Lanes) -> None:
    """In the lanes in which `where` is 1."""
    for at in range(len(mask)):
        store(larger(read(other, at) * like(where, mask), read(mask, at)), mask, at)


@kernel
def join(first: Array, second: Array, out: Array) -> None:
    for at in range(len(out)):
        store(larger(read(first, at), read(second, at)), out, at)


@kernel
def remove(mask: Array, other: Array, where: Lanes) -> None:
    """In the lanes in which `where` is 1."""
    for at in range(len(mask)):
        store(read(mask, at) * (1.0 - read(other, at) * like(where, mask)), mask, at)


@kernel
def multiply(first: Array, second: Array, out: Array) -> None:
    for at in range(len(out)):
        store(read(first, at) * read(second, at), out, at)


@kernel
def fill(mask: Array, values: Array) -> None:
    """Give every lane these values, shaped (cell)."""
    for at in range(len(mask)):
        store(like(values[at], mask), mask, at)


@kernel
def mean(values: Array, weights: Array) -> Lanes:
    total = weight = like(0.0, weights)
    for at in range(len(weights)):
        total, weight = total + read(values, at) * read(weights, at), weight + read(weights, at)
    return splat(1.0) * total / (weight + TINY)


@kernel
def extent(weights: Array) -> tuple[Lanes, Lanes]:
    """The number of equal cells that the weights are worth, and the number of independent ones under a Hann taper."""
    total = square = splat(0.0)
    for at in range(len(weights)):
        total, square = total + load(weights, at), square + load(weights, at) * load(weights, at)
    count = total * total / (square + 1e-300)
    return count, independent(count)


@inline_kernel
def independent(count: Lanes) -> Lanes:
    return if_below(0.0, count, count * (1 / HANN_CORRELATION) + 0.5, 0.0)


@kernel
def normalise(direction: Array) -> None:
    power = splat(1e-300)
    for k in range(len(direction)):
        power += load(direction, k, 0) * load(direction, k, 0) + load(direction, k, 1) * load(direction, k, 1)
    scale = 1.0 / sqrt(power)
    for k in range(len(direction)):
        store(load(direction, k, 0) * scale, direction, k, 0)
        store(load(direction, k, 1) * scale, direction, k, 1)


@kernel
def in_use(weights: Array, room: Array) -> int:
    """List in `room` the cells in which any lane has a weight, and return how many. The others add nothing to a sum."""
    count = 0
    for at in range(len(weights)):
        room[count] = at
        count += any_lane(read(weights, at))
    return count


@inline_kernel
def _beam_at(spectra: Array, direction: Array, at: int) -> tuple[Lanes, Lanes]:
    """u^H X[cell], for the spectra of one taper."""
    re = im = like(0.0, direction)
    for k in range(len(direction)):
        (u_re, u_im), (x_re, x_im) = read_pair(direction, k), read_pair(spectra, k, at)
        re, im = re + (u_re * x_re + u_im * x_im), im + (u_re * x_im - u_im * x_re)
    return re, im


@kernel
def steer(spectra: Array, weights: Array, direction: Array, beam: Array, room: Array) -> None:
    """Two steps of power iteration towards the first eigenvector of the sum of weights[cell] X[cell] X[cell]^H."""
    used = room[: in_use(weights, room)]
    for _ in range(2):
        for at in used:
            re, im = _beam_at(spectra, direction, at)
            store_pair(re * read(weights, at), im * read(weights, at), beam, at)
        for k in range(len(direction)):
            re = im = like(0.0, beam)
            for at in used:
                (b_re, b_im), (x_re, x_im) = read_pair(beam, at), read_pair(spectra, k, at)
                re, im = re + (x_re * b_re + x_im * b_im), im + (x_im * b_re - x_re * b_im)
            store_pair(re, im, direction, k)
        normalise(direction)


@kernel
def split(
    spectra: Array, direction: Array, live: Lanes, needed: Array, beam: Array, along: Array, across: Array
) -> None:
    """Each cell's power along the direction, and for each dimension across it. One channel's counts as both.

    A cell that is not `needed` in any lane gets zeros.
    """
    dimensions = like(live - 1.0, beam)
    share, resolved = 1.0 / larger(dimensions, 1.0), if_below(0.0, dimensions, _RESOLVED, -1.0)
    for at in range(len(beam)):
        b_re = b_im = other_re = other_im = total = other_total = like(0.0, beam)
        for k in range(len(direction) if any_lane(read(needed, at)) else 0):
            (u_re, u_im), (x_re, x_im) = read_pair(direction, k), read_pair(spectra, k, at)
            b_re, b_im, other_re, other_im = (
                b_re + u_re * x_re,
                b_im + u_re * x_im,
                other_re + u_im * x_im,
                other_im + u_im * x_re,
            )
            total, other_total = total + x_re * x_re, other_total + x_im * x_im
        b_re, b_im = b_re + other_re, b_im - other_im
        power = b_re * b_re + b_im * b_im
        rest, least = total + other_total - power, power * resolved
        if any_lane(below(rest, least)):
            rest = if_below(rest, least, _rest_at(spectra, direction, at, b_re, b_im), rest)
        store_pair(b_re, b_im, beam, at)
        store(power, along, at)
        store(if_below(0.0, dimensions, rest * share, power), across, at)


@inline_kernel
def _rest_at(spectra: Array, direction: Array, at: int, b_re: Lanes, b_im: Lanes) -> Lanes:
    """The power across the direction, where the difference of two powers would be lost in rounding."""
    rest = like(0.0, direction)
    for k in range(len(direction)):
        (u_re, u_im), (x_re, x_im) = read_pair(direction, k), read_pair(spectra, k, at)
        re, im = x_re - u_re * b_re + u_im * b_im, x_im - u_re * b_im - u_im * b_re
        rest += re * re + im * im
    return rest


@kernel
def difference_noise(spectra: Array, direction: Array, weights: Array, used: Array, k: int, reference: int) -> Lanes:
    """The mean power in the one dimension that turns channel k's phase against the reference's."""
    (u_re, u_im), (r_re, r_im) = read_pair(direction, k), read_pair(direction, reference)
    own, other, total, weight = spectra[k], spectra[reference], like(0.0, weights), like(0.0, weights)
    power = r_re * r_re + r_im * r_im
    per_power = 1.0 / (power + TINY)
    ratio_re, ratio_im = (u_re * r_re + u_im * r_im) * per_power, (u_im * r_re - u_re * r_im) * per_power
    for at in used:
        (x_re, x_im), (y_re, y_im) = read_pair(own, at), read_pair(other, at)
        re, im = x_re - y_re * ratio_re + y_im * ratio_im, x_im - y_re * ratio_im - y_im * ratio_re
        total, weight = total + read(weights, at) * (re * re + im * im), weight + read(weights, at)
    return splat(1.0) * total * power / (weight * (u_re * u_re + u_im * u_im + power) + TINY)
