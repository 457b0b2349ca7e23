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
from radar_pipeline.dsp.simd import lookahead
from radar_pipeline.dsp.simd.compiler import inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import Lanes, Record, aligned_zeros, larger, load, splat, store
from radar_pipeline.dsp.simd.tiles import BY_CHANNEL, BY_LANE, BY_ROW, Shape

# A residual is a difference of two sums, so below this share of the signal's power it is rounding error.
RESOLUTION = 1e-12
_TINY = 1e-290

# One echo in each lane of a tile, in the tile's units.
FIT = np.dtype(
    [
        ("frequency", np.float64, BY_LANE),  # radians a sample
        ("frequency_variance", np.float64, BY_LANE),
        ("drift", np.float64, BY_LANE),  # radians a sample, for each sample; NaN where it is not fitted
        ("step", np.float64, BY_LANE),  # from the frequency to the peak of the likelihood
        ("phasor", np.float64, BY_ROW),  # A cos(phi) and A sin(phi), in rows 2k and 2k + 1
        ("dc", np.float64, BY_ROW),
        ("explained", np.float64, BY_CHANNEL),  # the tone's energy
        ("noise", np.float64, BY_CHANNEL),  # variance of one row of the residual
        ("phase_gain", np.float64, BY_CHANNEL),  # phase variance for unit noise, at a known frequency
        ("phase_slope", np.float64, BY_CHANNEL),  # of phase against frequency
        ("inflation", np.float64, BY_CHANNEL),  # of the variance of a phase difference, over that for known white noise
        ("shared_variance", np.float64, BY_LANE),  # of the phase that all channels share, beyond the above
        ("spread", np.float64, BY_LANE),  # the echo's RMS width, in radians a sample
        ("coherence", np.float64, BY_LANE),
        ("energy", np.float64, BY_LANE),  # over the noise floor, if the judge has accepted it; otherwise 0
        ("flags", np.int64, BY_LANE),  # for the result table
        ("slot", np.int64, BY_LANE),  # where in the table it is to be published
        ("is_due", np.int64, BY_LANE),
    ],
    align=True,
)


def new_fits(count: int) -> Array:
    """With the values of a steady tone in the fields that `fit_phases` does not fill."""
    fits = aligned_zeros(count, FIT)
    fits["drift"], fits["coherence"] = math.nan, 1
    return fits


@kernel
def _half_turn(w: Lanes) -> tuple[Lanes, Lanes]:
    """cos(w / 2) and sin(w / 2) for w from -pi to pi, where this many terms of their series leave only rounding."""
    cos, sin, square = splat(1.0), splat(1.0), 0.25 * w * w
    for n in range(22, 0, -2):
        cos, sin = 1.0 - cos * (square * (1 / (n * (n - 1)))), 1.0 - sin * (square * (1 / (n * (n + 1))))
    return cos, 0.5 * w * sin


@inline_kernel
def _doubled(cos: Lanes, sin: Lanes) -> tuple[Lanes, Lanes]:
    return 1.0 - 2.0 * sin * sin, 2.0 * sin * cos


@kernel
def turn(w: Lanes) -> tuple[Lanes, Lanes]:
    """cos(w) and sin(w), for w from -pi to pi."""
    half_cos, half_sin = _half_turn(w)
    return _doubled(half_cos, half_sin)


