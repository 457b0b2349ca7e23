"""Groups of bins, each of which one thread runs a mode on.

What a bin remembers is kept once for the whole stream, and groups hold views of it. So one window can go through a
single group of all the bins, and the next be shared out among threads.
"""

from typing import Any, Protocol

import numpy as np

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.detection import gate
from radar_pipeline.dsp.detection.levels import new_levels
from radar_pipeline.dsp.parameters import Parameters
from radar_pipeline.dsp.result_table import ResultTable
from radar_pipeline.dsp.simd.tiles import FlatSamples, Shape
from radar_pipeline.dsp.windows import Windows
from radar_pipeline.settings import Settings

# A mode's named tuple. It has `levels`, `gate` and `tally`, and its other fields are arrays with a row for each bin.
Bins = Any


class BinGroup(Protocol):
    """One mode's filters and their scratch space, for a range of bins."""

    @staticmethod
    def new_bins(settings: Settings, parameters: Parameters) -> Bins: ...

    def __init__(self, parameters: Parameters, bins: Bins) -> None: ...

    def run(self, source: FlatSamples, windows: Windows, windows_before: int, out: ResultTable) -> None: ...


def memory_of(bins: Bins) -> dict[str, Array]:
    """Return, by name, every array in which the bins remember something."""
    return _arrays(bins._replace(tally=None)) | _arrays(bins.gate) | {"variance": bins.levels.variance}


def share_of(bins: Bins, shape: Shape, first: int, stop: int) -> Bins:
    """Return views of these bins, with a tally of their own and their own room for the sums of a window."""

    def views(bundle: Any) -> dict[str, Any]:
        return {name: rows[first:stop] for name, rows in _arrays(bundle).items()}

    own = {
        "levels": new_levels(shape, first, stop - first)._replace(variance=bins.levels.variance[first:stop]),
        "gate": bins.gate._replace(**views(bins.gate)),
        "tally": gate.new_tally(),
    }
    return bins._replace(**views(bins) | own)


def _arrays(bundle: Any) -> dict[str, Array]:
    return {name: rows for name, rows in bundle._asdict().items() if isinstance(rows, np.ndarray)}
