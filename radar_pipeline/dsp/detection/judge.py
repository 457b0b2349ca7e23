"""The one judge: whether a tone or a band is an echo. docs/method.md gives the reasoning.

Evidence is counted as *surprise*, -log of the chance that noise would give it. In white noise a tone is judged by the
exact likelihood ratio. Anything else must first stand above the rest of the spectrum. It must then be no hump of noise,
which can be shown by its height over its flanks, by its direction, by both together, or by the bin's history.
"""

import math
from typing import NamedTuple

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.detection import constants
from radar_pipeline.dsp.detection.gate import NO_DIRECTION, ONLY_NOISE, REPORTED
from radar_pipeline.dsp.detection.thresholds import KNOWN, surprise
from radar_pipeline.dsp.filters.cells import TINY, Cells, in_use, independent, mark, wrapped
from radar_pipeline.dsp.filters.phase import residual_freedom
from radar_pipeline.dsp.filters.spectrum import PLAIN, Spectra
from radar_pipeline.dsp.simd.compiler import Record, inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import (
    LANES,
    Lanes,
    Pair,
    aligned_zeros,
    below,
    larger,
    like,
    load,
    read,
    read_pair,
    splat,
    sqrt,
    store,
)
from radar_pipeline.dsp.simd.tiles import Shape

ALONG, ACROSS = range(2)
HANN_PEAK = 1.4  # the taper's highest power, over its mean weighted by itself
_ALTERNATE_CELLS = 1.06  # every second cell of a Hann spectrum is worth 1 / this of an independent one
_BY_LANE, _BY_WAY = (LANES,), (2, LANES)

# What is known of a tone or a band. Levels are mean powers of tapered cells, ALONG and ACROSS its direction, and a
# count of `values` is of the independent cells behind a level.
EVIDENCE = np.dtype(
    [
        ("inside", np.float64, _BY_WAY),
        ("inside_values", np.float64, _BY_LANE),  # 1 for a tone
        ("across_values", np.float64, _BY_LANE),  # behind the level across it, once the direction has been fitted
        ("flanks", np.float64, _BY_WAY),
        ("flank_values", np.float64, _BY_LANE),
        ("tilted", np.float64, _BY_WAY),  # the most that a random walk could have at the echo, by either flank
        ("rest", np.float64, _BY_WAY),  # of the whole spectrum; for a tone, its flanks
        ("rest_values", np.float64, _BY_LANE),
        ("direction", np.float64, _BY_LANE),  # surprise
        ("arrival", np.float64, _BY_LANE),  # surprise
    ],
    align=True,
)

USUAL_HUMP = np.dtype([("energy", np.float64), ("windows", np.int64)], align=True)


class Survey(NamedTuple):
    """Scratch space for one echo at a time. The planes are (cell, lane)."""

    live: Array  # (lane): channels that are not constant
    beam: Array  # (cell, 2, lane)
    along: Array
    across: Array
    weights: Array
    rest: Array
    room: Array  # (cell): for `cells.in_use`
    products: Array  # (channel, 5, lane): with itself, and with each of the two before it; then the count of cells


def new_survey(cells: Cells, channels: int) -> Survey:
    along, across, weights, rest = aligned_zeros((4, len(cells.frequency), LANES), np.float32)
    beam = aligned_zeros((len(cells.frequency), 2, LANES), np.float32)
    room, products = np.zeros(len(cells.frequency), np.int64), aligned_zeros((channels + 1, 5, LANES))
    return Survey(aligned_zeros(LANES), beam, along, across, weights, rest, room, products)


@inline_kernel
def surprise_for_each_test(needed: float) -> float:
    """A band and a broadband source each get half of the false-alarm rate."""
    return needed + math.log(2)


@inline_kernel
def stands_in_white_noise(fit: Record, lane: int, shape: Shape, needed: float) -> bool:
    """The likelihood ratio test of a tone, against noise of an unknown level in each channel."""
    freedom, product = residual_freedom(shape.window, shape.parts), 1.0
    for k in range(shape.channels):
        product *= 1 + fit.explained[k, lane] / (fit.noise[k, lane] * freedom)
        if product > needed:
            return True
    return False


@kernel
def _leave_out_other_echoes(power: Array, mask: Array, used: Array) -> None:
    total = count = like(0.0, mask)
    for at in used:
        total, count = total + sqrt(read(power, at)) * read(mask, at), count + read(mask, at)
    typical = total * total / (count * count + TINY)
    for attempt in range(3):
        limit, total, count = constants.OUTLIER * typical, like(0.0, mask), like(0.0, mask)
        for at in used:
            kept = read(mask, at) * (1.0 - below(limit, read(power, at)))
            total, count = total + kept * read(power, at), count + kept
            if attempt == 2:
                store(kept, mask, at)
        typical = total / (count + TINY)


