"""Runs the kernels of the chosen mode over one stream's windows, on one thread or several."""

import itertools
from concurrent.futures import Future
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from radar_pipeline.core.block import Layout
from radar_pipeline.core.counters import Counters
from radar_pipeline.core.measurements import Measurements
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp import result_table
from radar_pipeline.dsp.collecting import Collector
from radar_pipeline.dsp.detection import gate
from radar_pipeline.dsp.modes import optimal, paper
from radar_pipeline.dsp.modes.groups import BinGroup, memory_of, share_of
from radar_pipeline.dsp.parameters import parameters_for
from radar_pipeline.dsp.simd.threads import on_separate_cores, split_bins, worker
from radar_pipeline.dsp.simd.tiles import FlatSamples, flat_samples
from radar_pipeline.dsp.windows import Windows
from radar_pipeline.settings import Settings

_BATCH_SAMPLES = 2**24  # for each call of the kernels; bounds the memory for results and converted samples
_THREAD_SAMPLES = 2**18  # less work than this is not worth waking a thread for
_TABLES = 4  # batches that threads may have in hand


_MODES: dict[str, type[BinGroup]] = {"optimal": optimal.OptimalBins, "paper": paper.PaperBins}
_Arguments = tuple[FlatSamples, Windows, int, result_table.ResultTable]  # of `BinGroup.run`


class Strongest(NamedTuple):
    """The window that came closest to opening the gate, or went furthest past it."""

    bin: int
    variance: float
    threshold: float


class Estimator:
    """`outcomes` is shaped (window, bin), and says what became of the last call's windows, as `ResultTable` has it."""

    def __init__(self, settings: Settings, layout: Layout, counters: Counters) -> None:
        self._made_from = settings, layout, counters
        self.parameters = parameters = parameters_for(settings, layout)
        self._counters, rate_hz = counters, float(layout.sample_rate_hz or 1.0)
        self._mode = _MODES[settings.kernels]
        self._bins = self._mode.new_bins(settings, parameters)
        self._ranges = list(itertools.pairwise(split_bins(settings, layout.bins)))
        self._tallies = [(0, self._bins.tally)]  # of each group, with its first bin
        self._window_samples = settings.window * layout.channels * layout.bins
        self._batch = max(1, _BATCH_SAMPLES // self._window_samples)
        slots, tables = self._batch * layout.bins * parameters.tones, _TABLES if len(self._ranges) > 1 else 1
        self._tables = [result_table.new_table(slots, layout.channels, rate_hz) for _ in range(tables)]
        self._collector = Collector(parameters)
        self._dtype, self._windows_done = layout.dtype, 0
        self.outcomes = np.zeros((0, layout.bins), np.uint8)

    def __getstate__(self) -> dict[str, Any]:
        """Only what the stream has taught it. The scratch space holds addresses, and depends on the processor."""
        return {
            "made_from": self._made_from,
            "memory": memory_of(self._bins),
            "tally": self._strongest_tally(),
            "dead_channels": self._collector.dead_channels,
            "windows_done": self._windows_done,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        Estimator.__init__(self, *state["made_from"])
        for name, rows in memory_of(self._bins).items():
            rows[:] = state["memory"][name]
        self._bins.tally[:] = state["tally"]
        self._collector.dead_channels, self._windows_done = state["dead_channels"], state["windows_done"]

    def process(self, windows: Windows) -> Measurements | None:
        count, threads = len(windows.offsets), len(self._ranges)
        self._collector.begin(count)
        self.outcomes = np.zeros((count, self.parameters.shape.bins), np.uint8)
        batches = [windows.select(first, first + self._batch) for first in range(0, count, self._batch)]
        is_threaded = threads > 1 and count * self._window_samples >= _THREAD_SAMPLES
        if is_threaded and len(batches) > 1:
            with on_separate_cores(threads):
                self._run_ahead(batches)
        else:
            here, *elsewhere = self._shares if is_threaded else [self._whole]
            for number, batch in enumerate(batches):
                arguments = self._arguments(batch, number, self._tables[0])
                jobs = _start(elsewhere, arguments)
                here.run(*arguments)
                self._collect(jobs, self._tables[0], batch)
        return self._collector.end()

    def tally(self) -> None:
        """Add what the kernels have counted since the last call to the counters."""
        for _, tally in self._tallies:
            totals = tally.view(np.int64)[: len(gate.COUNTERS)]
            for name, total in zip(gate.COUNTERS, totals.tolist(), strict=True):
                if total:
                    setattr(self._counters, name, getattr(self._counters, name) + total)
            totals.fill(0)

    def strongest(self) -> Strongest | None:
        (tally,) = self._strongest_tally()
        if not tally["strongest_ratio"]:
            return None
        variance = float(tally["strongest_variance"])
        bin_ = self.parameters.first_bin + int(tally["strongest_bin"])
        return Strongest(bin_, variance, variance / float(tally["strongest_ratio"]))

    def gate_levels(self) -> Array:
        """(variance, floor, threshold) x bin, after the last window."""
        return gate.levels(self._bins.gate, self._bins.levels.variance, self.parameters.thresholds)

    def _strongest_tally(self) -> Array:
        """Return a copy of the tally that has the strongest window, with its bin counted from the stream's first."""
        first, tally = max(self._tallies, key=lambda pair: pair[1]["strongest_ratio"][0])
        tally = np.array(tally)
        tally["strongest_bin"] += first
        return np.asarray(tally)

    @cached_property
    def _whole(self) -> BinGroup:
        """All the bins as one group, for work that is too small to share out."""
        return self._mode(self.parameters, self._bins)

    @cached_property
    def _shares(self) -> list[BinGroup]:
        """A group for each thread."""
        shares = [share_of(self._bins, self.parameters.shape, first, stop) for first, stop in self._ranges]
        self._tallies += [(bins.levels.first_bin, bins.tally) for bins in shares]
        return [self._mode(self.parameters, bins) for bins in shares]

    def _run_ahead(self, batches: list[Windows]) -> None:
        """The workers take turns to collect, a batch behind their own, so that none waits for another."""
        collections: list[Future[None]] = []
        jobs: list[Future[None]] = []
        for number, batch in enumerate(batches):
            if number >= _TABLES:
                collections[number - _TABLES].result()
            earlier = jobs + collections[-1:]
            jobs = _start(self._shares, self._arguments(batch, number, self._tables[number % _TABLES]))
            if number:
                before = self._tables[(number - 1) % _TABLES], batches[number - 1]
                collections.append(worker(number % len(self._ranges)).submit(self._collect, earlier, *before))
        self._collect(jobs + collections[-1:], self._tables[(len(batches) - 1) % _TABLES], batches[-1])

    def _arguments(self, batch: Windows, number: int, table: result_table.ResultTable) -> _Arguments:
        """Call this for each batch in turn. `number` counts those before it in this call of `process`."""
        out, before = table._replace(outcomes=self.outcomes[number * self._batch :].ravel()), self._windows_done
        self._windows_done += len(batch.offsets)
        return flat_samples(batch.samples, self._dtype, batch.still_power), batch, before, out

    def _collect(self, after: list[Future[None]], table: result_table.ResultTable, batch: Windows) -> None:
        for job in after:
            job.result()
        self._collector.take(table, batch)


def _start(groups: list[BinGroup], arguments: _Arguments) -> list[Future[None]]:
    """Hand each group to a worker of its own."""
    return [worker(number).submit(group.run, *arguments) for number, group in enumerate(groups)]
