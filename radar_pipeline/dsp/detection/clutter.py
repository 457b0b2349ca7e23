"""The noise floor under drifting clutter, from the model of the self-tuning scalar Kalman filter.

Each part of each channel is z = y + noise, with clutter y[i] = a y[i-1] + drive. Then u[i] = z[i] - a z[i-1] has
mean(u[i] u[i-1]) = -a R and mean(u^2) = Q + (1 + a^2) R, for the variances R of the noise and Q of the drive. This is
the `differences` estimator of `methods.SelfTuningFilter`. R is the floor, and Q gives the clutter at any frequency.
"""

import math

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.detection.constants import FLOOR_MEMORY
from radar_pipeline.dsp.simd.compiler import kernel
from radar_pipeline.dsp.simd.lanes import load, splat, store
from radar_pipeline.dsp.simd.tiles import Shape

SQUARE, PRODUCT, WINDOWS = range(3)
_LEAKAGE = 2.0  # a finite window shows such clutter about twice as strong as its spectrum
_LEAST_NOISE = 0.02  # of mean(u^2)


@kernel
def measure(residual: Array, shape: Shape, a: float, out: Array) -> None:
    """Fill `out`, shaped (channel, 2, lane), with the two means."""
    for k in range(shape.channels):
        square = product = splat(0.0)
        for row in range(k * shape.parts, (k + 1) * shape.parts):
            before = load(residual, row, 1) - a * load(residual, row, 0)
            for n in range(2, shape.window):
                u = load(residual, row, n) - a * load(residual, row, n - 1)
                square, product, before = square + u * u, product + u * before, u
        store(square * (1 / (shape.parts * (shape.window - 2))), out, k, SQUARE)
        store(product * (1 / (shape.parts * (shape.window - 2))), out, k, PRODUCT)


@kernel
def learn(means: Array, measured: Array, scale: Array, lane: int) -> None:
    """Add one lane to a bin's means, which are (channel, 3) in the units of the samples. A step starts them again."""
    for k in range(len(means)):
        if scale[k, lane] > 0:
            unit = scale[k, lane] ** -2
            has_stepped = not means[k, SQUARE] / 2 < measured[k, SQUARE, lane] * unit < 2 * means[k, SQUARE]
            means[k, WINDOWS] = 1 if has_stepped else min(means[k, WINDOWS] + 1, FLOOR_MEMORY)
            for which in (SQUARE, PRODUCT):
                means[k, which] += (measured[k, which, lane] * unit - means[k, which]) / means[k, WINDOWS]


@kernel
def noise(means: Array, a: float) -> float:
    """R, for one channel."""
    return float(min(max(-means[PRODUCT] / a, _LEAST_NOISE * means[SQUARE]), means[SQUARE] / (1 + a * a)))


@kernel
def density(means: Array, a: float, w: float) -> float:
    """Of noise and clutter together at `w`, for one part of one channel."""
    drive = means[SQUARE] - (1 + a * a) * noise(means, a)
    return float(noise(means, a) + _LEAKAGE * drive / (1 + a * a - 2 * a * math.cos(w)))
