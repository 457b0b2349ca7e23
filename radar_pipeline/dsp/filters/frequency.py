"""The extended Kalman filter for the frequency that all channels share.

Source: V. P. Kuznetsov and E. P. Churakov, "Adaptive Kalman Filter for Radar Signal Parameters Estimation".

A real tone obeys y[n+2] = 2 alpha y[n+1] - y[n] with alpha = cos(w). With q channels the paper's filter has the
2q + 1 states (alpha, y_k[n], y_k[n+1]). Given alpha the channels are independent, so the joint density is exactly

    alpha ~ N(a, 1 / information)        x_k | alpha ~ N(m_k + g_k (alpha - a), C)

with one 2 x 2 matrix C for all channels once their noise is scaled to 1. A step then costs O(q) and needs no inverse.
For complex samples x_k is one complex number turned by exp(j w), the shared state is w, and C is a scalar.

The filter computes in the precision of its state. The shared state is kept as its start plus an offset, so that
float32 does not lose the small steps. The phase filter checks the result in float64 whichever is used.
"""

import math

import numpy as np

from radar_pipeline.core.sampletypes import Array, DType
from radar_pipeline.dsp.filters.angles import turn
from radar_pipeline.dsp.simd.compiler import Record, inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import LANES, Lanes, larger, like, load, read, splat, store
from radar_pipeline.dsp.simd.tiles import BY_LANE, BY_ROW, Shape

SEED_STD = 0.5  # of w, times the window length
DRIFT_STD = 4.0  # of the drift, times its square
LONGEST_IN_FLOAT32 = 256  # samples; rounding grows with the window while the bound shrinks

_BY_STATE = (2 * BY_ROW[0], LANES)


def ekf_type(precision: type) -> DType:
    """m and g hold the two components of each channel's prediction for the next sample, in rows 2k and 2k + 1."""
    return np.dtype(
        [
            ("shared", np.float64, BY_LANE),  # alpha, or w for complex samples
            ("information", precision, BY_LANE),
            ("covariance", precision, (3, LANES)),  # C11, C12, C22
            ("m", precision, _BY_STATE),
            ("g", precision, _BY_STATE),
            ("filtered", precision, BY_ROW),  # each channel's x1 after the last sample, where asked for
            ("filtered_g", precision, BY_ROW),  # its slope against alpha
        ],
        align=True,
    )


@inline_kernel
def run_real(ekf: Record, values: Array, channels: int, first: int, stop: int, keep_filtered: bool) -> None:
    """Advance the filter over samples `first` to `stop` of a tile."""
    m, g = ekf.m, ekf.g
    start, information = like(load(ekf.shared), m), read(ekf.information)
    c11, c12, c22 = read(ekf.covariance, 0), read(ekf.covariance, 1), read(ekf.covariance, 2)
    # Over channels, the sums of h^2 and h e, with h = g1 and the innovation e = v - m1.
    offset = hh = he = like(0.0, m)
    for k in range(channels):
        h = read(g, 2 * k)
        hh, he = hh + h * h, he + h * (read(values, k, first) - read(m, 2 * k))
    for n in range(first, stop):
        inverse_s = 1.0 / (c11 + 1.0)
        k1, k2 = c11 * inverse_s, c12 * inverse_s
        information += hh * inverse_s
        d = he * (inverse_s / information)
        offset += d
        twice = 2.0 * (start + offset)
        hh = he = like(0.0, m)
        following = min(n + 1, stop - 1)
        for k in range(channels):
            # Update: g -= K h; m += K e + g d.
            m1, h = read(m, 2 * k), read(g, 2 * k)
            e = read(values, k, n) - m1
            g1, g2 = h * inverse_s, read(g, 2 * k + 1) - k2 * h
            m1, m2 = m1 + k1 * e + g1 * d, read(m, 2 * k + 1) + k2 * e + g2 * d
            if keep_filtered:
                store(m1, ekf.filtered, k)
                store(g1, ekf.filtered_g, k)
            # Predict, with F = ((0, 1), (-1, 2 alpha)): m = F m; g = F g + (0, 2 m2).
            store(m2, m, 2 * k)
            store(twice * m2 - m1, m, 2 * k + 1)
            store(g2, g, 2 * k)
            store(twice * g2 - g1 + 2.0 * m2, g, 2 * k + 1)
            hh, he = hh + g2 * g2, he + g2 * (read(values, k, following) - m2)
        # C -= K (C11, C12), which leaves (k1, k2, c22); then C = F C F'.
        c11 = c22 - k2 * c12
        c12 = twice * c11 - k2
        c22 = k1 + twice * (c12 - k2)
    store(like(start, ekf.shared) + offset, ekf.shared)
    store(information, ekf.information)
    store(c11, ekf.covariance, 0)
    store(c12, ekf.covariance, 1)
    store(c22, ekf.covariance, 2)


