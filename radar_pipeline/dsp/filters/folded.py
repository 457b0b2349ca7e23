"""The joint fit's sums for steady tones, over half a window.

Time counts from the window's centre, so a cosine and the taper are even, and a sine and time itself are odd. Every sum
over the window is then one over its first half, of the samples plus or minus their mirror images.
"""

from typing import NamedTuple

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.simd.compiler import inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import LANES, Lanes, aligned_zeros, like, load, read, splat, store


class Folded(NamedTuple):
    weights: Array  # (taper, power, time): of the first half. The middle sample of an odd window has half its own
    totals: Array  # (taper, power): the sum of the weights over the whole window
    precise: Array  # (time, 4, lane): one tone's cosine and sine, weighted, and the same times t
    quick: Array  # the same in float32


def new_folded(weights: Array) -> Folded:
    window = weights.shape[2]
    half = weights[:, :3, : (window + 1) // 2].copy()
    half[..., window // 2 :] /= 2
    shape = (half.shape[2], 4, LANES)
    return Folded(half, weights[:, :3].sum(2), aligned_zeros(shape), aligned_zeros(shape, np.float32))


@kernel
def carrier_moments(first: Array, second: Array, weights: Array, used: Lanes, out: Array) -> None:
    """out[part, p] is the sum of weights[p] times that part of `second`, times the conjugate of `first`."""
    cc0 = ss0 = cs1 = sc1 = cc2 = ss2 = zero = splat(0.0)
    for n in range(weights.shape[1]):
        a_cos, a_sin, b_cos, b_sin = load(first, n, 0), load(first, n, 1), load(second, n, 0), load(second, n, 1)
        cc, ss, level, slope, bend = a_cos * b_cos, a_sin * b_sin, weights[0, n], weights[1, n], weights[2, n]
        cc0, ss0, cc2, ss2 = cc0 + cc * level, ss0 + ss * level, cc2 + cc * bend, ss2 + ss * bend
        cs1, sc1 = cs1 + a_cos * b_sin * slope, sc1 + a_sin * b_cos * slope
    for at, total in enumerate((cc0, zero, zero, -sc1, cc2, zero, zero, -ss0, cs1, zero, zero, -ss2)):
        store(2.0 * used * total, out, at // 6, at // 2 % 3, at % 2)


@inline_kernel
def own_moments(totals: Array, used: Lanes, out: Array) -> None:
    """What stands for `carrier_moments` of a carrier with itself, where only cos^2 + sin^2 counts, which is 1."""
    for at in range(12):
        store(used * (totals[at // 2] if at < 6 and at % 4 == 0 else 0.0), out, at // 6, at // 2 % 3, at % 2)


@inline_kernel
def weigh(carrier: Array, weights: Array, table: Array) -> None:
    for n in range(len(table)):
        for part in range(2):
            store(load(carrier, n, part) * weights[0, n], table, n, part)
            store(load(carrier, n, part) * weights[1, n], table, n, 2 + part)


@inline_kernel
def sample_moments(
    i: Array, q: Array, is_complex: bool, window: int, table: Array
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return the real and imaginary sums of (i + j q) conj(carrier), and of that times t, in the table's precision."""
    ic0 = is0 = ic1 = is1 = qc0 = qs0 = qc1 = qs1 = like(0.0, table)
    for n in range(len(table)):
        cos, sin, cos_t, sin_t = read(table, n, 0), read(table, n, 1), read(table, n, 2), read(table, n, 3)
        early, late = like(read(i, n), table), like(read(i, window - 1 - n), table)
        even, odd = early + late, early - late
        ic0, is0, ic1, is1 = ic0 + even * cos, is0 + odd * sin, ic1 + odd * cos_t, is1 + even * sin_t
        if is_complex:
            early, late = like(read(q, n), table), like(read(q, window - 1 - n), table)
            even, odd = early + late, early - late
            qc0, qs0, qc1, qs1 = qc0 + even * cos, qs0 + odd * sin, qc1 + odd * cos_t, qs1 + even * sin_t
    one = splat(1.0)
    return one * (ic0 + qs0), one * (qc0 - is0), one * (ic1 + qs1), one * (qc1 - is1)
