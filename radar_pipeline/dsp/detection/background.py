"""What a fit leaves over: whether it is white noise, and if not, how much of it lies beside the tone.

Error bars from the residual's power are true only if the residual is white and independent between channels. Where it
is not, the noise that matters is that at the tone's own frequency. It is read from the residual's spectrum at whole
FFT bins to either side, where the fit has not touched it. The part of it that has the tone's own phase differences,
such as the sidebands of a fading or accelerating echo, disturbs the frequency and not the differences.
"""

import math
from typing import NamedTuple

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.detection.thresholds import BANDS, LOCAL_REACH
from radar_pipeline.dsp.filters.spectrum import HANN_BANDWIDTH, Spectrum, pool, used_points
from radar_pipeline.dsp.simd.compiler import inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import LANES, Record, aligned_zeros, larger, like, load, read, splat, store
from radar_pipeline.dsp.simd.tiles import Shape

SHORTEST_WINDOW = 32  # below this a spectrum has too few bins to give the noise beside a tone

_HANN_CORRELATION = 35 / 18  # neighbouring bins of a Hann spectrum are worth 1 / this of independent ones
_HANN_FREQUENCY_GAIN = 0.612  # sum(h^2 t^2) / sum(h t^2) / HANN_BANDWIDTH
_HOLES = 30.0  # over the values in a window: the unevenness of a channel from what the fit took, at 0 Hz and the tone
_OUTLIER = 6.0  # times the median: a bin above it belongs to another line
_HUMP = 4.0  # times the local level: the nearest bins then speak for the noise at the tone
_STEEP = 30.0  # times the threshold: no red noise falls away so fast, so this is an echo, or several
_TRIMMED = 1.03
_SIDELOBE = 4.0  # times the most that leakage could give
_NEAREST = 2  # the Hann lobe of the fitted tone covers the bins before this

_ALONG, _ACROSS, _KEPT, _SPARE = range(4)
_NEAR, _WIDE = range(2)


class Background(NamedTuple):
    turns: Array  # (2 N, 2): exp(j pi i / N)
    mixed: Array  # (time, 2, lane): one channel's residual, with the tone moved to 0 Hz
    near: Array  # (channel, offset, 2, lane): its spectrum at whole bins from the tone, which is in the middle
    sums: Array  # (BANDS + 2, lane): power in each band, the highest point, and correlation between channels
    weights: Array  # (_NEAR or _WIDE, offset): how much each counts towards the noise at the tone
    notes: Array  # (4, offset): scratch for one lane


