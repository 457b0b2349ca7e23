"""Remembers the colour of each bin's noise, as its autocorrelation at a few lags.

One short window cannot show a mild colour, though that is enough to make error bars too small. So a bin is examined in
every window until there is enough evidence, and for as long as that evidence says that its noise is not white.
"""

import math

import numpy as np
from scipy import special

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.filters.phase import residual_freedom
from radar_pipeline.dsp.simd.compiler import inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import Record, like, read, store
from radar_pipeline.dsp.simd.tiles import Shape

LAGS = 3
SHORTEST_WINDOW = 64  # in a shorter one the fit takes so much of a coloured noise that its level is uncertain
_FEWEST = 16  # samples; in a shorter window the residual shows the fit more than the noise
_ENOUGH = 1000.0  # real values, which show a spectrum that is a fifth off
_MEMORY = 8000.0
_FIT_BIAS = 4.0  # over the window length: the correlation that the fit itself may leave, after what `learn` puts back
_LOWEST = 0.2  # so few lags cannot vouch for a deeper valley
_SIGNIFICANT_REAL, _SIGNIFICANT_COMPLEX = 2 * special.gammainccinv([LAGS / 2, LAGS], 1e-3)

COLOUR = np.dtype([("evidence", np.float64), ("correlation", np.complex128, (LAGS,))], align=True)


@kernel
def correlate(residual: Array, shape: Shape, sums: Array) -> None:
    """Fill `sums`, shaped (lag, 2, lane), with the sum of r[n] conj(r[n - lag]) over time and channels."""
    zero = like(0.0, residual)
    re1 = re2 = re3 = im1 = im2 = im3 = zero  # all three lags in one pass, so that their sums do not wait in turn
    for row in range(0, shape.channels * shape.parts, shape.parts):
        i1 = i2 = i3 = q1 = q2 = q3 = zero
        for n in range(shape.window):
            i = read(residual, row, n)
            if shape.parts == 2:
                q = read(residual, row + 1, n)
                re1, re2, re3 = re1 + (i * i1 + q * q1), re2 + (i * i2 + q * q2), re3 + (i * i3 + q * q3)
                im1, im2, im3 = im1 + (q * i1 - i * q1), im2 + (q * i2 - i * q2), im3 + (q * i3 - i * q3)
                q1, q2, q3 = q, q1, q2
            else:
                re1, re2, re3 = re1 + i * i1, re2 + i * i2, re3 + i * i3
            i1, i2, i3 = i, i1, i2
    for at, total in enumerate((re1, im1, re2, im2, re3, im3)):
        store(total, sums, at // 2, at % 2)


@kernel
def learn(colour: Record, sums: Array, shape: Shape, lane: int, live: int, w: float, taken: float) -> None:
    """Add one window. The fit took some noise with it at 0 Hz, and the energy `taken` at `w`; both are put back."""
    if shape.window < _FEWEST:
        colour.evidence = _ENOUGH
        return
    values = live * shape.parts * shape.window
    at_dc = live * shape.parts * density(colour, shape, 0.0, w)
    colour.evidence = min(colour.evidence + values, max(_MEMORY, values))
    power = values + taken + at_dc - live * (2 + shape.parts)
    for lag in range(1, LAGS + 1):
        overlap = 1 - lag / shape.window
        re = sums[lag - 1, 0, lane] / overlap + at_dc + taken * math.cos(w * lag)
        im = sums[lag - 1, 1, lane] / overlap + taken * math.sin(w * lag) * (shape.parts - 1)
        colour.correlation[lag - 1] += (complex(re, im) - colour.correlation[lag - 1] * power) * (
            values / colour.evidence / power
        )


@inline_kernel
def is_known(colour: Record) -> bool:
    return bool(colour.evidence >= _ENOUGH)


@kernel
def is_coloured(colour: Record, shape: Shape) -> bool:
    total = 0.0
    for lag in range(1, LAGS + 1):
        value = colour.correlation[lag - 1]
        total += (value.real**2 + value.imag**2) * (1 - lag / shape.window)
    total -= (_FIT_BIAS / shape.window) ** 2
    return bool(total * colour.evidence > (_SIGNIFICANT_REAL if shape.parts == 1 else _SIGNIFICANT_COMPLEX))


@kernel
def density(colour: Record, shape: Shape, at: float, w: float) -> float:
    """The noise's power at a frequency, over that of the residual of a fit at `w`. It is 1 unless it is coloured."""
    if not is_coloured(colour, shape):
        return 1.0
    freedom = residual_freedom(shape.window, shape.parts)
    left = shape.parts * (shape.window - _spectrum(colour, 0.0)) - 2 * _spectrum(colour, w)
    return _spectrum(colour, at) * freedom / max(left, freedom / 4)


@kernel
def _spectrum(colour: Record, w: float) -> float:
    total = 1.0
    for lag in range(1, LAGS + 1):
        value = colour.correlation[lag - 1]
        total += 2 * (value.real * math.cos(w * lag) + value.imag * math.sin(w * lag))
    return max(total, _LOWEST)
