"""What the optimal mode's kernels work on, allocated once for a group of bins."""

import math
from typing import NamedTuple

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.detection.bands import Bands, new_bands
from radar_pipeline.dsp.detection.gate import Gate, new_gate, new_tally
from radar_pipeline.dsp.detection.judge import EVIDENCE, USUAL_HUMP, Survey, new_survey
from radar_pipeline.dsp.detection.levels import Levels, new_levels
from radar_pipeline.dsp.detection.noise import COLOUR, WHITENESS, Floor, new_floor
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

# What is known of each lane of a tile while it is acquired.
LANE = np.dtype(
    [
        ("is_coloured", np.float64, (LANES,)),  # what its tones leave is not white noise
        ("is_exact", np.int64, (LANES,)),  # its tones leave no more than their rounding
        ("has_white_residual", np.int64, (LANES,)),  # as the bin's history has it
        ("hump", np.float64, (LANES,)),  # its spectrum's energy above the floor
        ("has_line", np.int64, (LANES,)),  # what its tones leave is not even smooth noise
        ("wanted", np.int64, (LANES,)),  # echoes still to be looked for
        ("is_in_echo", np.int64, (LANES,)),  # its latest seed lies in a narrow band that has passed the judge
        ("is_moving", np.int64, (LANES,)),  # its tones are being iterated
        ("last_step", np.float64, (LANES,)),  # of that iteration, squared
        ("reason", np.int64, (LANES,)),  # why it gives no row, should it give none
        ("seed", np.float64, (3, LANES)),  # w, drift and height
        (
            "left_out",
            np.float64,
            (LANES,),
        ),  # the highest power outside the frequency range, if none is higher
        ("is_taken", np.float64, (LANES,)),  # its band's cells are taken out of a mask
        ("before_ekf", np.float64, (LANES,)),  # its seed's w
        ("peak", np.float64, (LANES,)),  # the cell of its highest peak
        ("left_inside", np.float64, (LANES,)),  # what its tones leave along a band's direction, inside the band
        ("left_beside", np.float64, (LANES,)),  # and in the band's flanks
        ("is_on_hump", np.float64, (LANES,)),  # its band has no direction once the tones are out
        ("across", np.float64, (LANES,)),  # the noise beside a tone, across its direction
        ("along", np.float64, (LANES,)),  # and along it
        ("sidebands", np.float64, (LANES,)),  # what is left within the tone's lobe
        ("is_judged", np.float64, (LANES,)),  # it has the tone in hand
        ("hump_factor", np.float64, (LANES,)),  # on the variance of the tone's phase differences
        ("smear_factor", np.float64, (LANES,)),  # on that of its frequency
        ("leaks", np.float64, (LANES,)),  # something stronger leaks into a fit with no taper
        ("no_clutter", np.float64, (LANES,)),  # zeros
        ("ekf_step", np.float64, (2, LANES)),  # from its seed, in w and in drift
    ],
    align=True,
)

# What is known of each tone, where the noise is not white.
TONE = np.dtype(
    [
        ("band", np.int64, (LANES,)),  # that it lies in, or -1
        ("along", np.float64, (LANES,)),  # its energy along that band's direction
        ("is_sideband", np.int64, (LANES,)),  # of a stronger tone in that band
        ("is_accepted", np.int64, (LANES,)),
        ("is_poor", np.int64, (LANES,)),
        ("taper", np.int64, (LANES,)),  # of the fit with the smaller error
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
    usual_humps: Array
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
    tone_cells: Array  # (cell, lane): in which to look for tones
    echo_cells: Array  # likewise: those that are known to hold an echo
    kept_cells: Array  # those that a test takes as noise
    near_cells: Array  # those near a tone
    direction: Array  # (channel, 2, lane)
    whiteness: Array  # one WHITENESS
    evidence: Array  # one EVIDENCE
    lanes: Array  # one LANE
    tones: Array  # (tone) of TONE
    floor: Array  # (channel, lane): the variance of one row's noise, for the gate to learn
    noise: Array  # (channel): the same for one lane, in the units of the samples
    clutter: Array  # (channel, 2, lane)
    later_levels: Levels  # of a window that has not had its turn yet
    saved_colours: Array  # (lane)
    saved_humps: Array  # (lane)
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
        usual_humps=np.zeros(count, USUAL_HUMP),
        clutter=np.zeros((count, shape.channels, 3)),
    )


def new_work(parameters: Parameters, first_bin: int, count: int) -> Work:
    shape, cells, tones = parameters.shape, parameters.cells, parameters.tones
    strip, bands = new_strip(shape, count), new_bands(cells, shape.channels, tones)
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
        survey=new_survey(cells, shape.channels),
        bands=bands,
        tone_cells=aligned_zeros(bands.free.shape, np.float32),
        echo_cells=aligned_zeros(bands.free.shape, np.float32),
        kept_cells=aligned_zeros(bands.free.shape, np.float32),
        near_cells=aligned_zeros(bands.free.shape, np.float32),
        direction=aligned_zeros((shape.channels, 2, LANES), np.float32),
        whiteness=aligned_zeros(1, WHITENESS),
        evidence=aligned_zeros(1, EVIDENCE),
        lanes=aligned_zeros(1, LANE),
        tones=aligned_zeros(tones, TONE),
        floor=aligned_zeros((shape.channels, LANES)),
        noise=aligned_zeros(shape.channels),
        clutter=aligned_zeros((shape.channels, 2, LANES)),
        later_levels=new_levels(shape, first_bin, count),
        saved_colours=np.zeros(LANES, COLOUR),
        saved_humps=np.zeros(LANES, USUAL_HUMP),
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
