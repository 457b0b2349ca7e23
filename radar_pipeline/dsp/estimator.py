"""Runs the kernels of the chosen mode over one stream's windows, on one thread or several."""

import itertools
from collections import deque
from concurrent.futures import Future
from typing import NamedTuple, Protocol

import numpy as np

from radar_pipeline.dsp import gate, optimal, paper, scenes, table
from radar_pipeline.dsp.collecting import Collector
from radar_pipeline.dsp.rules import Rules, rules_for
from radar_pipeline.dsp.threads import split_bins, worker
from radar_pipeline.dsp.tiles import Source, source_of
from radar_pipeline.dsp.windows import Windows
from radar_pipeline.model import Counters, Layout, Measurements
from radar_pipeline.sampletypes import Array
from radar_pipeline.settings import Settings

_BATCH_SAMPLES = 2**22  # for each call of the kernels; bounds the memory for results and converted samples
_THREAD_SAMPLES = 2**18  # less work than this is not worth waking a thread for
_BATCHES_AHEAD = 3  # of the one whose results are being collected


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


class _Batch(NamedTuple):
    out: table.Table
    windows: int
    jobs: list[Future[None]]


class Estimator:
    def __init__(self, settings: Settings, layout: Layout, mirrored: bool, counters: Counters) -> None:
        self.rules = rules = rules_for(settings, layout, mirrored)
        self._hz_per_radian, self._counters = (layout.sample_rate_hz or 1.0) / (2 * np.pi), counters
        self._edges = split_bins(settings, layout.bins)
        self._tallies = [np.zeros(1, gate.TALLY) for _ in self._edges[1:]]
        self._shards = [
            _MODES[settings.kernels](settings, rules, first, stop - first, tally)
            for (first, stop), tally in zip(itertools.pairwise(self._edges), self._tallies, strict=True)
        ]
        self._window_samples = settings.window * layout.channels * layout.bins
        self._batch = max(1, _BATCH_SAMPLES // self._window_samples)
        slots = self._batch * layout.bins * rules.tones
        self._tables = [table.new_table(slots, layout.channels) for _ in range(_BATCHES_AHEAD + 1)]
        self._dtype, self._windows_done = layout.dtype, 0

    def process(self, windows: Windows) -> Measurements | None:
        collector, count = Collector(self.rules, windows, self._hz_per_radian), len(windows.offsets)
        # The calling thread takes a share of a single batch. With several it collects, while the workers run ahead.
        is_threaded = len(self._shards) > 1 and count * self._window_samples >= _THREAD_SAMPLES
        own = int(count <= self._batch) if is_threaded else len(self._shards)
        running: deque[_Batch] = deque()
        for first in range(0, count, self._batch):
            running.append(self._start(windows.select(first, first + self._batch), own))
            while running and (own or len(running) > _BATCHES_AHEAD or first + self._batch >= count):
                out, size, jobs = running.popleft()
                for job in jobs:
                    job.result()
                collector.take(out, size)
        for tally, name in itertools.product(self._tallies, ("values_not_finite", "windows_spoiled", "windows_open")):
            setattr(self._counters, name, getattr(self._counters, name) + int(tally[name][0]))
            tally[name] = 0
        return collector.measurements()

    def strongest(self) -> Strongest | None:
        first, (tally,) = max(
            zip(self._edges, self._tallies, strict=False), key=lambda pair: pair[1]["strongest_ratio"][0]
        )
        if not tally["strongest_ratio"]:
            return None
        variance = float(tally["strongest_variance"])
        bin_ = self.rules.first_bin + first + int(tally["strongest_bin"])
        return Strongest(bin_, variance, variance / float(tally["strongest_ratio"]))

    def gate_levels(self) -> Array:
        """(variance, floor, threshold) x bin, after the last window."""
        return np.hstack([gate.levels(*shard.gate_and_variance(), self.rules.thresholds) for shard in self._shards])

    def _start(self, windows: Windows, own: int) -> _Batch:
        """Run the first `own` shards here, and hand the others to workers."""
        if not own:
            self._tables.append(self._tables.pop(0))
        arguments = (source_of(windows.samples, self._dtype), windows, self._windows_done, self._tables[0])
        self._windows_done += len(windows.offsets)
        jobs = [worker(number).submit(shard.run, *arguments) for number, shard in enumerate(self._shards[own:])]
        for shard in self._shards[:own]:
            shard.run(*arguments)
        return _Batch(self._tables[0], len(windows.offsets), jobs)
