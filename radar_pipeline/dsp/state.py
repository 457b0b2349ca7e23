"""What the optimal mode's kernels work on, allocated once for a range of bins."""

import math
from typing import NamedTuple

import numpy as np

from radar_pipeline.dsp.background import Background, new_background
from radar_pipeline.dsp.colour import COLOUR, LAGS
from radar_pipeline.dsp.frequency import EKF
from radar_pipeline.dsp.gate import Gate, new_gate
from radar_pipeline.dsp.lanes import LANES, aligned_zeros
from radar_pipeline.dsp.levels import Levels, new_levels
from radar_pipeline.dsp.phase import FIT
from radar_pipeline.dsp.rules import Rules
from radar_pipeline.dsp.spectrum import Spectrum, new_spectrum
from radar_pipeline.dsp.table import Table
from radar_pipeline.dsp.tiles import TILE, Source, tile_values
from radar_pipeline.sampletypes import Array
from radar_pipeline.settings import Settings

PLAIN, TAPERED = range(2)

# frequency is NaN while the bin holds no tone. doubt counts the windows that must pass before it is tracked again.
LOCK = np.dtype([("frequency", np.float64), ("doubt", np.int64)], align=True)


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
    """Scratch space for one tile."""

    tiles: Array  # one TILE
    filters: Array  # one EKF
    fits: Array  # a PLAIN and a TAPERED FIT
    values: Array
    residual: Array
    carrier: Array
    flat: Array  # the taper that is none
    floor: Array  # (channel, lane)
    pending: Array  # (lane): whether it awaits a verdict
    noise: Array  # (channel)
    tone: Array  # (channel), complex
    clutter: Array  # (channel, 2, lane)
    lags: Array  # (lag, 2, lane)
    spectrum: Spectrum
    background: Background
    queues: Array  # (3, bin): bins to track, to acquire, and to look at again


class Job(NamedTuple):
    """One call of the kernels."""

    source: Source
    rules: Rules
    bins: Bins
    work: Work
    out: Table


def new_bins(settings: Settings, rules: Rules, first_bin: int, count: int, tally: Array) -> Bins:
    shape = rules.shape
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


def new_work(rules: Rules, count: int) -> Work:
    shape = rules.shape
    return Work(
        tiles=aligned_zeros(1, TILE),
        filters=aligned_zeros(1, EKF),
        fits=aligned_zeros(2, FIT),
        values=tile_values(shape),
        residual=tile_values(shape),
        carrier=aligned_zeros((shape.window, 2, LANES)),
        flat=np.ones(shape.window),
        floor=aligned_zeros((shape.channels, LANES)),
        pending=np.zeros(LANES, np.bool_),
        noise=np.zeros(shape.channels),
        tone=np.zeros(shape.channels, np.complex128),
        clutter=aligned_zeros((shape.channels, 2, LANES)),
        lags=aligned_zeros((LAGS, 2, LANES)),
        spectrum=new_spectrum(shape.window),
        background=new_background(shape),
        queues=np.zeros((3, count), np.int64),
    )
