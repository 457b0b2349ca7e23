"""What the optimal mode's kernels work on, allocated once for a group of bins."""

import math
from typing import NamedTuple

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.detection.bands import Bands, new_bands
from radar_pipeline.dsp.detection.flanks import Survey, new_survey
from radar_pipeline.dsp.detection.gate import Gate, new_gate, new_tally
from radar_pipeline.dsp.detection.levels import Levels, new_levels
from radar_pipeline.dsp.detection.noise import COLOUR, WHITENESS, Floor, new_floor
from radar_pipeline.dsp.detection.surroundings import USUAL, Neighbours, new_neighbours
from radar_pipeline.dsp.filters.frequency import ekf_type
from radar_pipeline.dsp.filters.joint import Joint, new_joint
from radar_pipeline.dsp.filters.phase import SUMS, new_fits
from radar_pipeline.dsp.filters.spectrum import Spectra, Transform, new_spectra, new_transform
from radar_pipeline.dsp.parameters import Parameters
from radar_pipeline.dsp.result_table import ResultTable, Staging, new_staging
from radar_pipeline.dsp.simd.compiler import inline_kernel
from radar_pipeline.dsp.simd.lanes import LANES, aligned_zeros
from radar_pipeline.dsp.simd.tiles import FlatSamples, Strip, new_strip
from radar_pipeline.settings import Settings

# The frequency is NaN while the bin holds no echo. The holdoff counts the windows that must pass before it is locked,
# and `idle` those in a row that have held only noise.
LOCK = np.dtype([("frequency", np.float64), ("holdoff", np.int64), ("idle", np.int64)], align=True)

# What is left to do with a bin in the window in hand.
TO_GATE, TO_AUDIT, TO_ACQUIRE, ACQUIRED, DONE = range(5)

_NUMBER, _WHOLE = (np.float64, (LANES,)), (np.int64, (LANES,))

# What is known of each lane of a tile while it is acquired.
LANE = np.dtype(
    [
        # Of its window. Powers are those of all channels, in the units of the samples.
        ("live", *_WHOLE),  # channels that are not constant
        ("variance", *_NUMBER),
        ("floor", *_NUMBER),  # the variance of white noise at the floor of its spectrum
        ("still_power", *_NUMBER),  # of the DC level, where that is removed
        ("in_range", *_WHOLE),  # its variance stands out from the neighbouring bins'
        ("in_time", *_WHOLE),  # and from the bin's usual one
        ("given_noise", *_NUMBER),  # that of the neighbouring bins, if a row rests on it; otherwise NaN
        ("reason", *_WHOLE),  # why it gives no row, should it give none
        ("wanted", *_WHOLE),  # echoes still to be looked for
        ("has_echo", *_NUMBER),
        ("kind_of_whole", *_WHOLE),  # as which its whole spectrum is reported, if it is
        # Of the search.
        ("has_lines", *_NUMBER),
        ("tries_any", *_NUMBER),  # it still tries peaks that are no lines
        ("background", *_NUMBER),  # the mean power about a line
        ("direction", *_NUMBER),  # the surprise of a band's
        ("is_taken", *_NUMBER),  # its band's cells go into a mask, or out of one
        # Of its tones.
        ("peak", *_NUMBER),  # the cell of its latest seed
        ("seed", np.float64, (3, LANES)),  # w, drift and height
        ("is_in_echo", *_NUMBER),  # that seed lies in a band that is known to be an echo
        ("before_ekf", *_NUMBER),  # its seed's w
        ("ekf_step", np.float64, (2, LANES)),  # from its seed, in w and in drift
        ("is_moving", *_WHOLE),  # its tones are being iterated
        ("last_step", *_NUMBER),  # of that iteration, squared
        # Of what its tones leave.
        ("is_exact", *_WHOLE),  # no more than their rounding
        ("has_line", *_WHOLE),  # not even smooth noise
        ("has_white_residual", *_WHOLE),  # as the bin's history has it
        ("is_coloured", *_NUMBER),  # the tones are not all that stands above white noise
        ("left_inside", *_NUMBER),  # along a band's direction, inside the band
        ("left_beside", *_NUMBER),  # and in the band's flanks
        # Of the tone or the band in hand.
        ("height", *_NUMBER),
        ("along", *_NUMBER),  # the noise beside it, along its direction
        ("across", *_NUMBER),  # and across it
        ("values", *_NUMBER),  # independent ones behind those two
        ("sidebands", *_NUMBER),  # what is left within a tone's lobe, along its direction
        ("under", *_NUMBER),  # and across it
        ("hump_factor", *_NUMBER),  # on the variance of the tone's phase differences
        ("smear_factor", *_NUMBER),  # on that of its frequency
        ("leaks", *_NUMBER),  # something stronger leaks into a fit with no taper
    ],
    align=True,
)

# What is known of each tone, where the noise is not white.
TONE = np.dtype(
    [
        ("band", *_WHOLE),  # of the echo that it lies in, or -1
        ("is_accepted", *_WHOLE),
        ("is_poor", *_WHOLE),
        ("taper", *_WHOLE),  # of the fit with the smaller error
    ],
    align=True,
)


class Bins(NamedTuple):
    """All that carries over from one window to the next, and this window's levels."""

    levels: Levels
    gate: Gate
    tally: Array
    locks: Array
    colours: Array
    usual: Array
    clutter: Array  # (bin, channel, 3)