@kernel
def make_carrier(frequency: Array, carrier: Array) -> None:
    """Fill `carrier`, shaped (time, 2, lane), with cos(w t) and sin(w t)."""
    length = len(carrier)
    half_cos, half_sin = _half_turn(load(frequency))
    turn_cos, turn_sin = _doubled(half_cos, half_sin)
    cos, sin = (splat(1.0), splat(0.0)) if length % 2 else (half_cos, half_sin)
    for n in range(length // 2, length):
        store(cos, carrier, n, 0)
        store(sin, carrier, n, 1)
        store(cos, carrier, length - 1 - n, 0)
        store(-sin, carrier, length - 1 - n, 1)
        cos, sin = cos * turn_cos - sin * turn_sin, sin * turn_cos + cos * turn_sin


@inline_kernel
def _sample_sums(values: Array, row: int, carrier: Array, ahead: Record) -> tuple[Lanes, ...]:
    """Sums of x times (1, c, s, u, o, x), taken in pairs of samples about the centre."""
    length = len(carrier)
    x1 = xc = xs = xu = xo = even_power = odd_power = splat(0.0)
    t = 0.5 + length % 2 / 2
    where, first_line = lookahead.cursor(ahead), ahead.next - (length + 1) // 2
    ahead.next += length // 2
    for n in range((length + 1) // 2, length):
        lookahead.fetch(where, first_line + n)
        late, early = load(values, row, n), load(values, row, length - 1 - n)
        even, odd = late + early, late - early
        even_power, odd_power = even_power + even * even, odd_power + odd * odd
        cos, sin = load(carrier, n, 0), load(carrier, n, 1)
        x1, xc, xs = x1 + even, xc + even * cos, xs + odd * sin
        xu, xo, t = xu + (even * t) * sin, xo + (odd * t) * cos, t + 1
    centre = load(values, row, length // 2)
    unpaired = centre * (length % 2)
    return x1 + unpaired, xc + unpaired, xs, xu, xo, 0.5 * (even_power + odd_power) + unpaired * centre


@inline_kernel
def residual_freedom(window: int, parts: int) -> int:
    """Degrees of freedom left in one channel by a fit of the DC level, amplitude and phase."""
    return parts * (window - 1) - 2


@inline_kernel
def noise_freedom(shape: Shape) -> float:
    """What a channel has left after its DC level, its phasor and its share of the frequency."""
    return residual_freedom(shape.window, shape.parts) - 1 / shape.channels


@kernel
def fit_phases(fit: Record, values: Array, shape: Shape, carrier: Array, ahead: Record) -> None:
    """Fit every channel at `fit.frequency`."""
    length, channels, parts, _ = shape
    make_carrier(fit.frequency, carrier)
    c1 = cc = ss = u1 = uc = uu = oo = splat(0.0)
    for n in range(length // 2, length):
        t = n - (length - 1) / 2
        weight = 2.0 if t > 0 else 1.0
        c, s = load(carrier, n, 0), load(carrier, n, 1)
        u, o = s * t, c * t
        c1, cc, ss = c1 + weight * c, cc + weight * c * c, ss + weight * s * s
        u1, uc, uu, oo = u1 + weight * u, uc + weight * u * c, uu + weight * u * u, oo + weight * o * o
    # Solving for the DC state first takes the mean out of every even term.
    mean_c, mean_u, os = c1 * (1 / length), u1 * (1 / length), uc
    cc, uc, uu = cc - c1 * mean_c, uc - u1 * mean_c, uu - u1 * mean_u
    per_cc, per_ss, per_both = 1.0 / cc, 1.0 / ss, 1.0 / (cc + ss)

    freedom = noise_freedom(shape)
    per_freedom = 1 / freedom
    score = information = splat(0.0)
    for k in range(channels):
        x1, xc, xs, xu, xo, xx = _sample_sums(values, k * parts, carrier, ahead)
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
            y1, yc, ys, yu, yo, yy = _sample_sums(values, 2 * k + 1, carrier, ahead)
            yc, yu = yc - y1 * mean_c, yu - y1 * mean_u
            xx, energy = xx + yy, energy + yy - y1 * y1 * (1 / length)
            re, im = (xc + ys) * per_both, (yc - xs) * per_both
            power = re * re + im * im
            explained = power * (cc + ss)
            pull = re * (yo - xu) - im * (yu + xo) - power * (os - uc)
            stiffness = power * (uu + oo - (os - uc) * (os - uc) * per_both)
            phase_gain, phase_slope = 1.0 / larger(explained, _TINY), splat(0.0)
            store(y1 * (1 / length) - im * mean_c, fit.dc, 2 * k + 1)
        noise = larger(energy - explained, larger(xx * RESOLUTION, _TINY)) * per_freedom
        per_noise = 1.0 / noise
        score, information = score + pull * per_noise, information + stiffness * per_noise
        store(x1 * (1 / length) - re * mean_c, fit.dc, k * parts)
        store(re, fit.phasor, 2 * k)
        store(im, fit.phasor, 2 * k + 1)
        store(explained, fit.explained, k)
        store(noise, fit.noise, k)
        store(phase_gain, fit.phase_gain, k)
        store(phase_slope, fit.phase_slope, k)
        store(splat(freedom / (freedom - 1)), fit.inflation, k)
    store(score / information, fit.step)
    # Noise that is estimated from a short window widens the errors as it does Student's t, and makes the weights of
    # the channels less than the best. The inflation above does the same for a difference of two phases.
    store(freedom / max(freedom - (4 - 2 / channels), 2) / information, fit.frequency_variance)
