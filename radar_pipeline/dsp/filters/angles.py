"""Trigonometry on a vector, and the sums of a cosine and a sine over a window in closed form.

Time t counts from the window's centre, so the sum of sin(w t) is 0, and that of cos(w t) is Dirichlet's kernel,
D(w) = sin(N w / 2) / sin(w / 2). Its slopes against w give the same sums with t and with t^2 in them.
"""

import math
import sys

from radar_pipeline.dsp.filters.cells import absolute
from radar_pipeline.dsp.simd.compiler import inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import Lanes, Pair, below, if_below, larger, smaller, splat

Moments = tuple[Lanes, Lanes, Lanes]  # the sums of cos(w t), t sin(w t) and t^2 cos(w t)

# The terms of cos(x) and sin(x) / x in x^2, from the highest down. Up to pi / 2 they leave only rounding.
_SERIES = tuple(((-1) ** n / math.factorial(2 * n), (-1) ** n / math.factorial(2 * n + 1)) for n in range(11, -1, -1))
_ARCTANGENT = tuple((-1) ** n / (2 * n + 1) for n in range(19, -1, -1))  # likewise of atan(x) / x, up to tan(pi / 8)
_ROUNDS = 1.5 * 2.0**52  # a sum with this has no bits left for a fraction
_LEAST = sys.float_info.min
_NEAR_ZERO = 0.03  # of N w / 2. Below it the closed form is lost in rounding, and four terms of its series are exact


@kernel
def half_turn(w: Lanes) -> Pair:
    """cos(w / 2) and sin(w / 2), for w from -pi to pi."""
    cos, sin, square = splat(0.0), splat(0.0), 0.25 * w * w
    for of_cos, of_sin in _SERIES:
        cos, sin = cos * square + of_cos, sin * square + of_sin
    return cos, 0.5 * w * sin


@inline_kernel
def doubled(cos: Lanes, sin: Lanes) -> Pair:
    return 1.0 - 2.0 * sin * sin, 2.0 * sin * cos


@kernel
def turn(w: Lanes) -> Pair:
    """cos(w) and sin(w), for w from -pi to pi."""
    half_cos, half_sin = half_turn(w)
    return doubled(half_cos, half_sin)


@inline_kernel
def from_centre(w: Lanes, length: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The cosine and sine of w, and then of w t at sample `length // 2`, where the window's later half begins."""
    half_cos, half_sin = half_turn(w)
    cos, sin = doubled(half_cos, half_sin)
    return (cos, sin, splat(1.0), splat(0.0)) if length % 2 else (cos, sin, half_cos, half_sin)


@kernel
def angle_of(re: Lanes, im: Lanes) -> Lanes:
    """Above -pi and up to pi. It is 0 for 0, and NaN if `re` is."""
    across, along = absolute(im), absolute(re)
    low, high = smaller(across, along), larger(across, along)
    is_steep = below(math.tan(math.pi / 8) * high, low)  # and then it is measured from the diagonal
    ratio, total = (low - is_steep * high) / larger(_LEAST, high + is_steep * low), splat(0.0)
    for term in _ARCTANGENT:
        total = total * (ratio * ratio) + term
    angle = total * ratio + is_steep * (math.pi / 4)
    angle = if_below(along, across, math.pi / 2 - angle, angle)
    angle = if_below(re, 0.0, math.pi - angle, angle)
    return if_below(im, 0.0, if_below(angle, math.pi, -angle, angle), angle)


@inline_kernel
def _whole_turns(angle: Lanes) -> Lanes:
    return (angle * (0.5 / math.pi) + _ROUNDS) - _ROUNDS


@kernel
def _near_zero(w: Lanes, length: int) -> Moments:
    """The series, from the sums of t^2, t^4 and t^6."""
    n2, x = float(length) ** 2, w * w
    t2 = length * (n2 - 1) / 12
    t4, t6 = t2 * (3 * n2 - 7) / 20, t2 * ((3 * n2 - 18) * n2 + 31) / 112
    level = length - x * (t2 / 2 - x * (t4 / 24 - x * (t6 / 720)))
    return level, w * (t2 - x * (t4 / 6 - x * (t6 / 120))), t2 - x * (t4 / 2 - x * (t6 / 24))


@kernel
def moments(w: Lanes, length: int, is_tapered: bool) -> Moments:
    """For w from -2 pi to 2 pi. The taper is 1 + cos(2 pi t / N), which adds half of each sum one cell to each side."""
    turns = _whole_turns(w)
    w, sign = w - turns * (2 * math.pi), 1.0 - absolute(turns) * (2 - length % 2 * 2)
    wide = w * (length / 2)
    (wide_cos, wide_sin), (half_cos, half_sin) = turn(wide - _whole_turns(wide) * (2 * math.pi)), half_turn(w)
    level = slope = bend = splat(0.0)
    cell_cos, cell_sin = (math.cos(math.pi / length), math.sin(math.pi / length)) if is_tapered else (1.0, 0.0)
    for side in range(-int(is_tapered), int(is_tapered) + 1):
        shift, flip, weight = side * math.pi / length, -1.0 if side else 1.0, sign * (0.5 if side else 1.0)
        shift_cos, shift_sin = cell_cos if side else 1.0, side * cell_sin
        cos, per_sin = half_cos * shift_cos - half_sin * shift_sin, 1.0 / (half_sin * shift_cos + half_cos * shift_sin)
        own_level = wide_sin * flip * per_sin
        own_slope = (own_level * cos - wide_cos * (flip * length)) * (0.5 * per_sin)
        own_bend = own_level * ((length * length - 1) / 4) - own_slope * cos * per_sin
        size, near = absolute(wide + shift * length), _near_zero(w + 2 * shift, length)
        level += if_below(size, _NEAR_ZERO, near[0], own_level) * weight
        slope += if_below(size, _NEAR_ZERO, near[1], own_slope) * weight
        bend += if_below(size, _NEAR_ZERO, near[2], own_bend) * weight
    return level, slope, bend
