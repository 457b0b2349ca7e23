"""The noise beside an echo, along its direction and across it. Error bars rest on it where noise is not white."""

from typing import NamedTuple

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.detection.constants import OUTLIER
from radar_pipeline.dsp.filters.cells import TINY, Cells, in_use, independent, mark
from radar_pipeline.dsp.simd.compiler import kernel
from radar_pipeline.dsp.simd.lanes import LANES, Lanes, aligned_zeros, below, like, read, splat, sqrt, store


class Survey(NamedTuple):
    """Scratch space for one echo at a time. The planes are (cell, lane)."""

    live: Array  # (lane): channels that are not constant
    beam: Array  # (cell, 2, lane)
    along: Array
    across: Array
    weights: Array
    room: Array  # (cell): for `cells.in_use`


def new_survey(cells: Cells) -> Survey:
    along, across, weights = aligned_zeros((3, len(cells.frequency), LANES), np.float32)
    beam = aligned_zeros((len(cells.frequency), 2, LANES), np.float32)
    return Survey(aligned_zeros(LANES), beam, along, across, weights, np.zeros(len(cells.frequency), np.int64))


@kernel
def measure(
    survey: Survey, cells: Cells, power: Array, centre: Lanes, half: Lanes, reach: float, flanks: Array
) -> tuple[Lanes, Lanes, Lanes]:
    """Return the mean power along and across, and the independent values behind each, in an echo's flanks.

    The echo lies within `half` of `centre`, and the survey has been split by its direction. Its flanks are the cells
    within `reach` of its ends that hold no other echo, and are marked in `flanks`.
    """
    mark(cells, centre, half, half + reach, cells.usable, flanks)
    used = survey.room[: in_use(flanks, survey.room)]
    _leave_out_other_echoes(power, flanks, used)
    along = across = count = like(0.0, flanks)
    for at in used:
        kept = read(flanks, at)
        along, across, count = (
            along + read(survey.along, at) * kept,
            across + read(survey.across, at) * kept,
            count + kept,
        )
    per_cell = splat(1.0) / (count + TINY)
    return along * per_cell, across * per_cell, independent(splat(1.0) * count)


@kernel
def _leave_out_other_echoes(power: Array, mask: Array, used: Array) -> None:
    total = count = like(0.0, mask)
    for at in used:
        total, count = total + sqrt(read(power, at)) * read(mask, at), count + read(mask, at)
    typical = total * total / (count * count + TINY)
    for attempt in range(3):
        limit, total, count = OUTLIER * typical, like(0.0, mask), like(0.0, mask)
        for at in used:
            kept = read(mask, at) * (1.0 - below(limit, read(power, at)))
            total, count = total + kept * read(power, at), count + kept
            if attempt == 2:
                store(kept, mask, at)
        typical = total / (count + TINY)
