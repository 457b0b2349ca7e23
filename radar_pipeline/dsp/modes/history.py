"""The two questions that an examination puts to a bin's history. Each also adds the window to that history.

A window may be examined before its turn, when the history is still a guess. So an examination puts the history back as
it found it. `confirm` asks again when the turn has come, and the examination stands if both answers are the same.
"""

from radar_pipeline.dsp.detection import constants, judge, noise
from radar_pipeline.dsp.modes.state import Context
from radar_pipeline.dsp.simd.compiler import inline_kernel, kernel


@kernel
def arrival(context: Context, lane: int) -> float:
    """The surprise of the lane's hump, beside the bin's usual one."""
    parameters, work = context.parameters, context.work
    usual, live = context.bins.usual_humps[work.tiles[0].bin[lane]], int(work.survey.live[lane])
    values, share = live * parameters.shape.parts / 2, parameters.thresholds[0].usual_share[live]
    return judge.arrival_surprise(usual, work.lanes[0].hump[lane], values, share)


@kernel
def has_white_residual(context: Context, lane: int) -> bool:
    work = context.work
    lanes, colour = work.lanes[0], context.bins.colours[work.tiles[0].bin[lane]]
    if lanes.is_exact[lane]:
        colour.cells = constants.COLOUR_KNOWN
        return True
    live, parts = int(work.survey.live[lane]), context.parameters.shape.parts
    return not lanes.has_line[lane] and noise.is_white(work.whiteness[0], colour, lane, live, parts)


@inline_kernel
def save(context: Context, lane: int) -> None:
    bins, work = context.bins, context.work
    bin_ = work.tiles[0].bin[lane]
    work.saved_colours[lane], work.saved_humps[lane] = bins.colours[bin_], bins.usual_humps[bin_]


@inline_kernel
def restore(context: Context, lane: int) -> None:
    bins, work = context.bins, context.work
    bin_ = work.tiles[0].bin[lane]
    bins.colours[bin_], bins.usual_humps[bin_] = work.saved_colours[lane], work.saved_humps[lane]


@kernel
def confirm(context: Context, lane: int) -> bool:
    """Add the lane's window to its bin's history if its examination stands, and return whether it does."""
    work, needed = context.work, judge.surprise_for_each_test(context.parameters.surprise_needed)
    save(context, lane)
    stands = (arrival(context, lane) > needed) == (work.bands.arrival[lane] > needed)
    stands &= has_white_residual(context, lane) == work.lanes[0].has_white_residual[lane]
    if not stands:
        restore(context, lane)
    return bool(stands)
