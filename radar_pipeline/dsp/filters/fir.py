"""A decimating FIR filter. Each output is summed in one fixed order, so it does not depend on the block cuts."""

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.simd.lanes import LANES, load, splat, store


def filter_every(rows: Array, taps: Array, step: int, spare: Array, out: Array) -> None:
    """out[m, row, part] = sum over i of taps[part, i] rows[row, m step + i]."""
    length = taps.shape[1]
    whole = length - length % LANES
    for row in range(len(rows)):
        for m in range(len(out)):
            re = im = splat(0.0)
            for i in range(0, whole, LANES):
                x = load(rows, row, m * step + i)
                re, im = re + load(taps, 0, i) * x, im + load(taps, 1, i) * x
            store(re, spare, 0)
            store(im, spare, 1)
            for part in range(2):
                total = 0.0
                for lane in range(LANES):
                    total += spare[part, lane]
                for i in range(whole, length):
                    total += taps[part, i] * rows[row, m * step + i]
                out[m, row, part] = total
