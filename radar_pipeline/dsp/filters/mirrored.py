"""The joint fit's sums of the samples against a steady tone, over half a window.

Time counts from the window's centre, so a cosine and the taper are even, and a sine and time itself are odd. Every sum
over the window is then one over its later half, of the samples plus or minus their mirror images.
"""

from typing import NamedTuple

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.filters.angles import from_centre
from radar_pipeline.dsp.simd.compiler import inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import (
    LANES,
    Lanes,
    aligned_zeros,
    like,
    read,
    read_pair,
    splat,
    store_pair,
    store_where,
)
from radar_pipeline.dsp.simd.tiles import Shape


class Table(NamedTuple):
    """For the later half of a window, in one precision."""

    weights: Array  # (taper, time, 2): the taper, and that times t. The middle sample of an odd window has half its own
    carrier: Array  # (2 time + power, 2, lane): one tone's cosine and sine, times those weights


def new_table(weights: Array, precision: type) -> Table:
    """`weights` is shaped (taper, power, time), over the whole window."""
    window = weights.shape[2]
    half: Array = np.array(weights[:, :2, window // 2 :].transpose(0, 2, 1), precision, order="C")
    half[:, : window % 2] /= 2
    return Table(half, aligned_zeros((2 * half.shape[1], 2, LANES), precision))


@kernel
def take_sums(w: Lanes, values: Array, shape: Shape, taper: int, table: Table, where: Lanes, out: Array) -> None:
    """Fill the lanes in which `where` is 1 of `out`, shaped (channel, 4, lane), in the table's precision.

    It gets the real and imaginary sums of the samples times the taper and exp(-j w t), and then the same times t.
    """
    carrier, weights = table.carrier, table.weights[taper]
    turn_cos, turn_sin, cos, sin = from_centre(w, shape.window)
    for n in range(len(weights)):
        for power in (0, 1):
            weight = weights[n, power]
            store_pair(like(cos, carrier) * weight, like(sin, carrier) * weight, carrier, 2 * n + power)
        cos, sin = cos * turn_cos - sin * turn_sin, sin * turn_cos + cos * turn_sin
    for k in range(shape.channels):
        if shape.parts == 2:
            sums = _sums(values[2 * k], values[2 * k + 1], True, shape.window, carrier)
        else:
            sums = _sums(values[k], values[k], False, shape.window, carrier)
        for at, total in enumerate(sums):
            store_where(where, total, out, k, at)


@inline_kernel
def _sums(i: Array, q: Array, is_complex: bool, window: int, carrier: Array) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    ic0 = is0 = ic1 = is1 = qc0 = qs0 = qc1 = qs1 = like(0.0, carrier)
    first, last = window // 2, (window - 1) // 2
    for n in range(len(carrier) // 2):
        (cos, sin), (cos_t, sin_t) = read_pair(carrier, 2 * n), read_pair(carrier, 2 * n + 1)
        late, early = like(read(i, first + n), carrier), like(read(i, last - n), carrier)
        even, odd = late + early, late - early
        ic0, is0, ic1, is1 = ic0 + even * cos, is0 + odd * sin, ic1 + odd * cos_t, is1 + even * sin_t
        if is_complex:
            late, early = like(read(q, first + n), carrier), like(read(q, last - n), carrier)
            even, odd = late + early, late - early
            qc0, qs0, qc1, qs1 = qc0 + even * cos, qs0 + odd * sin, qc1 + odd * cos_t, qs1 + even * sin_t
    one = splat(1.0)
    return one * (ic0 + qs0), one * (qc0 - is0), one * (ic1 + qs1), one * (qc1 - is1)
