"""The Gram matrix of the joint fit: the order of its columns, its closed form for steady tones, and its solution.

*Term* 0 is the DC level, and term 1 + m is tone m. Each term has a pair of columns, its real and imaginary part. After
those comes a pair for each tone times t, and with drift for each tone times t^2 / 2. In these the imaginary part comes
first. Without drift, the even-numbered columns are then orthogonal to the odd-numbered ones, which halves the work.
"""

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.filters.angles import moments
from radar_pipeline.dsp.simd.compiler import inline_kernel, kernel
from radar_pipeline.dsp.simd.lanes import if_below, load, splat, store
from radar_pipeline.dsp.simd.tiles import Shape

TINY = 1e-290


@inline_kernel
def column(term: int, power: int, part: int, tones: int) -> int:
    """That of one part of a term, times t to that power."""
    return 2 * (term + power * tones) + (1 - part if power else part)


@kernel
def fill_steady(gram: Array, tones: int, w: Array, used: Array, shape: Shape, taper: int, totals: Array) -> None:
    """The upper triangle. `totals` holds the sums of the taper times each power of t."""
    for a in range(1 + tones):
        for b in range(a + 1):
            w_a, w_b = load(w, a - 1) if a else splat(0.0), load(w, b - 1) if b else splat(0.0)
            apart = splat(totals[0]), splat(0.0), splat(totals[2])
            together = splat(0.0), splat(0.0), splat(0.0)
            if a != b:
                apart = moments(w_a - w_b, shape.window, taper > 0)
            if shape.parts == 1:  # a real tone is half a complex one, and half its mirror image
                together = moments(w_a + w_b, shape.window, taper > 0) if b else apart
            scale, at_a, at_b = load(used, a) * load(used, b) * (shape.parts / 2), 2 * (a + tones), 2 * (b + tones)
            for part in range(2):
                sign = 1.0 - 2 * part
                store((apart[0] + sign * together[0]) * scale, gram, 2 * b + part, 2 * a + part)
                if a:
                    store((-sign * apart[1] - together[1]) * scale, gram, 2 * b + part, at_a + part)
                if b:
                    store((sign * apart[1] - together[1]) * scale, gram, 2 * a + part, at_b + part)
                    store((apart[2] - sign * together[2]) * scale, gram, at_b + part, at_a + part)


@kernel
def sweep(matrix: Array, count: int, size: int, stride: int, pivots: Array) -> None:
    """Sweeps the first `count` pivots of ((A, B), (B', C)), which gives ((inv A, inv A B), (., C - B' inv A B)).

    It reads and works on the upper triangle, and mirrors that at the end. A pivot of zero, from a column that is not
    used, is taken as 1. With a `stride` of 2, even and odd columns must be orthogonal. `pivots` is room for one row.
    """
    for p in range(count):
        inverse, first = 1.0 / if_below(TINY, load(matrix, p, p), load(matrix, p, p), 1.0), p & (stride - 1)
        for j in range(first, size):
            store(load(matrix, min(p, j), max(p, j)), pivots, j)
        i = first
        while i < size:
            factor, j = load(pivots, i) * inverse, i
            while j < size * (i != p):
                store(load(matrix, i, j) - factor * load(pivots, j), matrix, i, j)
                j += stride
            store(factor, matrix, min(i, p), max(i, p))
            i += stride
        store(-inverse, matrix, p, p)
    for i in range(size):
        for j in range(i, count if i < count else size):
            value = -load(matrix, i, j) if i < count else load(matrix, i, j)
            store(value, matrix, i, j)
            store(value, matrix, j, i)