@kernel
def either_side(cells: Cells, values: Array, weights: Array, used: Array, centre: Lanes, factors: Array) -> Pair:
    """The means of `values` times `factors`, shaped (cell), below `centre` and above it."""
    middle = like(centre, weights)
    lower = upper = lower_weight = upper_weight = like(0.0, weights)
    for at in used:
        low = below(wrapped(cells.frequency[at] - middle, cells.period), 0.0) * read(weights, at)
        high, value = read(weights, at) - low, read(values, at) * factors[at]
        lower, upper = lower + low * value, upper + high * value
        lower_weight, upper_weight = lower_weight + low, upper_weight + high
    return splat(1.0) * lower / (lower_weight + TINY), splat(1.0) * upper / (upper_weight + TINY)


@kernel
def _mark_noise(
    survey: Survey, cells: Cells, power: Array, centre: Lanes, half: Lanes, reach: float, out: Array
) -> int:
    """The cells within `reach` of an echo's ends that hold no other echo. Returns as `in_use` does, for the room."""
    mark(cells, centre, half, half + reach, cells.usable, out)
    used = survey.room[: in_use(out, survey.room)]
    _leave_out_other_echoes(power, out, used)
    return len(used)


@kernel
def _gather_levels(survey: Survey, mask: Array, used: Array, levels: Array, values: Array) -> None:
    along = across = count = like(0.0, mask)
    for at in used:
        kept = read(mask, at)
        along, across, count = (
            along + read(survey.along, at) * kept,
            across + read(survey.across, at) * kept,
            count + kept,
        )
    store(splat(1.0) * along / (count + TINY), levels, ALONG)
    store(splat(1.0) * across / (count + TINY), levels, ACROSS)
    store(independent(splat(1.0) * count), values)


@kernel
def survey_flanks(
    survey: Survey, cells: Cells, power: Array, centre: Lanes, half: Lanes, reach: float, flanks: Array, out: Record
) -> None:
    """Of an echo that lies within `half` of `centre`, once it has been split. `reach` is how far the rest extends."""
    used = survey.room[: _mark_noise(survey, cells, power, centre, half, float(constants.FLANK_CELLS), flanks)]
    _gather_levels(survey, flanks, used, out.flanks, out.flank_values)
    for way, values in enumerate((survey.along, survey.across)):
        lower, upper = either_side(cells, values, flanks, used, centre, cells.tilt)
        store(larger(lower, upper), out.tilted, way)
    if reach == constants.FLANK_CELLS:
        for way in (ALONG, ACROSS):
            store(load(out.flanks, way), out.rest, way)
        store(load(out.flank_values), out.rest_values)
    else:
        used = survey.room[: _mark_noise(survey, cells, power, centre, half, reach, survey.rest)]
        _gather_levels(survey, survey.rest, used, out.rest, out.rest_values)


@kernel
def is_above(level: float, values: float, other: float, other_values: float) -> bool:
    return surprise(level / other, values, other_values) > -math.log(constants.EXCESS_RATE)


@kernel
def is_mixed(evidence: Record, lane: int, live: int, level: float) -> bool:
    """Whether there is more power across the echo's direction, inside it, than noise of this level gives."""
    inside, values = evidence.inside[ACROSS, lane], evidence.across_values[lane]
    return is_above(inside, values * (live - 1), level, evidence.flank_values[lane] * (live - 1))


@kernel
def surprise_along(energy: float, values: float, live: int, noise: float, noise_values: float, peak: float) -> float:
    """Of this energy, in so many independent cells, along the best of all directions.

    With many channels the best direction is that of the one strongest value, whose mean is `peak` times the others'.
    """
    dimensions = values + live - 1
    directions = math.lgamma(dimensions) - math.lgamma(live) - math.lgamma(values)
    expected = (dimensions + (peak - 1) * max(live - 2, 0)) * noise
    return surprise(energy / expected, dimensions, noise_values) - directions


@kernel
def verdict(evidence: Record, lane: int, live: int, tilt: float, trials: float, needed: float) -> int:
    """REPORTED, ONLY_NOISE or NO_DIRECTION. `tilt` is that of the echo's frequency."""
    values, rest_values = evidence.inside_values[lane], evidence.rest_values[lane]
    along, across = evidence.inside[ALONG, lane], evidence.inside[ACROSS, lane]
    # Noise that the channels share lies along one direction, and then only that dimension shows it.
    is_shared = is_above(evidence.rest[ALONG, lane], rest_values, evidence.rest[ACROSS, lane], rest_values * (live - 1))
    dimensions = 1 if is_shared else live
    share, peak = 1 / dimensions, HANN_PEAK if values > 1 else 1.0
    energy = along * values - 2 * (live - dimensions) * evidence.rest[ACROSS, lane]
    rest = share * evidence.rest[ALONG, lane] + (1 - share) * evidence.rest[ACROSS, lane]
    flanks = share * evidence.flanks[ALONG, lane] + (1 - share) * evidence.flanks[ACROSS, lane]
    tilted = share * evidence.tilted[ALONG, lane] + (1 - share) * evidence.tilted[ACROSS, lane]
    if not surprise_along(energy, values, dimensions, rest, rest_values * dimensions, peak) - math.log(trials) > needed:
        return ONLY_NOISE
    direction = evidence.direction[lane]
    if direction > needed:
        return REPORTED
    hump, mixed = max(flanks, tilted / tilt), False
    if is_mixed(evidence, lane, live, hump):
        hump, mixed = max(hump, constants.PEAKEDNESS * flanks), True
    is_one_direction = along > constants.ONE_DIRECTION * (along + (live - 1) * across)
    if not is_one_direction and (mixed or is_mixed(evidence, lane, live, flanks)):
        return NO_DIRECTION
    height = surprise_along(energy, values, dimensions, hump, evidence.flank_values[lane] * dimensions, peak)
    height = max(height - math.log(trials), 0.0)
    together = height + direction - math.log(1 + height + direction)  # Fisher's rule for two independent tests
    return REPORTED if max(height, together, evidence.arrival[lane]) > needed else NO_DIRECTION


