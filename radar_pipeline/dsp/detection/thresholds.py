"""Decision thresholds, from the distributions that noise alone would give.

Tables are indexed by the number of live channels, so a dead channel changes no error rate.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import special

from radar_pipeline.core.limits import MAX_CHANNELS
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.detection.constants import CHANGE_RATE, EXCESS_RATE, FLOOR_MEMORY
from radar_pipeline.dsp.filters.phase import residual_freedom
from radar_pipeline.dsp.simd.compiler import kernel

_BY_LIVE = (MAX_CHANNELS + 1,)
_BY_LIVE_AND_AGE = (MAX_CHANNELS + 1, FLOOR_MEMORY + 2)  # age: windows in the floor; the last is a floor that is given

KNOWN = 1e9  # values behind a level of noise that has no error

# The shares of the false-alarm rate. Bands have one for each of direction, range and time.
TONE_SHARE, LINE_SHARE, BAND_SHARE = 1 / 2, 1 / 4, 1 / 12

THRESHOLDS = np.dtype(
    [
        ("opens", np.float64, _BY_LIVE_AND_AGE),  # mean over channels of variance / floor
        ("risen", np.float64, _BY_LIVE_AND_AGE),
        ("fallen", np.float64, _BY_LIVE_AND_AGE),
        ("tone", np.float64, _BY_LIVE),  # log likelihood ratio of a tone in white noise
        ("tone_power", np.float64, _BY_LIVE),  # the same, as the product over channels of power before / after a fit
        ("hump", np.float64, _BY_LIVE_AND_AGE),  # the energy of the narrowest noise, over a mean of so many others
    ],
    align=True,
)


def upper_f(numerator: Array | float, denominator: Array | float, rate: float) -> Array:
    """The value that an F variate exceeds with probability `rate`, accurate for very small rates."""
    return np.asarray(1 / special.fdtri(denominator, numerator, rate))


def _searched(live: Array, freedom: float, bins: float, rate: float) -> Array:
    """The level that a Gamma(live) process passes somewhere in a search over `bins` FFT bins, with chance `rate`.

    Rice's formula gives the number of independent chances as 1 + bins sqrt(pi level / 3); the term in `freedom`
    corrects the level for noise that is estimated from the same window.
    """
    level = special.gammainccinv(live, rate)
    for _ in range(4):
        slope = live * freedom * np.expm1(np.minimum(level / (live * freedom), 30))
        level = special.gammainccinv(live, rate / (1 + bins * np.sqrt(np.pi * slope / 3)))
    return np.asarray(level)


@lru_cache(maxsize=16)
def thresholds(window: int, channels: int, parts: int, bins_searched: float, false_alarm_rate: float) -> Array:
    """An array of one THRESHOLDS record."""
    tables = np.zeros(1, THRESHOLDS)
    table, used = tables[0], slice(1, channels + 1)
    live = np.arange(1.0, channels + 1)

    # Each channel's variance over its floor is F(freedom, age * freedom). Their mean is taken as a pooled F variate,
    # scaled to the right expectation.
    freedom = parts * (window - 1)
    learned = freedom * np.array([1, *range(1, FLOOR_MEMORY + 1), 1e5])
    top, bottom = live[:, None] * freedom, live[:, None] * learned
    bias = learned / (learned - 2) * (bottom - 2) / bottom
    table["opens"][used] = bias * upper_f(top, bottom, false_alarm_rate)
    table["risen"][used] = bias * upper_f(top, bottom, CHANGE_RATE)
    table["fallen"][used] = bias * special.fdtri(top, bottom, CHANGE_RATE)

    left = residual_freedom(window, parts) / 2
    table["tone"][used] = _searched(live, left, bins_searched, TONE_SHARE * false_alarm_rate)
    with np.errstate(over="ignore"):
        table["tone_power"] = np.exp(2 * table["tone"] / residual_freedom(window, parts))
    others = np.arange(1.0, FLOOR_MEMORY + 2)
    table["hump"][used, 1:] = upper_f(2 * live[:, None], 2 * live[:, None] * others, BAND_SHARE * false_alarm_rate)
    return tables


@kernel
def surprise(ratio: float, values: float, noise_values: float) -> float:
    """-log of the chance that a mean of so many powers of noise is `ratio` times a mean of so many others, or more.

    That is the tail of F(2 values, 2 noise_values), in the saddlepoint approximation, which is good to a factor of 1.3
    wherever the chance is under 1%. Give KNOWN for a level that is known.
    """
    if not (ratio > 1 and values > 0 and noise_values > 0):
        return 0.0
    both = values + noise_values
    pooled_excess = values * (ratio - 1) / both
    score = (ratio - 1) / (1 + pooled_excess) * math.sqrt(values * noise_values / both)
    deviance = both * math.log(1 + pooled_excess) - values * math.log(ratio)  # log1p is far slower
    return deviance + math.log(max(math.sqrt(2 * math.pi) * score, 1.0))


@kernel
def is_above(level: float, values: float, other: float, other_values: float) -> bool:
    """Whether one mean power is higher than another by more than chance, given the values behind each."""
    return surprise(level / other, values, other_values) > -math.log(EXCESS_RATE)
