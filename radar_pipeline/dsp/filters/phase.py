"""The second Kalman filter: each channel's phase against the carrier that the frequency filter found.

Its state (c1, c2, u0) is constant, and it observes v[t] = u0 + c1 cos(w t) + c2 sin(w t) + noise. With a constant state
and no prior, the information form of the filter is a set of running sums, solved once at the end of the window. Time t
counts from the window's centre, which makes even and odd terms orthogonal and the phase independent of the frequency.

The same sums give the residual, the Fisher information of w, and the step to the best w. Names of sums: c and s are
cos(w t) and sin(w t), and their slopes against w are -u and o, with u = t s (even) and o = t c (odd). x is the samples.
"""

import math

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.filters.angles import from_centre, moments
from radar_pipeline.dsp.simd.compiler import Record, inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import Lanes, aligned_zeros, larger, load, splat, store
from radar_pipeline.dsp.simd.tiles import BY_CHANNEL, BY_LANE, BY_ROW, Shape

# A residual is a difference of two sums, so below this share of the signal's power it is rounding error.
RESOLUTION = 1e-12
_TINY = 1e-290

_NEAR_RAD = 0.35  # a step times the window. A carrier so far off loses 1% of the tone's energy
_NEAR_ERROR = 1.5  # that times the step, in deviations. About a tenth of it is the step's own error

SUMS = 6  # of each row of samples
X1, XX, XC, XS, XU, XO = range(SUMS)

# One echo in each lane of a tile, in the tile's units.
FIT = np.dtype(
    [
        ("frequency", np.float64, BY_LANE),  # radians a sample
        ("frequency_variance", np.float64, BY_LANE),
        ("drift", np.float64, BY_LANE),  # radians a sample, for each sample; NaN where it is not fitted
        ("step", np.float64, BY_LANE),  # from the frequency to the peak of the likelihood
        ("phasor", np.float64, BY_ROW),  # A cos(phi) and A sin(phi), in rows 2k and 2k + 1
        ("explained", np.float64, BY_CHANNEL),  # the tone's energy
        ("noise", np.float64, BY_CHANNEL),  # variance of one row of the residual
        ("phase_gain", np.float64, BY_CHANNEL),  # phase variance for unit noise, at a known frequency
        ("phase_slope", np.float64, BY_CHANNEL),  # of phase against frequency
        ("pull", np.float64, BY_CHANNEL),  # the residual's product with the tone's slope against w
        ("stiffness", np.float64, BY_CHANNEL),  # that slope's energy
        ("growth", np.float64, (2, *BY_LANE)),  # the relative slopes of a phasor's two parts against w
        ("inflation", np.float64, BY_CHANNEL),  # of the variance of a phase difference, over that for known white noise
        ("shared_variance", np.float64, BY_LANE),  # of the phase that all channels share, beyond the above
        ("spread", np.float64, BY_LANE),  # the echo's RMS width, in radians a sample
        ("coherence", np.float64, BY_LANE),
        ("energy", np.float64, BY_LANE),  # over the noise floor, if it is an echo; otherwise 0
        ("flags", np.int64, BY_LANE),  # for the result table
        ("slot", np.int64, BY_LANE),  # where in the table it is to be published
        ("is_due", np.int64, BY_LANE),
    ],
    align=True,
)


def new_fits(count: int) -> Array:
    """With the values of a steady tone in the fields that `solve` does not fill."""
    fits = aligned_zeros(count, FIT)
    fits["drift"], fits["coherence"] = math.nan, 1
    return fits


