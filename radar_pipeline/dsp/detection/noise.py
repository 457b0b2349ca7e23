"""The noise floor under a tile's spectra, and whether what the tones leave is white noise."""

import math
from typing import NamedTuple

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.detection.constants import COLOUR_MEMORY, COLOUR_RATE, QUIET_DEVIATIONS
from radar_pipeline.dsp.detection.thresholds import KNOWN, surprise
from radar_pipeline.dsp.filters.cells import TINY, Cells, cell_at, mean
from radar_pipeline.dsp.filters.phase import RESOLUTION, residual_freedom
from radar_pipeline.dsp.filters.spectrum import PLAIN, TAPERED, Spectra, Transform
from radar_pipeline.dsp.simd.compiler import Record, inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import (
    LANES,
    aligned_zeros,
    below,
    if_below,
    larger,
    like,
    load,
    read,
    read_pair,
    smaller,
    splat,
    sqrt,
    store,
    store_pair,
)
from radar_pipeline.dsp.simd.tiles import Shape

COLOUR_KNOWN = COLOUR_MEMORY / 10  # cells. Until it has that many, a bin is examined in every window
LAGS = 3
_BLOCKS = 8  # of cells, of which the lowest gives a first floor

# A bin's memory of colour: for each lag, the sum over windows of the spectrum's departure from flat.
COLOUR = np.dtype([("cells", np.float64), ("sums", np.float64, (2 * LAGS,))], align=True)

WHITENESS = np.dtype(
    [
        ("cells", np.float64, (LANES,)),  # that were looked at
        ("level", np.float64, (LANES,)),  # their mean power
        ("highest", np.float64, (LANES,)),  # tapered cell, over that
        ("correlation", np.float64, (LANES,)),  # squared, between neighbouring channels, summed over them
        ("lags", np.float64, (2 * LAGS, LANES)),
    ],
    align=True,
)


class Floor(NamedTuple):
    levels: Array  # (channel, lane): in the units of the spectra before they were scaled
    smooth: Array  # (cell, lane): the power, averaged over three cells
    quiet: Array  # (cell, lane): the cells that hold only noise


def new_floor(cells: Cells, channels: int) -> Floor:
    smooth, quiet = aligned_zeros((2, len(cells.frequency), LANES), np.float32)
    return Floor(aligned_zeros((channels, LANES)), smooth, quiet)


@kernel
def _smooth(cells: Cells, power: Array, out: Array) -> None:
    usable = cells.usable
    for at in range(len(out)):
        before, after = cell_at(cells, at - 1), cell_at(cells, at + 1)
        total = read(power, before) * usable[before] + read(power, at) * usable[at] + read(power, after) * usable[after]
        store(total * (1 / max(usable[before] + usable[at] + usable[after], 1)), out, at)


