"""Whether some cells of a tile's spectra come from one or two directions, as independent noise of any colour does not.

Each channel is regressed on the two before it. In independent noise the share explained has a beta distribution. Cells
that are well above the floor are scaled to the same power, so the shape of the spectrum does not matter.
"""

import math

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.detection.constants import DEPTH, QUIET_DEVIATIONS
from radar_pipeline.dsp.detection.flanks import Survey
from radar_pipeline.dsp.detection.thresholds import KNOWN, surprise
from radar_pipeline.dsp.filters.cells import TINY, in_use, independent
from radar_pipeline.dsp.filters.spectrum import PLAIN, TAPERED, Spectra
from radar_pipeline.dsp.simd.compiler import inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import (
    LANES,
    Lanes,
    Pair,
    below,
    if_below,
    larger,
    like,
    load,
    read,
    read_pair,
    splat,
    store,
)

_RESOLVED = 1e-5  # the least share of a float32 sum that is more than its rounding
_VALUES, _PREDICTORS = range(2)


@inline_kernel
def _cell(spectra: Array, k: int, at: int, highest: Lanes) -> Pair:
    """The taper halves the independent cells, so it is used only where the `highest` cell would leak without it."""
    (re, im), (tapered_re, tapered_im) = read_pair(spectra, PLAIN, k, at), read_pair(spectra, TAPERED, k, at)
    return if_below(highest, DEPTH, re, tapered_re), if_below(highest, DEPTH, im, tapered_im)


@kernel
def _weigh(survey: Survey, spectra: Array, inside: Array, used: Array, highest: Lanes) -> Lanes:
    """Fill the survey's weights, and return the number of independent values that the weighted cells are worth."""
    total = square = like(0.0, inside)
    for at in used:
        power = like(0.0, inside)
        for k in range(spectra.shape[1]):
            re, im = _cell(spectra, k, at, highest)
            power += re * re + im * im
        weight = read(inside, at) / (power + like(load(survey.live), inside) * QUIET_DEVIATIONS + TINY)
        store(weight, survey.weights, at)
        total, square = total + weight * power, square + weight * power * weight * power
    count = splat(1.0) * total * total / (square + TINY)
    return if_below(highest, DEPTH, count, independent(count))


@kernel
def _products(spectra: Array, k: int, weights: Array, used: Array, highest: Lanes) -> tuple[Lanes, Pair, Pair]:
    """Return the weighted sums of a channel's cells times the conjugates of its own, and of the two channels before."""
    own = a_re = a_im = b_re = b_im = like(0.0, weights)
    for at in used:
        (re, im), (first_re, first_im) = _cell(spectra, k, at, highest), _cell(spectra, max(k - 1, 0), at, highest)
        second_re, second_im = _cell(spectra, max(k - 2, 0), at, highest)
        own += (re * re + im * im) * read(weights, at)
        re, im = re * read(weights, at), im * read(weights, at)
        a_re, a_im = a_re + (re * first_re + im * first_im), a_im + (im * first_re - re * first_im)
        b_re, b_im = b_re + (re * second_re + im * second_im), b_im + (im * second_re - re * second_im)
    wide = splat(1.0)
    return wide * own, (wide * a_re, wide * a_im), (wide * b_re, wide * b_im)


@kernel
def measure(survey: Survey, spectra: Spectra, inside: Array, out: Array) -> None:
    """Put in `out` the surprise of each lane's cells `inside`. It is 0 where only one channel is live."""
    channels, weights, highest = spectra.channels, survey.weights, like(0.0, inside)
    for at in range(len(inside)):
        highest = larger(read(spectra.power, at), highest)
    used = survey.room[: in_use(inside, survey.room)]
    values, left = _weigh(survey, channels, inside, used, highest), splat(1.0)
    predictors = first = second = between_re = between_im = splat(0.0)
    for k in range(channels.shape[1]):
        own, (a_re, a_im), (b_re, b_im) = _products(channels, k, weights, used, highest)
        # Of the second predictor, only what the first does not explain is used. So few values fit two of anything.
        per_first = if_below(0.0, first, 1.0 / first, 0.0)
        b_re -= (a_re * between_re - a_im * between_im) * per_first
        b_im -= (a_re * between_im + a_im * between_re) * per_first
        rest = second - (between_re * between_re + between_im * between_im) * per_first
        per_second = if_below(_RESOLVED * second, rest, below(4.0, values) / rest, 0.0)
        explained = (a_re * a_re + a_im * a_im) * per_first + (b_re * b_re + b_im * b_im) * per_second
        left *= larger(1.0 - explained / (own + TINY), _RESOLVED)
        predictors += (below(0.0, per_first) + below(0.0, per_second)) * below(0.0, own)
        first, second, between_re, between_im = own, first, a_re, a_im
    store(larger(left, 1e-300), out)
    store(values - 0.5 - 0.5 * predictors / larger(load(survey.live) - 1.0, 1.0), weights, _VALUES)
    store(predictors, weights, _PREDICTORS)
    for lane in range(LANES):
        count = weights[_PREDICTORS, lane]
        out[lane] = surprise(-weights[_VALUES, lane] * math.log(out[lane]) / max(count, 1), count, KNOWN)