@kernel
def start_real(ekf: Record, values: Array, channels: int) -> None:
    """Start with no prior on the tone: the first two samples are its state. Continue from sample 2."""
    twice = 2.0 * load(ekf.shared)
    for k in range(channels):
        y0, y1 = load(values, k, 0), load(values, k, 1)
        y2 = twice * y1 - y0
        store(y2, ekf.m, 2 * k)
        store(twice * y2 - y1, ekf.m, 2 * k + 1)
        store(2.0 * y1, ekf.g, 2 * k)
        store(2.0 * (twice * y1 + y2), ekf.g, 2 * k + 1)
    square = twice * twice  # C = F^2 (F^2)'
    store(square + 1.0, ekf.covariance, 0)
    store(twice * square, ekf.covariance, 1)
    store(square + (square - 1.0) * (square - 1.0), ekf.covariance, 2)


@inline_kernel
def _turned(cos: Lanes, sin: Lanes, d: Lanes) -> tuple[Lanes, Lanes]:
    """(cos + j sin) exp(j d), for the small offsets d at which the filter is locked."""
    square = d * d
    cos_d = 1.0 + square * (-1 / 2 + square * (1 / 24 - square * (1 / 720)))
    sin_d = d + d * square * (-1 / 6 + square * (1 / 120))
    return cos * cos_d - sin * sin_d, sin * cos_d + cos * sin_d


@kernel
def run_complex(ekf: Record, values: Array, channels: int, length: int) -> None:
    """Run the filter over a whole tile, with no prior on the tone. After n samples C is then exactly 1 / n."""
    m, g = ekf.m, ekf.g
    seed_cos, seed_sin = turn(load(ekf.shared))
    start_cos, start_sin = like(seed_cos, m), like(seed_sin, m)
    information = read(ekf.information)
    offset = hh = he = like(0.0, m)
    for row in range(2 * channels):
        store(hh, m, row)
        store(hh, g, row)
    for n in range(length):
        gain = 1 / (n + 1)
        inverse_s = n * gain
        information += hh * inverse_s
        d = he * (inverse_s / information)
        offset += d
        cos, sin = _turned(start_cos, start_sin, offset)
        hh = he = like(0.0, m)
        following = min(n + 1, length - 1)
        for i in range(0, 2 * channels, 2):
            q = i + 1
            # Update: g -= K g; m += K e + g d.
            gi, gq = read(g, i) * inverse_s, read(g, q) * inverse_s
            mi = read(m, i) * inverse_s + read(values, i, n) * gain + gi * d
            mq = read(m, q) * inverse_s + read(values, q, n) * gain + gq * d
            # Predict: m = exp(j w) m; g = exp(j w) g + j m.
            mi, mq = cos * mi - sin * mq, cos * mq + sin * mi
            gi, gq = cos * gi - (sin * gq + mq), cos * gq + (sin * gi + mi)
            store(mi, m, i)
            store(mq, m, q)
            store(gi, g, i)
            store(gq, g, q)
            hh += gi * gi + gq * gq
            he += gi * (read(values, i, following) - mi) + gq * (read(values, q, following) - mq)
    store(load(ekf.shared) + offset, ekf.shared)
    store(information, ekf.information)