@kernel
def _find_quiet_cells(cells: Cells, floor: Floor, per_channel: Array) -> None:
    smooth, quiet, usable, size = floor.smooth, floor.quiet, cells.usable, max(len(floor.smooth) // _BLOCKS, 2)
    level = splat(math.inf)
    for first in range(0, len(smooth) - size + 1, size):
        total = like(0.0, smooth)
        for at in range(first, first + size):
            total += read(smooth, at)
        level = smaller(total * (1 / size), level)
    for _ in range(2):
        limit = like(level * (1.0 + QUIET_DEVIATIONS * sqrt(load(per_channel))), smooth)
        for at in range(len(smooth)):
            store((1.0 - below(limit, read(smooth, at))) * usable[at], quiet, at)
        level = mean(smooth, quiet)


@kernel
def measure_floor(spectra: Spectra, cells: Cells, plan: Transform, floor: Floor, scales_both: bool) -> None:
    """Find each channel's floor from the quiet cells, and scale the tapered spectra to it, or both kinds.

    The quiet cells are chosen from all channels together, which needs their floors. So it is done twice.
    """
    power, quiet, count = spectra.power, floor.quiet, len(floor.quiet)
    own = floor.smooth  # once the quiet cells are found, its room holds one channel's power
    for attempt in range(2):
        _smooth(cells, power, floor.smooth)
        _find_quiet_cells(cells, floor, plan.per_channel)
        weight = like(0.0, power)
        for at in range(count):
            store(like(0.0, power), power, at)
            weight += read(quiet, at)
        for k in range(len(floor.levels)):
            plain, tapered = spectra.channels[PLAIN, k], spectra.channels[TAPERED, k]
            total = like(0.0, power)
            for at in range(count):
                re, im = read_pair(tapered, at)
                store(re * re + im * im, own, at)
                total += read(own, at) * read(quiet, at)
            level = larger(splat(1.0) * total / (weight + TINY), RESOLUTION)
            store(level, floor.levels, k)
            gain, share = like(1.0 / sqrt(level), power), like(load(plan.per_channel) / level, power)
            for at in range(count):
                store(read(power, at) + read(own, at) * share, power, at)
            if attempt and scales_both:
                for at in range(count):
                    for spectrum in (plain, tapered):
                        re, im = read_pair(spectrum, at)
                        store_pair(re * gain, im * gain, spectrum, at)
    _smooth(cells, power, floor.smooth)


@kernel
def survey_whiteness(spectra: Spectra, plan: Transform, kept: Array, power: Array, out: Record) -> None:
    """Over the cells that are `kept`, which leave out the holes that the fit has made. `power` is scratch space."""
    zero, plain = like(0.0, kept), spectra.channels[PLAIN]
    count, highest, correlation, before = zero, zero, splat(0.0), splat(0.0)
    for at in range(len(kept)):
        count, highest = count + read(kept, at), larger(read(spectra.power, at), highest)
        store(zero, power, at)
    for k in range(len(plain)):
        own = shared_re = shared_im = zero
        for at in range(len(kept)):
            re, im = read(plain, k, at, 0) * read(kept, at), read(plain, k, at, 1) * read(kept, at)
            other_re, other_im = read_pair(plain, max(k - 1, 0), at)
            store(read(power, at) + re * re + im * im, power, at)
            own += re * re + im * im
            shared_re, shared_im = (
                shared_re + (re * other_re + im * other_im),
                shared_im + (im * other_re - re * other_im),
            )
        product, wide_re, wide_im = before * own, splat(1.0) * shared_re, splat(1.0) * shared_im
        correlation += if_below(0.0, product, (wide_re * wide_re + wide_im * wide_im) / product, 0.0)
        before = splat(1.0) * own
    level = mean(power, kept)
    per_level, twiddle = like(1.0 / (level + TINY), kept), plan.twiddle
    for lag in range(LAGS):
        with_cos, with_sin, turn = zero, zero, 0
        for at in range(len(kept)):
            departure = read(power, at) * per_level - read(kept, at)
            with_cos, with_sin = with_cos + departure * twiddle[turn, 0], with_sin + departure * twiddle[turn, 1]
            turn += lag + 1 if turn + lag + 1 < len(twiddle) else lag + 1 - len(twiddle)
        store(with_cos, out.lags, lag)
        store(with_sin, out.lags, LAGS + lag)
    store(count, out.cells)
    store(level * load(plan.per_channel), out.level)
    store(highest / (load(out.level) + TINY), out.highest)
    store(correlation * count, out.correlation)


@kernel
def has_line(whiteness: Record, lane: int, live: int) -> bool:
    """Whether any cell stands out: a second echo, the rest of a spread one, or a hump of noise."""
    cells = whiteness.cells[lane]
    return bool(surprise(whiteness.highest[lane], live, live * cells) > math.log(max(cells, 1) / COLOUR_RATE))


@kernel
def is_white(whiteness: Record, colour: Record, lane: int, live: int, parts: int) -> bool:
    """Of noise with no line: whether it is flat, and independent between the channels. The bin remembers its colour.

    One short window cannot show a mild colour, though that is enough to make error bars too small.
    """
    cells, now, remembered, needed = live * whiteness.cells[lane], 0.0, 0.0, -math.log(COLOUR_RATE)
    if not cells:
        colour.cells = COLOUR_KNOWN  # the window is too short ever to show one
        return True
    kept = min(COLOUR_MEMORY / (colour.cells + cells), 1.0)
    colour.cells = (colour.cells + cells) * kept
    for lag in range(LAGS * parts):  # the spectrum of real samples has no odd part
        departure = live * whiteness.lags[lag, lane]
        colour.sums[lag] = (colour.sums[lag] + departure) * kept
        now, remembered = now + departure**2 / cells, remembered + colour.sums[lag] ** 2 / colour.cells
    values, pairs = LAGS * parts / 2, live - 1
    is_flat = surprise(max(now, remembered) / values, values, KNOWN) < needed
    return is_flat and surprise(whiteness.correlation[lane] / max(pairs, 1), pairs, KNOWN) < needed


@inline_kernel
def is_known(colour: Record) -> bool:
    return bool(colour.cells >= COLOUR_KNOWN)


@inline_kernel
def stands_in_white_noise(fit: Record, lane: int, shape: Shape, needed: float) -> bool:
    """The likelihood ratio test of a tone, against noise of an unknown level in each channel."""
    freedom, product = residual_freedom(shape.window, shape.parts), 1.0
    for k in range(shape.channels):
        product *= 1 + fit.explained[k, lane] / (fit.noise[k, lane] * freedom)
        if product > needed:
            return True
    return False