@kernel
def start_carrier(w: Lanes, length: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The cosine and sine of w, and then of w t at the first sample after the window's centre."""
    turn_cos, turn_sin, cos, sin = from_centre(w, length)
    return (turn_cos, turn_sin, turn_cos, turn_sin) if length % 2 else (turn_cos, turn_sin, cos, sin)


@kernel
def make_carrier(frequency: Array, carrier: Array) -> None:
    """Fill `carrier`, shaped (time, 2, lane), with cos(w t) and sin(w t)."""
    length = len(carrier)
    turn_cos, turn_sin, cos, sin = from_centre(load(frequency), length)
    for n in range(length // 2, length):
        store(cos, carrier, n, 0)
        store(sin, carrier, n, 1)
        store(cos, carrier, length - 1 - n, 0)
        store(-sin, carrier, length - 1 - n, 1)
        cos, sin = cos * turn_cos - sin * turn_sin, sin * turn_cos + cos * turn_sin


@kernel
def fit_phases(fit: Record, values: Array, shape: Shape, carrier: Array, sums: Array) -> None:
    """Fit every channel of a tile at `fit.frequency`. The sums are taken in pairs of samples about the centre."""
    length = shape.window
    make_carrier(fit.frequency, carrier)
    for row in range(shape.channels * shape.parts):
        x1 = xc = xs = xu = xo = even_power = odd_power = splat(0.0)
        t = 0.5 + length % 2 / 2
        for n in range((length + 1) // 2, length):
            late, early = load(values, row, n), load(values, row, length - 1 - n)
            even, odd = late + early, late - early
            even_power, odd_power = even_power + even * even, odd_power + odd * odd
            cos, sin = load(carrier, n, 0), load(carrier, n, 1)
            x1, xc, xs = x1 + even, xc + even * cos, xs + odd * sin
            xu, xo, t = xu + (even * t) * sin, xo + (odd * t) * cos, t + 1
        unpaired = load(values, row, length // 2) * (length % 2)
        xx = 0.5 * (even_power + odd_power) + unpaired * unpaired
        for which, total in enumerate((x1 + unpaired, xx, xc + unpaired, xs, xu, xo)):
            store(total, sums, row, which)
    solve(fit, sums, shape)


@inline_kernel
def _sums_of(sums: Array, row: int) -> tuple[Lanes, ...]:
    own = sums[row]
    return load(own, X1), load(own, XX), load(own, XC), load(own, XS), load(own, XU), load(own, XO)


@inline_kernel
def residual_freedom(window: int, parts: int) -> int:
    """Degrees of freedom left in one channel by a fit of the DC level, amplitude and phase."""
    return parts * (window - 1) - 2


@inline_kernel
def noise_freedom(shape: Shape) -> float:
    """What a channel has left after its DC level, its phasor and its share of the frequency."""
    return residual_freedom(shape.window, shape.parts) - 1 / shape.channels


@kernel
def solve(fit: Record, sums: Array, shape: Shape) -> None:
    """Fit every channel at `fit.frequency`, from its sums, which are shaped (row, sum, lane)."""
    length, channels, parts = shape.window, shape.channels, shape.parts
    w, tt = load(fit.frequency), length * (length * length - 1.0) / 12
    (c1, u1, _), (level, slope, bend) = moments(w, length, False), moments(2.0 * w, length, False)
    cc, ss, uc, uu, oo = (
        0.5 * (length + level),
        0.5 * (length - level),
        0.5 * slope,
        0.5 * (tt - bend),
        0.5 * (tt + bend),
    )
    # Solving for the DC state first takes the mean out of every even term.
    mean_c, mean_u, os = c1 * (1 / length), u1 * (1 / length), uc
    cc, uc, uu = cc - c1 * mean_c, uc - u1 * mean_c, uu - u1 * mean_u
    per_cc, per_ss, per_both = 1.0 / cc, 1.0 / ss, 1.0 / (cc + ss)
    store(uc * per_cc if parts == 1 else (uc - os) * per_both, fit.growth, 0)
    store(-os * per_ss if parts == 1 else (uc - os) * per_both, fit.growth, 1)

    freedom = noise_freedom(shape)
    per_freedom = 1 / freedom
    score = information = splat(0.0)
    for k in range(channels):
        x1, xx, xc, xs, xu, xo = _sums_of(sums, k * parts)
        xc, xu, energy = xc - x1 * mean_c, xu - x1 * mean_u, xx - x1 * x1 * (1 / length)
        if parts == 1:
            re, im = xc * per_cc, -xs * per_ss
            per_power = 1.0 / larger(re * re + im * im, _TINY)
            explained = re * xc - im * xs
            pull = -re * (xu - re * uc) - im * (xo + im * os)
            stiffness = re * re * (uu - uc * uc * per_cc) + im * im * (oo - os * os * per_ss)
            phase_gain = (im * im * per_cc + re * re * per_ss) * per_power * per_power
            phase_slope = -re * im * (uc * per_cc + os * per_ss) * per_power
        else:
            y1, yy, yc, ys, yu, yo = _sums_of(sums, 2 * k + 1)
            yc, yu = yc - y1 * mean_c, yu - y1 * mean_u
            xx, energy = xx + yy, energy + yy - y1 * y1 * (1 / length)
            re, im = (xc + ys) * per_both, (yc - xs) * per_both
            power = re * re + im * im
            explained = power * (cc + ss)
            pull = re * (yo - xu) - im * (yu + xo) - power * (os - uc)
            stiffness = power * (uu + oo - (os - uc) * (os - uc) * per_both)
            phase_gain, phase_slope = 1.0 / larger(explained, _TINY), splat(0.0)
        noise = larger(energy - explained, larger(xx * RESOLUTION, _TINY)) * per_freedom
        per_noise = 1.0 / noise
        score, information = score + pull * per_noise, information + stiffness * per_noise
        store(pull, fit.pull, k)
        store(stiffness, fit.stiffness, k)
        store(re, fit.phasor, 2 * k)
        store(im, fit.phasor, 2 * k + 1)
        store(explained, fit.explained, k)
        store(noise, fit.noise, k)
        store(phase_gain, fit.phase_gain, k)
        store(phase_slope, fit.phase_slope, k)
        store(splat(freedom / (freedom - 1)), fit.inflation, k)
    _set_step(fit, score, information, shape)


@inline_kernel
def _set_step(fit: Record, score: Lanes, information: Lanes, shape: Shape) -> None:
    store(score / information, fit.step)
    # Noise that is estimated from a short window widens the errors as it does Student's t, and makes the weights of
    # the channels less than the best. A fit's inflation does the same for a difference of two phases.
    freedom = noise_freedom(shape)
    store(freedom / max(freedom - (4 - 2 / shape.channels), 2) / information, fit.frequency_variance)


@kernel
def follow_step(fit: Record, shape: Shape) -> None:
    """Move the phasors and the noise to what they are at `frequency + step`, to first order, and weigh the step anew.

    This is the update of an EKF that takes the whole window as one measurement. `is_near` says whether it holds.
    """
    step, per_freedom = load(fit.step), 1 / noise_freedom(shape)
    score = information = splat(0.0)
    for k in range(shape.channels):
        pull, stiffness = load(fit.pull, k), load(fit.stiffness, k)
        least = larger(load(fit.explained, k) * RESOLUTION, _TINY) * per_freedom
        noise = larger(load(fit.noise, k) - step * (2.0 * pull - step * stiffness) * per_freedom, least)
        store(noise, fit.noise, k)
        per_noise = 1.0 / noise
        score, information = score + pull * per_noise, information + stiffness * per_noise
    _set_step(fit, score, information, shape)
    for row in range(2 * shape.channels):
        store(load(fit.phasor, row) * (1.0 + load(fit.step) * load(fit.growth, row % 2)), fit.phasor, row)


@inline_kernel
def is_near(fit: Record, lane: int, window: int) -> bool:
    """Whether the step is so short that what `follow_step` leaves out is lost in the noise."""
    step = abs(fit.step[lane])
    is_precise = (step * step * window) ** 2 < _NEAR_ERROR**2 * fit.frequency_variance[lane]
    return bool(is_precise and step * window < _NEAR_RAD)
