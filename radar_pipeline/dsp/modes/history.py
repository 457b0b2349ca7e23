"""The questions that an examination asks about other windows and other bins.

A window may be examined before its turn, when the answers are still a guess. So an examination leaves the bin as it
found it. `confirm` asks again when the turn has come, and the examination stands if all answers are the same.
"""

import math

from radar_pipeline.dsp.detection import constants, noise, surroundings
from radar_pipeline.dsp.modes.state import Context
from radar_pipeline.dsp.simd.compiler import inline_kernel, kernel


@kernel
def stands_out(context: Context, lane: int) -> tuple[bool, bool]:
    """Return whether the lane's variance stands out in range, and whether it does in time."""
    work, shape, lanes = context.work, context.parameters.shape, context.work.lanes[0]
    bin_, live, variance, floor = work.tiles[0].bin[lane], lanes.live[lane], lanes.variance[lane], lanes.floor[lane]
    factors, values = context.parameters.thresholds[0].hump[live], shape.window * shape.parts * live
    # Other bins have no such still echo, so they say nothing about its phase noise.
    in_range = variance > constants.PHASE_NOISE * lanes.still_power[lane]
    in_range = in_range and surroundings.in_range(work.neighbours, bin_, variance, floor, values, factors)
    return in_range, surroundings.in_time(context.bins.usual[bin_], variance, floor, values, factors)


@inline_kernel
def has_neighbours(context: Context) -> bool:
    return bool(context.parameters.shape.bins > 2 * constants.GUARD_CELLS + 1)


@inline_kernel
def noise_of_neighbours(context: Context, lane: int) -> float:
    """Return their median variance, in units of the lane's own floor."""
    work = context.work
    return float(surroundings.median(work.neighbours, work.tiles[0].bin[lane]) / work.lanes[0].floor[lane])


@kernel
def has_white_residual(context: Context, lane: int) -> bool:
    """The bin's memory of colour, with this window added to it, is left in `work.colour`."""
    work, lanes = context.work, context.work.lanes[0]
    work.colour[0] = context.bins.colours[work.tiles[0].bin[lane]]
    if lanes.is_exact[lane]:
        work.colour[0].cells = noise.COLOUR_KNOWN
        return True
    parts = context.parameters.shape.parts
    return not lanes.has_line[lane] and noise.is_white(work.whiteness[0], work.colour[0], lane, lanes.live[lane], parts)


@kernel
def confirm(context: Context, lane: int) -> bool:
    """Add the lane's window to its bin's memory of colour if its examination stands, and return whether it does."""
    work, lanes = context.work, context.work.lanes[0]
    in_range, in_time = stands_out(context, lane)
    stands = in_range == lanes.in_range[lane] and in_time == lanes.in_time[lane]
    stands &= math.isnan(lanes.given_noise[lane]) or lanes.given_noise[lane] == noise_of_neighbours(context, lane)
    stands &= has_white_residual(context, lane) == lanes.has_white_residual[lane]
    if stands:
        context.bins.colours[work.tiles[0].bin[lane]] = work.colour[0]
    return bool(stands)