class Work(NamedTuple):
    """Scratch space. All but the strips, the levels and what has a row for each bin is for one tile."""

    strip: Strip  # of the bins that are acquired
    locked_strip: Strip
    tiles: Array  # one strip's, from the one in hand on
    values: Array  # of that one
    residual: Array  # what the tones leave of them
    filters: Array  # one EKF
    quick_filters: Array  # one in float32
    locked_fits: Array  # one FIT
    carrier: Array  # of that fit
    sums: Array  # (row, sum, lane): likewise
    fits: Array  # each tone with no taper, each with one, and then each band
    joint: Joint
    saved: Array  # the joint fit's values before a tone was added
    transform: Transform
    spectra: Spectra
    residual_spectra: Spectra
    spectral_floor: Floor
    survey: Survey
    bands: Bands
    untried: Array  # (cell, lane): those in no band so far
    lines: Array  # likewise: the peaks that pass the CFAR, until they are in a band
    training: Array  # room for `cfar.training_median`
    tone_cells: Array  # those in which to look for tones
    kept_cells: Array  # those that a test takes as noise
    near_cells: Array  # those near a tone
    direction: Array  # (channel, 2, lane)
    whiteness: Array  # one WHITENESS
    lanes: Array  # one LANE
    tones: Array  # (tone) of TONE
    floor: Array  # (channel, lane): the variance of one row's noise, for the gate to learn
    noise: Array  # (channel): the same for one lane, in the units of the samples
    clutter: Array  # (channel, 2, lane)
    later_levels: Levels  # of a window that has not had its turn yet
    neighbours: Neighbours
    colour: Array  # one COLOUR
    examined: Array  # (1): the number of the strip's tile that was examined last in this call, or -1
    plans: Array  # (bin): what is left to do with it in this window
    gate_states: Array  # (bin)
    staging: Staging
    queue: Array  # (bin)


class Context(NamedTuple):
    """All that the kernels work on. `source` and `out` are set anew at each call."""

    source: FlatSamples
    parameters: Parameters
    bins: Bins
    work: Work
    out: ResultTable


def new_bins(settings: Settings, parameters: Parameters) -> Bins:
    shape, count = parameters.shape, parameters.shape.bins
    return Bins(
        levels=new_levels(shape, 0, count),
        gate=new_gate(settings, count, shape.channels),
        tally=new_tally(),
        locks=np.full(count, np.array((math.nan, 0, 0), LOCK)),
        colours=np.zeros(count, COLOUR),
        usual=np.zeros(count, USUAL),
        clutter=np.zeros((count, shape.channels, 3)),
    )


def new_work(parameters: Parameters, first_bin: int, count: int) -> Work:
    shape, cells, tones = parameters.shape, parameters.cells, parameters.tones
    strip, bands = new_strip(shape, count), new_bands(cells, shape.channels, tones)
    masks = "untried", "lines", "tone_cells", "kept_cells", "near_cells"
    return Work(
        strip=strip,
        locked_strip=new_strip(shape, count),
        tiles=strip.tiles,
        values=strip.values[0],
        residual=aligned_zeros(strip.values.shape[1:], np.float32),
        filters=aligned_zeros(1, ekf_type(np.float64)),
        quick_filters=aligned_zeros(1, ekf_type(np.float32)),
        locked_fits=new_fits(1),
        carrier=aligned_zeros((shape.window, 2, LANES)),
        sums=aligned_zeros((shape.channels * shape.parts, SUMS, LANES)),
        fits=new_fits(2 * tones + len(bands.found)),
        joint=new_joint(shape, tones, parameters.most_drift > 0, parameters.removes_dc),
        saved=aligned_zeros((2, tones, LANES)),
        transform=new_transform(shape),
        spectra=new_spectra(shape),
        residual_spectra=new_spectra(shape),
        spectral_floor=new_floor(cells, shape.channels),
        survey=new_survey(cells),
        bands=bands,
        **{name: aligned_zeros(bands.insides.shape[1:], np.float32) for name in masks},
        training=aligned_zeros((len(parameters.cfar.offsets) + 1, LANES), np.float32),
        direction=aligned_zeros((shape.channels, 2, LANES), np.float32),
        whiteness=aligned_zeros(1, WHITENESS),
        lanes=aligned_zeros(1, LANE),
        tones=aligned_zeros(tones, TONE),
        floor=aligned_zeros((shape.channels, LANES)),
        noise=aligned_zeros(shape.channels),
        clutter=aligned_zeros((shape.channels, 2, LANES)),
        later_levels=new_levels(shape, first_bin, count),
        neighbours=new_neighbours(shape, first_bin, count),
        colour=np.zeros(1, COLOUR),
        examined=np.zeros(1, np.int64),
        plans=np.zeros(count, np.int8),
        gate_states=np.zeros(count, np.int8),
        staging=new_staging(shape.channels),
        queue=np.zeros(count, np.int64),
    )


@inline_kernel
def take_tile(work: Work, strip: Strip, number: int) -> None:
    """Turn to one tile of a strip. `work` must be a reference."""
    work.tiles, work.values = strip.tiles[number:], strip.values[number]  # type: ignore[misc]
