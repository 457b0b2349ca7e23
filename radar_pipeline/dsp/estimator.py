"""Runs the kernels of the chosen mode over one stream's windows, on one thread or several."""

import itertools
import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from radar_pipeline.dsp import gate, optimal, paper, scenes, table
from radar_pipeline.dsp.lanes import LANES
from radar_pipeline.dsp.rules import Rules, rules_for
from radar_pipeline.dsp.tiles import Source, source_of
from radar_pipeline.dsp.windows import Windows
from radar_pipeline.model import Counters, Layout, Measurements, wrap
from radar_pipeline.sampletypes import Array
from radar_pipeline.settings import Settings
from radar_pipeline.timeline import NO_TIME

_BATCH_SAMPLES = 2**22  # for each call of the kernels; bounds the memory for results and converted samples
_THREAD_SAMPLES = 2**18  # less work than this is not worth waking a thread for
_THREAD_BINS = 64


class Shard(Protocol):
    """One mode's filters, for a range of bins."""

    def __init__(self, settings: Settings, rules: Rules, first_bin: int, count: int, tally: Array) -> None: ...

    def gate_and_variance(self) -> tuple[gate.Gate, Array]: ...

    def run(self, source: Source, windows: Windows, windows_before: int, out: table.Table) -> None: ...


_MODES: dict[str, type[Shard]] = {"optimal": optimal.Shard, "scenes": scenes.Shard, "paper": paper.Shard}


class Strongest(NamedTuple):
    """The window that came closest to opening the gate, or went furthest past it."""

    bin: int
    variance: float
    threshold: float


@cache
def _workers(process_id: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(256, "radar-pipeline")


def _thread_count(settings: Settings, bins: int) -> int:
    if settings.runtime.threads != "auto":
        return min(settings.runtime.threads, -(-bins // LANES))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, min(cores, 8, bins // _THREAD_BINS))


class Estimator:
    def __init__(self, settings: Settings, layout: Layout, mirrored: bool, counters: Counters) -> None:
        self._rules = rules = rules_for(settings, layout, mirrored)
        self._hz_per_radian, self._counters = (layout.sample_rate_hz or 1.0) / (2 * np.pi), counters
        threads, vectors = _thread_count(settings, layout.bins), -(-layout.bins // LANES)
        self._edges = [min(vectors * n // threads * LANES, layout.bins) for n in range(threads + 1)]
        self._tallies = [np.zeros(1, gate.TALLY) for _ in range(threads)]
        self._shards = [
            _MODES[settings.kernels](settings, rules, first, stop - first, tally)
            for (first, stop), tally in zip(itertools.pairwise(self._edges), self._tallies, strict=True)
        ]
        self._window_samples = settings.window * layout.channels * layout.bins
        self._batch = max(1, _BATCH_SAMPLES // self._window_samples)
        self._table = table.new_table(self._batch * layout.bins * rules.tones, layout.channels)
        self._dtype, self._windows_done = layout.dtype, 0

    def process(self, windows: Windows) -> list[Measurements]:
        batches = (windows.select(first, first + self._batch) for first in range(0, len(windows.offsets), self._batch))
        return [found for batch in batches if (found := self._process(batch)) is not None]

    def strongest(self) -> Strongest | None:
        first, (tally,) = max(
            zip(self._edges, self._tallies, strict=False), key=lambda pair: pair[1]["strongest_ratio"][0]
        )
        if not tally["strongest_ratio"]:
            return None
        variance = float(tally["strongest_variance"])
        bin_ = self._rules.first_bin + first + int(tally["strongest_bin"])
        return Strongest(bin_, variance, variance / float(tally["strongest_ratio"]))

    def gate_levels(self) -> Array:
        """(variance, floor, threshold) x bin, after the last window."""
        return np.hstack([gate.levels(*shard.gate_and_variance(), self._rules.thresholds) for shard in self._shards])

    def _process(self, windows: Windows) -> Measurements | None:
        count = len(windows.offsets)
        arguments = (source_of(windows.samples, self._dtype), windows, self._windows_done, self._table)
        own = 1 if count * self._window_samples >= _THREAD_SAMPLES else len(self._shards)
        jobs = [_workers(os.getpid()).submit(shard.run, *arguments) for shard in self._shards[own:]]
        for shard in self._shards[:own]:
            shard.run(*arguments)
        for job in jobs:
            job.result()
        self._windows_done += count
        for tally, name in itertools.product(self._tallies, ("values_not_finite", "windows_spoiled", "windows_open")):
            setattr(self._counters, name, getattr(self._counters, name) + int(tally[name][0]))
            tally[name] = 0
        slots = np.flatnonzero(self._table.flags[: count * self._rules.shape.bins * self._rules.tones])
        return self._measurements(windows, slots) if len(slots) else None

    def _measurements(self, windows: Windows, slots: Array) -> Measurements:
        """Take the filled slots out of the table."""
        rules, out = self._rules, self._table
        place, tone = np.divmod(slots, rules.tones)
        window, bin_ = np.divmod(place, rules.shape.bins)
        flags = out.flags[slots]
        out.flags[slots] = 0
        w, w_variance, reference_variance, snr, drift = out.common.take(slots, 0).T
        real, imaginary, variance = out.channels.take(slots, 1)
        phase = np.arctan2(imaginary, real)
        difference = wrap(phase - phase[:, rules.reference, None])
        difference[np.isnan(variance)] = np.nan
        time_ns: Any = windows.time_ns[window]
        return Measurements(
            bin=bin_ + rules.first_bin,
            tone=tone,
            start_sample=windows.start_sample[window],
            n_samples=np.full(len(slots), rules.shape.window),
            time_ns=np.ma.MaskedArray(time_ns, time_ns == NO_TIME),
            frequency_hz=w * self._hz_per_radian,
            frequency_std_hz=np.sqrt(w_variance) * self._hz_per_radian,
            alpha=np.cos(w),
            phase_diff_rad=difference,
            phase_diff_std_rad=np.sqrt(variance),
            reference_std_rad=np.sqrt(reference_variance),
            amplitude=np.sqrt(real * real + imaginary * imaginary),
            snr_db=10 * np.log10(snr),
            poor_fit=flags & table.POOR_FIT != 0,
            clipped=flags & table.CLIPPED != 0,
            calibrated=np.zeros(len(slots), np.bool_),
            range_m=np.full(len(slots), np.nan),
            drift_hz_per_s=drift * (2 * np.pi * self._hz_per_radian**2),
            model_based=np.zeros(len(slots), np.bool_),
        )
