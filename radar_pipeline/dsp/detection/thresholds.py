"""Decision thresholds, from the distributions that noise alone would give.

Tables are indexed by the number of live channels, so a dead channel changes no error rate.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from radar_pipeline.core.limits import MAX_CHANNELS
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.filters.phase import residual_freedom

FLOOR_MEMORY = 32  # windows in the running mean of the noise floor
LOCAL_REACH = 16  # FFT bins on each side of a tone that give its local noise
BANDS = 8  # into which the test of whiteness cuts the spectrum

_CHANGE_RATE = 1e-5  # of restarting a floor, or dropping a lock, when nothing has changed
_COLOUR_RATE = 3e-4  # of each test of whiteness failing on white noise
_HUMP_RATE = 1e-4  # of taking a narrow hump of noise for a spread echo
_HUMP_TOP = 4.0  # over the bins next to it, for a hump two bins wide
_BY_LIVE = (MAX_CHANNELS + 1,)
_BY_LIVE_AND_AGE = (MAX_CHANNELS + 1, FLOOR_MEMORY + 2)  # age: windows in the floor; the last is a floor that is given

THRESHOLDS = np.dtype(
    [
        ("opens", np.float64, _BY_LIVE_AND_AGE),  # mean over channels of variance / floor
        ("risen", np.float64, _BY_LIVE_AND_AGE),
        ("fallen", np.float64, _BY_LIVE_AND_AGE),
        ("tone", np.float64, _BY_LIVE),  # log likelihood ratio of a tone in white noise
        ("tone_power", np.float64, _BY_LIVE),  # the same, as the product over channels of power before / after a fit
        ("local_tone", np.float64, _BY_LIVE),  # tone power over the noise beside it
        ("coherent_tone", np.float64, _BY_LIVE),  # tone power over the nearest noise from other directions
        ("line", np.float64, _BY_LIVE),  # highest point of the residual's spectrum, summed over channels
        ("correlated", np.float64, _BY_LIVE),  # correlation between the residuals of neighbouring channels
        ("uneven", np.float64),  # spread of the residual's power over the bands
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
    table["risen"][used] = bias * upper_f(top, bottom, _CHANGE_RATE)
    table["fallen"][used] = bias * special.fdtri(top, bottom, _CHANGE_RATE)

    table["tone"][used] = _searched(live, residual_freedom(window, parts) / 2, bins_searched, false_alarm_rate)
    with np.errstate(over="ignore"):
        table["tone_power"] = np.exp(2 * table["tone"] / residual_freedom(window, parts))
    table["line"][used] = _searched(live, 1e6, window * parts / 2, _COLOUR_RATE)
    table["correlated"][used] = special.gammainccinv(np.maximum(live - 1, 1) * parts / 2, _COLOUR_RATE)
    table["uneven"] = special.gammainccinv((BANDS - 1) / 2, _COLOUR_RATE)

    # The local noise rests on about this many independent values. It may be independent between the channels, or
    # all from one direction, and the threshold serves both.
    values, each = 0.7 * min(LOCAL_REACH, window / 2 - 2), false_alarm_rate / (1 + 4 * bins_searched)
    independent = live * upper_f(2 * live, 2 * values * np.maximum(live - 1, 1), each)
    table["local_tone"][used] = np.maximum(independent, upper_f(2, 2 * values, each))
    # The nearest noise rests on 4 values in each direction, and they lie below the top of a hump.
    scattered = live * upper_f(2 * live, 2 * 4 * np.maximum(live - 1, 1), _HUMP_RATE)
    table["coherent_tone"][used] = np.maximum(scattered, _HUMP_TOP * special.gammainccinv(live, _HUMP_RATE))
    return tables
