"""What the displays see of a pipeline's insides. Each view is plain data, and is also the body of a `gate` message."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from radar_pipeline.core.block import Block
from radar_pipeline.core.measurements import Measurements
from radar_pipeline.core.sampletypes import Array, as_parts
from radar_pipeline.dsp.parameters import Parameters
from radar_pipeline.dsp.windows import Windows
from radar_pipeline.frontends.plan import Plan
from radar_pipeline.settings.schema import PHASE_DELAY

MOST_BINS = 1024
MOST_SAMPLES = 1024  # of one window, in an excerpt
_MOST_ROWS = 4
_FEWEST_VALUES = 8  # to tell a level from its mean


class Snapshot(NamedTuple):
    """Some windows that have just been processed.

    Its samples are valid only until `Observer.see` returns, and its gate levels until more windows are processed.
    """

    plan: Plan
    parameters: Parameters
    windows: Windows
    found: Measurements
    gate_levels: Callable[[], Array]  # (variance, floor, threshold) x bin, of the last window
    calibration: str

    def gate(self, favourite: int | None = None) -> dict[str, Any]:
        """Return the gate's levels in the last window, for each bin.

        Past MOST_BINS the bins are grouped. The favourite, or else the bin furthest over its floor, speaks for a group.
        """
        slow = self.plan.slow
        (variance, floor, threshold) = self.gate_levels()
        group = -(-slow.bins // MOST_BINS)
        with np.errstate(all="ignore"):
            ratio = np.pad(np.nan_to_num(variance / floor), (0, -slow.bins % group), constant_values=-1)
        if favourite is not None and 0 <= favourite - slow.first_bin < slow.bins:
            ratio[favourite - slow.first_bin] = np.inf
        kept = ratio.reshape(-1, group).argmax(1) + np.arange(0, slow.bins, group)
        return {
            "start_sample": int(self.windows.start_sample[-1]),
            "n_samples": self.plan.settings.window,
            "sample_rate_hz": self.plan.rate_hz,
            "first_bin": slow.first_bin,
            "bins": slow.bins,
            "calibration": self.calibration,
            "phase_sense": self.plan.signal.phase_sense if slow.parts == 2 else None,
            "bin": kept + slow.first_bin,
            "variance": variance[kept],
            "floor": floor[kept],
            "threshold": threshold[kept],
        }

    def follows_on(self, end_sample: int) -> bool:
        """Return whether no window is missing since the one that ended there."""
        return bool(0 <= self.windows.start_sample[0] - end_sample < self.plan.settings.window)

    def excerpt(self, bin_: int, number: int) -> dict[str, Any]:
        """Return one bin of one window, as real rows: the reference first, and I before Q."""
        settings = self.plan.settings
        start = int(self.windows.start_sample[number])
        at = bin_ - self.plan.slow.first_bin
        reference = settings.estimator.reference_channel
        values = self.windows.values(number, min(settings.window, MOST_SAMPLES), slice(at, at + 1))[:, :, 0]
        values = np.roll(values, -reference, 1)
        rows = np.stack([values.real, values.imag], -1).reshape(len(values), -1) if np.iscomplexobj(values) else values
        found = self.found[(self.found.bin == bin_) & (self.found.start_sample == start)]
        is_paper = settings.estimator.mode == "paper"
        return {
            "bin": bin_,
            "start_sample": start,
            "samples": np.ascontiguousarray(rows[:, :_MOST_ROWS].T, np.float64),
            "whitened": settings.interference.enabled,
            "alpha": float(found.alpha[0]) if len(found) else None,
            "first_alpha": float(np.cos(self.parameters.middle)) if is_paper else None,
            "phase_delay": PHASE_DELAY if is_paper else 0,
        }


class Observer(Protocol):
    """An observer sees snapshots of a pipeline, and changes none of its results."""

    def note(self, block: Block) -> None:
        """A block is about to be processed."""

    def wants(self) -> int | None:
        """Return how many windows it wants in the next snapshot at most, or None for any number."""

    def see(self, snapshot: Snapshot) -> None: ...


def channel_levels(block: Block, most_values: int | None = None) -> dict[str, Any]:
    """Return the levels of the source's channels, over the block or its last instants.

    Only integers have a full scale.
    """
    raw = as_parts(block.samples[-max(most_values // block.samples[0].size, 2) :] if most_values else block.samples)
    raw = np.moveaxis(raw, (1, 3), (0, 1)).reshape(raw.shape[1], raw.shape[3], -1)
    raw = raw if np.isfinite(raw).all() else np.nan_to_num(raw, posinf=0, neginf=0)  # those are counted elsewhere
    low, high = raw.min((1, 2)).astype(np.float64), raw.max((1, 2)).astype(np.float64)
    rails = np.iinfo(raw.dtype) if raw.dtype.kind in "iu" else None
    middle = (rails.min + rails.max + 1) / 2 if rails else 0
    with np.errstate(all="ignore"):
        power = raw.var(2, dtype=np.float64) if raw.shape[2] >= _FEWEST_VALUES else ((raw - float(middle)) ** 2).mean(2)
        return {
            "rms": np.sqrt(power.sum(1)),
            "peak": np.maximum(high - middle, middle - low),
            "full_scale": (rails.max - rails.min + 1) / 2 if rails else None,
            "clipped": (low == rails.min) | (high == rails.max) if rails else np.full(len(raw), block.clipped),
        }
