"""Runs the kernels of the chosen mode over one stream's windows, on one thread or several."""

import itertools
from concurrent.futures import Future
from typing import NamedTuple, Protocol

import numpy as np

from radar_pipeline.core.block import Layout
from radar_pipeline.core.counters import Counters
from radar_pipeline.core.measurements import Measurements
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp import result_table
from radar_pipeline.dsp.collecting import Collector
from radar_pipeline.dsp.detection import gate
from radar_pipeline.dsp.modes import optimal, paper
from radar_pipeline.dsp.parameters import Parameters, parameters_for
from radar_pipeline.dsp.simd.lanes import aligned_zeros
from radar_pipeline.dsp.simd.threads import on_separate_cores, split_bins, worker
from radar_pipeline.dsp.simd.tiles import FlatSamples, flat_samples
from radar_pipeline.dsp.windows import Windows
from radar_pipeline.settings import Settings

_BATCH_SAMPLES = 2**24  # for each call of the kernels; bounds the memory for results and converted samples
_THREAD_SAMPLES = 2**18  # less work than this is not worth waking a thread for
_TABLES = 4  # batches that threads may have in hand


class BinGroup(Protocol):
    """One mode's filters, for a range of bins."""

    def __init__(
        self, settings: Settings, parameters: Parameters, first_bin: int, count: int, tally: Array
    ) -> None: ...

    def gate_and_variance(self) -> tuple[gate.Gate, Array]: ...

    def run(
        self, source: FlatSamples, windows: Windows, windows_before: int, out: result_table.ResultTable
    ) -> None: ...


_MODES: dict[str, type[BinGroup]] = {"optimal": optimal.OptimalBins, "paper": paper.PaperBins}


class Strongest(NamedTuple):
    """The window that came closest to opening the gate, or went furthest past it."""

    bin: int
    variance: float
    threshold: float


class Estimator:
    """`outcomes` is shaped (window, bin), and says what became of the last call's windows, as `ResultTable` has it."""

    def __init__(self, settings: Settings, layout: Layout, counters: Counters) -> None:
        self.parameters = parameters = parameters_for(settings, layout)
        self._counters, rate_hz = counters, float(layout.sample_rate_hz or 1.0)
        self._edges = split_bins(settings, layout.bins)
        self._tallies = [aligned_zeros(1, gate.TALLY) for _ in self._edges[1:]]
        self._totals = [tally.view(np.int64)[: len(gate.COUNTERS)] for tally in self._tallies]
        self._groups = [
            _MODES[settings.kernels](settings, parameters, first, stop - first, tally)
            for (first, stop), tally in zip(itertools.pairwise(self._edges), self._tallies, strict=True)
        ]
        self._window_samples = settings.window * layout.channels * layout.bins
        self._batch = max(1, _BATCH_SAMPLES // self._window_samples)
        slots, tables = self._batch * layout.bins * parameters.tones, _TABLES if len(self._groups) > 1 else 1
        self._tables = [result_table.new_table(slots, layout.channels, rate_hz) for _ in range(tables)]
        self._collector = Collector(parameters)
        self._dtype, self._windows_done = layout.dtype, 0
        self.outcomes = np.zeros((0, layout.bins), np.uint8)

    def process(self, windows: Windows) -> Measurements | None:
        count, groups = len(windows.offsets), len(self._groups)
        self._collector.begin(count)
        self.outcomes = np.zeros((count, self.parameters.shape.bins), np.uint8)
        is_threaded = groups > 1 and count * self._window_samples >= _THREAD_SAMPLES
        if is_threaded and count > self._batch:
            with on_separate_cores(groups):
                self._run_ahead(windows)
        else:
            for first in range(0, count, self._batch):
                batch = windows.select(first, first + self._batch)
                jobs = self._start(batch, first, self._tables[0], own=1 if is_threaded else groups)
                self._collect(jobs, self._tables[0], batch)
        return self._collector.end()

    def tally(self) -> None:
        """Add what the kernels have counted since the last call to the counters."""
        for totals in self._totals:
            for name, total in zip(gate.COUNTERS, totals.tolist(), strict=True):
                if total:
                    setattr(self._counters, name, getattr(self._counters, name) + total)
            totals.fill(0)

    def strongest(self) -> Strongest | None:
        first, (tally,) = max(
            zip(self._edges, self._tallies, strict=False), key=lambda pair: pair[1]["strongest_ratio"][0]
        )
        if not tally["strongest_ratio"]:
            return None
        variance = float(tally["strongest_variance"])
        bin_ = self.parameters.first_bin + first + int(tally["strongest_bin"])
        return Strongest(bin_, variance, variance / float(tally["strongest_ratio"]))

    def gate_levels(self) -> Array:
        """(variance, floor, threshold) x bin, after the last window."""
        return np.hstack(
            [gate.levels(*group.gate_and_variance(), self.parameters.thresholds) for group in self._groups]
        )

    def _run_ahead(self, windows: Windows) -> None:
        """The workers take turns to collect, a batch behind their own, so that none waits for another."""
        batches = [windows.select(first, first + self._batch) for first in range(0, len(windows.offsets), self._batch)]
        collections: list[Future[None]] = []
        jobs: list[Future[None]] = []
        for number, batch in enumerate(batches):
            if number >= _TABLES:
                collections[number - _TABLES].result()
            earlier = jobs + collections[-1:]
            jobs = self._start(batch, number * self._batch, self._tables[number % _TABLES], own=0)
            if number:
                before = self._tables[(number - 1) % _TABLES], batches[number - 1]
                collections.append(worker(number % len(self._groups)).submit(self._collect, earlier, *before))
        self._collect(jobs + collections[-1:], self._tables[(len(batches) - 1) % _TABLES], batches[-1])

    def _start(self, batch: Windows, first: int, table: result_table.ResultTable, own: int) -> list[Future[None]]:
        """Run the first `own` groups here, and hand the others to workers. `first` places the batch in its call."""
        out = table._replace(outcomes=self.outcomes[first:].ravel())
        arguments = (flat_samples(batch.samples, self._dtype), batch, self._windows_done, out)
        self._windows_done += len(batch.offsets)
        jobs = [worker(number).submit(group.run, *arguments) for number, group in enumerate(self._groups[own:])]
        for group in self._groups[:own]:
            group.run(*arguments)
        return jobs

    def _collect(self, after: list[Future[None]], table: result_table.ResultTable, batch: Windows) -> None:
        for job in after:
            job.result()
        self._collector.take(table, batch)