def new_background(shape: Shape) -> Background:
    offsets = 2 * min(LOCAL_REACH + 1, shape.window // 2 - 1) + 1
    turns = np.exp(1j * np.pi * np.arange(2 * shape.window) / shape.window).view(np.float64).reshape(-1, 2)
    # The near weights fall off within a fixed share of the band, to follow a sloping spectrum in a short window.
    apart = np.abs(np.arange(offsets) - offsets // 2)
    wide = (apart >= _NEAREST) & (apart < offsets // 2)
    weights = np.array([wide / (1 + (12 * apart / shape.window) ** 2) ** 2, wide])
    return Background(
        turns,
        aligned_zeros((shape.window, 2, LANES)),
        aligned_zeros((shape.channels, offsets, 2, LANES)),
        aligned_zeros((BANDS + 2, LANES)),
        weights,
        aligned_zeros((4, offsets)),
    )


@kernel
def survey(residual: Array, shape: Shape, spectrum: Spectrum, background: Background) -> None:
    """Gather what `is_white` needs from a residual whose rows have unit variance."""
    pool(residual, shape, spectrum)
    power, count, sums, highest = spectrum.power, used_points(spectrum, shape) // BANDS, background.sums, splat(0.0)
    for band in range(BANDS):
        total = splat(0.0)
        for at in range(band * count, (band + 1) * count):
            total, highest = total + load(power, at), larger(load(power, at), highest)
        store(total * (1 / count), sums, band)
    store(highest, sums, BANDS)
    correlation, parts = splat(0.0), shape.parts
    for row in range(parts, shape.channels * parts, parts):
        re = im = like(0.0, residual)
        for n in range(shape.window):
            a, b = read(residual, row, n), read(residual, row - parts, n)
            if parts == 2:
                a_q, b_q = read(residual, row + 1, n), read(residual, row - 1, n)
                re, im = re + (a * b + a_q * b_q), im + (a_q * b - a * b_q)
            else:
                re += a * b
        correlation += re * re + im * im
    store(correlation * (1 / (2 * parts * shape.window)), sums, BANDS + 1)


@inline_kernel
def has_line(background: Background, lane: int, live: int, thresholds: Record) -> bool:
    return bool(background.sums[BANDS, lane] > thresholds.line[live])


@inline_kernel
def is_correlated(background: Background, lane: int, live: int, thresholds: Record) -> bool:
    return bool(background.sums[BANDS + 1, lane] > thresholds.correlated[live])


@kernel
def is_white(background: Background, shape: Shape, lane: int, live: int, thresholds: Record) -> bool:
    """No line, the same power in every band (Bartlett's test), and no correlation between channels."""
    mean = mean_log = 0.0
    for band in range(BANDS):
        power = background.sums[band, lane] + 0.01 * live  # a residual that is only rounding error is white
        mean, mean_log = mean + power / BANDS, mean_log + math.log(power) / BANDS
    unevenness = live * shape.window * shape.parts / 2 / _HANN_CORRELATION * (math.log(mean) - mean_log)
    unevenness -= live * _HOLES / (shape.window * shape.parts)
    return not (
        has_line(background, lane, live, thresholds)
        or (unevenness > thresholds.uneven and shape.window >= SHORTEST_WINDOW)
        or is_correlated(background, lane, live, thresholds)
    )


@kernel
def look_beside(residual: Array, shape: Shape, carrier: Array, background: Background) -> None:
    """Fill `background.near`, scaled so that white rows of unit variance give unit power."""
    length, mixed, near, turns = shape.window, background.mixed, background.near, background.turns
    middle, scale = near.shape[1] // 2, (shape.parts * length) ** -0.5
    for k in range(shape.channels):
        for n in range(length):
            re = load(residual, k * shape.parts, n) * scale
            im = load(residual, 2 * k + 1, n) * scale if shape.parts == 2 else splat(0.0)
            cos, sin = load(carrier, n, 0), load(carrier, n, 1)
            store(re * cos + im * sin, mixed, n, 0)
            store(im * cos - re * sin, mixed, n, 1)
        for j in range(middle + 1):
            re_cos = re_sin = im_cos = im_sin = splat(0.0)
            at = j * (length + 1) % (2 * length)  # the angle 2 pi j t / N at the first sample
            for n in range(length):
                re, im, cos, sin = load(mixed, n, 0), load(mixed, n, 1), turns[at, 0], turns[at, 1]
                re_cos, re_sin, im_cos, im_sin = (
                    re_cos + re * cos,
                    re_sin + re * sin,
                    im_cos + im * cos,
                    im_sin + im * sin,
                )
                at += 2 * j
                at -= 2 * length if at >= 2 * length else 0
            store(re_cos + im_sin, near, k, middle + j, 0)
            store(im_cos - re_sin, near, k, middle + j, 1)
            store(re_cos - im_sin, near, k, middle - j, 0)
            store(im_cos + re_sin, near, k, middle - j, 1)


@inline_kernel
def _near(near: Array, k: int, at: int, lane: int, tapered: bool) -> complex:
    value = complex(near[k, at, 0, lane], near[k, at, 1, lane])
    if tapered:
        value += 0.5 * complex(near[k, at - 1, 0, lane], near[k, at - 1, 1, lane])
        value += 0.5 * complex(near[k, at + 1, 0, lane], near[k, at + 1, 1, lane])
    return value


@inline_kernel
def _power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@kernel
def _split(background: Background, tone: Array, lane: int, live: int, tapered: bool) -> None:
    """Note the power at each offset along the tone's direction, and for each dimension across it."""
    notes, tone_power = background.notes, 0.0
    for k in range(len(tone)):
        tone_power += _power(tone[k])
    for at in range(1, notes.shape[1] - 1):
        beam, total = 0j, 0.0
        for k in range(len(tone)):
            value = _near(background.near, k, at, lane, tapered)
            beam, total = beam + tone[k].conjugate() * value, total + _power(value)
        along = _power(beam) / tone_power
        notes[_ALONG, at] = along
        notes[_ACROSS, at] = max(total - along, 1e-12 * total) / (live - 1) if live > 1 else along


@kernel
def _keep_typical(notes: Array, weights: Array, which: int) -> None:
    """Weight the offsets, leaving out those that hold another line."""
    median = math.inf
    for at in range(len(weights)):
        balance = 0.0
        for other in range(len(weights) if weights[at] > 0 and notes[which, at] < median else 0):
            balance += weights[other] if notes[which, other] <= notes[which, at] else -weights[other]
        if balance > 0:
            median = notes[which, at]
    for at in range(len(weights)):
        notes[_KEPT, at] = weights[at] if notes[which, at] <= _OUTLIER * median else 0.0


@kernel
def _level(notes: Array, which: int) -> float:
    """The weighted mean, rounded up for the trimmed tail and, as in Student's t, for the few values behind it."""
    total = weight = square = 0.0
    for at in range(1, notes.shape[1] - 1):
        kept = notes[_KEPT, at]
        total, weight, square = total + kept * notes[which, at], weight + kept, square + kept * kept
    values = weight * weight / square / _HANN_CORRELATION
    return _TRIMMED * total / weight * (1 + 1 / values)


@kernel
def _leakage(notes: Array) -> float:
    """The most that the Hann sidelobes of anything nearby could put at the tone."""
    most, middle = 0.0, notes.shape[1] // 2
    for at in range(1, notes.shape[1] - 1):
        apart = abs(at - middle) - 0.5
        if apart > _NEAREST:
            most = max(most, notes[_ALONG, at] / (math.pi * apart * (apart * apart - 1)) ** 2)
    return most


@kernel
def _closest(notes: Array, which: int) -> float:
    """The noise at the tone, from the bins next to it. A line on one side alone counts for little."""
    row, middle = notes[which], notes.shape[1] // 2
    return math.sqrt((row[middle - 1] + row[middle - 2]) * (row[middle + 1] + row[middle + 2])) / 2


@kernel
def _hump(background: Background, which: int) -> float:
    """How far the noise at the tone is above the level around it; 1 unless that is beyond doubt."""
    _keep_typical(background.notes, background.weights[_NEAR], which)
    ratio = _closest(background.notes, which) / _level(background.notes, which)
    return ratio if ratio > _HUMP else 1.0


@kernel
def _difference_power(background: Background, tone: Array, k: int, reference: int, lane: int, tapered: bool) -> float:
    """Over the marked offsets, the mean of |noise_k / tone_k - noise_reference / tone_reference|^2."""
    notes = background.notes
    over_k, over_reference = (
        tone[k].conjugate() / _power(tone[k]),
        tone[reference].conjugate() / _power(tone[reference]),
    )
    for at in range(1, notes.shape[1] - 1):
        own = _near(background.near, k, at, lane, tapered) * over_k
        notes[_SPARE, at] = _power(own - _near(background.near, reference, at, lane, tapered) * over_reference)
    return _level(notes, _SPARE)


@kernel
def judge(
    background: Background, tone: Array, energy: float, cycles: float, lane: int, live: int, thresholds: Record
) -> tuple[bool, bool, bool, bool]:
    """Look at the noise beside one lane's tone, which lies `cycles` FFT bins from 0 Hz.

    Its phasors and energy are in the units of the residual. Returns whether it stands out from that noise, whether it
    is unlike a hump of noise, whether the tapered fit has the smaller error, and whether it is on a hump.
    """
    notes = background.notes
    _split(background, tone, lane, live, True)
    on_hump = _hump(background, _ALONG) > 1
    _keep_typical(notes, background.weights[_WIDE], _ALONG)  # wide enough to reach past the echo's own spread
    along = _level(notes, _ALONG)
    on_hump |= _hump(background, _ACROSS) > 1
    tapered = _level(notes, _ACROSS)
    across = tapered if live > 1 else along
    on_hump |= across > _HUMP * HANN_BANDWIDTH  # a wide one, above the white floor
    prominence = energy / (max(along, across) * thresholds.local_tone[live])
    stands_out = prominence > 1 and energy > _SIDELOBE * _leakage(notes)
    # A spread echo comes from one direction, and a hump of noise does not. One channel cannot tell them apart.
    # Next to 0 Hz the fit of the DC level has emptied the bins on that side, so only the other side counts.
    middle, outwards = notes.shape[1] // 2, 1 if cycles > 0 else -1
    outer = (notes[_ACROSS, middle + outwards] + notes[_ACROSS, middle + 2 * outwards]) / 2
    closest = outer if abs(cycles) < _NEAREST + 0.5 else _closest(notes, _ACROSS)
    coherent = live == 1 or prominence > _STEEP or energy > closest * thresholds.coherent_tone[live]
    _split(background, tone, lane, live, False)
    return stands_out, coherent, _level(notes, _ACROSS) > tapered, on_hump


@kernel
def restate(
    fit: Record, background: Background, tone: Array, floor: Array, lane: int, live: int, reference: int, tapered: bool
) -> None:
    """Replace the error bars of one lane by those of the local noise. `floor` is the unit of the residual."""
    notes = background.notes
    _split(background, tone, lane, live, True)
    hump = _hump(background, _ACROSS)
    local = _level(notes, _ACROSS) / HANN_BANDWIDTH
    assumed = stated = 0.0
    for k in range(len(tone)):
        if k != reference and _power(tone[k]) > 0 and _power(tone[reference]) > 0:
            white = local * (1 / _power(tone[k]) + 1 / _power(tone[reference]))
            fit.inflation[k, lane] = hump * _difference_power(background, tone, k, reference, lane, tapered) / white
        assumed += fit.explained[k, lane] / fit.noise[k, lane]
        stated += fit.explained[k, lane] / floor[k, lane]
        fit.noise[k, lane] = floor[k, lane] * local
    hump = max(hump, _hump(background, _ALONG))
    _split(background, tone, lane, live, tapered)
    along = hump * _level(notes, _ALONG) * (_HANN_FREQUENCY_GAIN if tapered else 1.0)
    fit.frequency_variance[lane] *= along * assumed / stated