@kernel
def estimate(ekf: Record, values: Array, shape: Shape, frequency: Array) -> None:
    """Replace each lane's seed, in radians a sample, by the filter's estimate from this tile."""
    is_real = shape.parts == 1
    std = SEED_STD / shape.window
    cos, sin = turn(load(frequency))
    store(cos if is_real else load(frequency), ekf.shared)
    store(std**-2 / (sin * sin if is_real else splat(1.0)), ekf.information)
    seed, prior = load(ekf.shared), load(ekf.information)
    if is_real:
        start_real(ekf, values, shape.channels)
        run_real(ekf, values, shape.channels, 2, shape.window, False)
    else:
        run_complex(ekf, values, shape.channels, shape.window)
    # The seed is there to keep the filter locked, and is not evidence. Taking its information out again makes each
    # window's error independent of the last.
    information = load(ekf.information)
    store(seed + (load(ekf.shared) - seed) * information / larger(information - prior, prior), frequency)
    if is_real:
        for lane in range(LANES):
            frequency[lane] = math.acos(min(max(frequency[lane], -1.0), 1.0))


@kernel
def run_drifting(ekf: Record, values: Array, shape: Shape, carrier: Array, out: Array) -> None:
    """The complex filter with a second shared state, the drift, both measured from the window's centre.

    The samples are first turned back by `carrier`, the seed's own sweep, so the two states start at 0 and stay small.
    `out` gets their estimates, and g has a column for each: `ekf.g` and `ekf.filtered_g`. Real samples are taken as
    their positive-frequency half.
    """
    m, g, f, length = ekf.m, ekf.g, ekf.filtered_g, shape.window
    w = drift = between = splat(0.0)
    of_w, of_drift = (
        splat((length / SEED_STD) ** 2),
        splat((length * length / DRIFT_STD) ** 2),
    )  # the information matrix
    for row in range(2 * shape.channels):
        for state in (m[row], g[row], f[row]):
            store(splat(0.0), state)
    for n in range(length):
        gain, back_cos, back_sin = 1 / (n + 1), load(carrier, n, 0), load(carrier, n, 1)
        inverse_s, ge, fe = n * gain, splat(0.0), splat(0.0)
        for k in range(shape.channels):
            i = load(values, k * shape.parts, n)
            q = load(values, 2 * k + 1, n) if shape.parts == 2 else splat(0.0)
            for part, turned in enumerate((i * back_cos + q * back_sin, q * back_cos - i * back_sin)):
                row = 2 * k + part
                e, h, j = turned - load(m, row), load(g, row), load(f, row)
                store(e, ekf.filtered, row)
                of_w, between, of_drift = (
                    of_w + h * h * inverse_s,
                    between + h * j * inverse_s,
                    of_drift + j * j * inverse_s,
                )
                ge, fe = ge + h * e, fe + j * e
        scale = inverse_s / (of_w * of_drift - between * between)
        dw, dd = (of_drift * ge - between * fe) * scale, (of_w * fe - between * ge) * scale
        w, drift, t = w + dw, drift + dd, n + 1 - length / 2  # midway to the next sample
        cos, sin = _turned(splat(1.0), splat(0.0), w + drift * t)
        for re in range(0, 2 * shape.channels, 2):
            im = re + 1
            gi, gq, fi, fq = (
                load(g, re) * inverse_s,
                load(g, im) * inverse_s,
                load(f, re) * inverse_s,
                load(f, im) * inverse_s,
            )
            mi = load(m, re) + load(ekf.filtered, re) * gain + gi * dw + fi * dd
            mq = load(m, im) + load(ekf.filtered, im) * gain + gq * dw + fq * dd
            mi, mq = cos * mi - sin * mq, cos * mq + sin * mi
            store(mi, m, re)
            store(mq, m, im)
            store(cos * gi - sin * gq - mq, g, re)
            store(cos * gq + sin * gi + mi, g, im)
            store(cos * fi - sin * fq - mq * t, f, re)
            store(cos * fq + sin * fi + mi * t, f, im)
    store(w, out, 0)
    store(drift, out, 1)