@kernel
def survey_direction(survey: Survey, cells: Cells, both: Spectra, taper: int, inside: Array, least: Lanes) -> None:
    """Gather what `direction_surprise` needs, from the independent cells that are inside and have the `least` power.

    Those are all cells of the PLAIN spectra, or every second one of the TAPERED. Each cell is scaled to the same power,
    so the colour of the noise does not matter.
    """
    weights, products, zero = survey.weights, survey.products, like(0.0, inside)
    spectra, count = both.channels[taper], zero
    for at in range(len(inside)):
        store(zero, weights, at)
    for at in survey.room[: in_use(inside, survey.room)]:
        power, is_independent = read(both.power, at), float(1 - int(cells.frequency[at]) % 2)
        if taper == PLAIN:
            power, is_independent = zero, 1.0
            for k in range(len(spectra)):
                re, im = read_pair(spectra, k, at)
                power += re * re + im * im
            power = power / like(larger(load(survey.live), 1.0), inside)
        kept = read(inside, at) * below(like(least, inside), power) * is_independent
        store(kept / (power + TINY), weights, at)
        count += kept
    store(count, products, len(spectra))
    used = survey.room[: in_use(weights, survey.room)]
    for k in range(len(spectra)):
        own, first, second = spectra[k], spectra[max(k - 1, 0)], spectra[max(k - 2, 0)]
        square = first_re = first_im = second_re = second_im = zero
        for at in used:
            (re, im), (a_re, a_im), (b_re, b_im) = read_pair(own, at), read_pair(first, at), read_pair(second, at)
            square += (re * re + im * im) * read(weights, at)
            re, im = re * read(weights, at), im * read(weights, at)
            first_re, first_im = first_re + (re * a_re + im * a_im), first_im + (im * a_re - re * a_im)
            second_re, second_im = second_re + (re * b_re + im * b_im), second_im + (im * b_re - re * b_im)
        for at, total in enumerate((square, first_re, first_im, second_re, second_im)):
            store(total, products, k, at)


@inline_kernel
def _power(value: complex) -> float:
    return value.real**2 + value.imag**2


@kernel
def direction_surprise(survey: Survey, lane: int) -> float:
    """Regress each channel on the two before it. In independent noise the share explained has a beta distribution."""
    products = survey.products
    cells, total, values = products[len(products) - 1, 0, lane], 0.0, 0
    for k in range(1, len(products) - 1):
        own, first, second = products[k, 0, lane], products[k - 1, 0, lane], products[max(k - 2, 0), 0, lane]
        if not own > 0:
            continue
        with_first = complex(products[k, 1, lane], products[k, 2, lane])
        with_second = complex(products[k, 3, lane], products[k, 4, lane])
        left, predictors = own, 0
        if first > 0:
            between = complex(products[k - 1, 1, lane], products[k - 1, 2, lane])
            left, predictors = own - _power(with_first) / first, 1
            with_second, second = with_second - with_first * between / first, second - _power(between) / first
        if k > 1 and second > 1e-5 * own and (cells > 4 or not predictors):  # float32 sums hold no more
            left, predictors = left - _power(with_second) / second, predictors + 1
        if 0 < predictors < cells:
            total -= (cells - (predictors + 1) / 2) * math.log(max(left / own, 1e-6))
            values += predictors
    return surprise(total / _ALTERNATE_CELLS / max(values, 1), values, KNOWN)


@kernel
def arrival_surprise(usual: Record, hump: float, values: float, usual_share: float) -> float:
    """Of this much energy above the floor, if it were steady noise of the narrowest kind. The bin then remembers it."""
    hump, windows = max(hump, constants.LEAST_HUMP), usual.windows
    result = surprise(hump * usual_share / usual.energy, values, windows * values) if windows else 0.0
    bounded = min(usual.energy * constants.USUAL_RISE, max(hump, usual.energy / constants.USUAL_FALL))
    usual.energy, usual.windows = bounded if windows else hump, min(windows + 1, constants.USUAL_WINDOWS)
    return result
