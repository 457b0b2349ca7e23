"""The kernel that moves the table's filled slots into columns that have no holes.

A live stream collects after every window. numpy needs some thirty calls for that, which take longer than the copying.
"""

import math
from typing import NamedTuple

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp import result_table
from radar_pipeline.dsp.result_table import COMMON, ResultTable

# The fields in the groups of `Columns`. The last two marks are not fields of a row.
NUMBERS = *COMMON, "range_m"
PLACES = "bin", "tone", "start_sample", "time_ns", "n_samples"
MARKS = "poor_fit", "clipped", "calibrated", "model_based", "has_no_time", "is_faint"

_RANGE = NUMBERS.index("range_m")
_BIN, _TONE, _START, _TIME, _LENGTH = map(PLACES.index, ("bin", "tone", "start_sample", "time_ns", "n_samples"))
_POOR_FIT, _CLIPPED, _CALIBRATED, _MODEL_BASED = map(MARKS.index, ("poor_fit", "clipped", "calibrated", "model_based"))
HAS_NO_TIME, IS_FAINT = map(MARKS.index, ("has_no_time", "is_faint"))


class Columns(NamedTuple):
    """Groups of fields, each shaped (field, row, ...)."""

    numbers: Array
    by_channel: Array
    places: Array
    marks: Array
    letters: Array  # of the one field `echo`, as code points


class Legend(NamedTuple):
    """What the table's slots and flags stand for. A window has a slot for each bin and tone."""

    first_bin: int
    bins: int
    tones: int
    window: int
    no_time: int
    letters: Array  # (kind of echo, letter)


def compact(table: ResultTable, legend: Legend, starts: Array, times: Array, out: Columns, first_row: int) -> int:
    """Empty the table, whose windows have these starts and times, into the rows of `out` from `first_row` on.

    Returns the number of rows that have a faint channel. Their strengths are moved to the front of the table's.
    """
    flags, strengths, places, marks = table.flags, table.strengths, out.places, out.marks
    slots, row, faint = places[_LENGTH], first_row, 0  # the lengths' row is lent until the numbers are copied
    for window in range(len(starts)):
        for at in range(legend.bins * legend.tones):
            slot = window * legend.bins * legend.tones + at
            flag = flags[slot]
            if not flag:
                continue
            places[_BIN, row], places[_TONE, row] = legend.first_bin + at // legend.tones, at % legend.tones
            places[_START, row], places[_TIME, row], slots[row] = starts[window], times[window], slot
            marks[_POOR_FIT, row] = flag & result_table.POOR_FIT != 0
            marks[_CLIPPED, row] = flag & result_table.CLIPPED != 0
            marks[_CALIBRATED, row] = marks[_MODEL_BASED, row] = False
            marks[HAS_NO_TIME, row] = times[window] == legend.no_time
            marks[IS_FAINT, row] = flag & result_table.HAS_FAINT_CHANNEL != 0
            for letter in range(legend.letters.shape[1]):
                out.letters[0, row, letter] = legend.letters[flag >> result_table.KIND_SHIFT, letter]
            if marks[IS_FAINT, row]:
                for k in range(strengths.shape[1]):
                    strengths[faint, k] = strengths[slot, k]
                faint += 1
            flags[slot], row = 0, row + 1
    for field in range(len(table.common)):
        for each in range(np.uint64(first_row), np.uint64(row)):
            out.numbers[field, each] = table.common[field, np.uint64(slots[each])]
    for field in range(len(table.channels)):
        for each in range(np.uint64(first_row), np.uint64(row)):
            for k in range(table.channels.shape[2]):
                out.by_channel[field, each, k] = table.channels[field, np.uint64(slots[each]), k]
    for each in range(first_row, row):
        out.numbers[_RANGE, each], places[_LENGTH, each] = math.nan, legend.window
    return faint
