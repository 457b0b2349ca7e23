"""What the optimal mode's kernels work on, allocated once for a range of bins."""

import math
from typing import NamedTuple

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.detection.background import Background, new_background
from radar_pipeline.dsp.detection.colour import COLOUR, LAGS
from radar_pipeline.dsp.detection.gate import Gate, new_gate
from radar_pipeline.dsp.detection.levels import Levels, new_levels
from radar_pipeline.dsp.filters.frequency import ekf_type
from radar_pipeline.dsp.filters.phase import FIT
from radar_pipeline.dsp.filters.spectrum import Spectrum, new_spectrum
from radar_pipeline.dsp.parameters import Parameters
from radar_pipeline.dsp.result_table import ResultTable, new_results
from radar_pipeline.dsp.simd.compiler import inline_kernel
from radar_pipeline.dsp.simd.lanes import LANES, aligned_zeros
from radar_pipeline.dsp.simd.lookahead import LOOKAHEAD
from radar_pipeline.dsp.simd.tiles import FlatSamples, Strip, new_strip
from radar_pipeline.settings import Settings

PLAIN, TAPERED = range(2)
HOLDOFF_WINDOWS = 8  # for which a bin is not locked after its residual was found not to be white

# frequency is NaN while the bin holds no tone. holdoff counts the windows that must pass before it is locked again.
LOCK = np.dtype([("frequency", np.float64), ("holdoff", np.int64)], align=True)


class Bins(NamedTuple):
    """All that carries over from one window to the next, and this window's levels."""

    levels: Levels
    gate: Gate
    tally: Array
    locks: Array
    colours: Array
    clutter: Array  # (bin, channel, 3)
    dc: Array  # (bin, row)
    unheard: Array  # (bin, channel): the echo that other channels have had since this one last showed any


class Work(NamedTuple):
    """Scratch space. All but the strip and the queues is for one tile."""

    strip: Strip
    tiles: Array  # the strip's, from the one in hand on
    values: Array  # of that one
    filters: Array  # one EKF
    quick_filters: Array  # one in float32
    fits: Array  # a PLAIN and a TAPERED FIT
    residual: Array
    carrier: Array
    flat: Array  # the taper that is none
    floor: Array  # (channel, lane)
    pending: Array  # (lane): whether it awaits a verdict
    noise: Array  # (channel)
    tone: Array  # (channel), complex
    clutter: Array  # (channel, 2, lane)
    lags: Array  # (lag, 2, lane)
    peaks: Array  # (1, lane): the frequency that a second look passes over
    ahead: Array  # one LOOKAHEAD
    plans: Array  # (bin): what is left to do with it in this window
    results: Array
    spectrum: Spectrum
    background: Background
    queues: Array  # (3, bin): bins that are locked, to acquire, and to look at again


class Context(NamedTuple):
    """One call of the kernels."""

    source: FlatSamples
    parameters: Parameters
    bins: Bins
    work: Work
    out: ResultTable


def new_bins(settings: Settings, parameters: Parameters, first_bin: int, count: int, tally: Array) -> Bins:
    shape = parameters.shape
    locks = np.full(count, np.array((math.nan, 0), LOCK))
    dc = np.zeros((count, shape.channels * shape.parts))
    levels, gate = new_levels(shape, first_bin, count), new_gate(settings, count, shape.channels)
    return Bins(
        levels,
        gate,
        tally,
        locks,
        np.zeros(count, COLOUR),
        np.zeros((count, shape.channels, 3)),
        dc,
        np.zeros((count, shape.channels)),
    )


def new_work(parameters: Parameters, count: int) -> Work:
    shape = parameters.shape
    strip = new_strip(shape, count)
    return Work(
        strip=strip,
        tiles=strip.tiles,
        values=strip.values[0],
        filters=aligned_zeros(1, ekf_type(np.float64)),
        quick_filters=aligned_zeros(1, ekf_type(np.float32)),
        fits=aligned_zeros(2, FIT),
        residual=aligned_zeros(strip.values.shape[1:], np.float32),
        carrier=aligned_zeros((shape.window, 2, LANES)),
        flat=np.ones(shape.window),
        floor=aligned_zeros((shape.channels, LANES)),
        pending=aligned_zeros(LANES, np.bool_),
        noise=aligned_zeros(shape.channels),
        tone=aligned_zeros(shape.channels, np.complex128),
        clutter=aligned_zeros((shape.channels, 2, LANES)),
        lags=aligned_zeros((LAGS, 2, LANES)),
        peaks=aligned_zeros((1, LANES)),
        ahead=aligned_zeros(1, LOOKAHEAD),
        plans=np.zeros(count, np.int8),
        results=new_results(shape.channels),
        spectrum=new_spectrum(shape.window),
        background=new_background(shape),
        queues=np.zeros((3, count), np.int64),
    )


@inline_kernel
def take_tile(work: Work, number: int) -> int:
    """Turn to one tile of the strip, and return how many bins it holds. `work` must be `by_reference`."""
    work.tiles, work.values = work.strip.tiles[number:], work.strip.values[number]  # type: ignore[misc]
    return int(work.tiles[0].count)
