"""The chain: blocks -> front ends -> windows -> gate -> frequency EKF -> phase filter -> measurements."""

import logging
from dataclasses import replace

import numpy as np
import numpy.typing as npt

from radar_pipeline.dsp.estimator import Estimator
from radar_pipeline.dsp.rules import rules_for
from radar_pipeline.dsp.windows import Windower
from radar_pipeline.errors import InputError
from radar_pipeline.findings import count_findings, explain_silence
from radar_pipeline.frontends.chain import FrontEnds
from radar_pipeline.frontends.plan import plan_for
from radar_pipeline.model import Block, Counters, Layout, Measurements
from radar_pipeline.settings import Settings, SettingsLike, as_settings

log = logging.getLogger(__name__)


class Pipeline:
    """Turns a stream of samples into measurements. The results do not depend on how the stream is cut into blocks.

    It knows nothing of sockets, files or clocks. Use one pipeline for each stream, from one thread at a time.

    Attributes:
        settings: The validated settings.
        counters: What became of every sample so far.
    """

    def __init__(self, settings: SettingsLike = None) -> None:
        self.settings = as_settings(settings)
        self.counters = Counters()
        self._run: _Run | None = None

    def push(self, samples: Block | npt.ArrayLike) -> Measurements:
        """Take the next samples, shaped (time, channel, bin), and return the results of the windows they complete.

        Pass a `Block` to give their index, time or rate, or to mark a new frame or run. The caller may reuse the array
        afterwards. A block that raises InputError or SettingsError changes nothing.
        """
        block = samples if isinstance(samples, Block) else Block(samples)  # type: ignore[arg-type]
        if self._run is None or block.run != self._run.name:
            fresh = _Run(block, self.settings, self.counters)
            self.counters.restarts += self._run is not None
            self.finish()
            self._run = fresh
        return self._run.push(block)

    def finish(self) -> None:
        """Say that the stream has ended, so that an unfinished window is discarded. Another push starts afresh."""
        if self._run:
            self._run.name = None
            self.counters.samples_discarded += self.counters.samples_pending
            self.counters.samples_pending = 0

    def why_nothing(self) -> str:
        """A sentence on why there have been no measurements; empty once there have been some."""
        if self._run is None:
            return explain_silence(self.settings, self.counters, None)
        return explain_silence(self._run.settings, self.counters, self._run.estimator.strongest())


class _Run:
    """Everything that starts afresh when the sender does."""

    def __init__(self, block: Block, settings: Settings, counters: Counters) -> None:
        plan = plan_for(settings, block.layout)
        if block.sample_rate_hz and not np.isclose(plan.source_rate_hz, block.sample_rate_hz, rtol=1e-6, atol=0):
            text = "stream.sample_rate_hz is %g, and overrides the source's %g Hz."
            log.warning(text, plan.source_rate_hz, block.sample_rate_hz)
        self.name: str | None = block.run
        self.settings, self._layout, self._counters = plan.settings, block.layout, counters
        self._front_ends = FrontEnds(plan, block.layout)
        self._windower = Windower(self.settings.window, self.settings.slow_frame, plan.rate_hz, counters)
        self.estimator = Estimator(self.settings, plan.slow, plan.mirrored, counters)
        self._nothing = Measurements.empty(plan.slow.channels)
        self._next_sample: int | None = None
        self._carrier_hz: float | None = None

    def push(self, block: Block) -> Measurements:
        block, retuned = self._placed(block)
        windows_before, found = self._counters.windows, self._nothing
        if (slow := self._front_ends.process(block, retuned)) is not None:
            if parts := [part for windows in self._windower.cut(slow) for part in self.estimator.process(windows)]:
                found = self._front_ends.finish(Measurements.concatenate(parts))
                count_findings(found, self.settings, self._counters)
            self._front_ends.forget_before((slow.first_sample or 0) + len(slow) - self._windower.held)
        self._settle(len(block), self._counters.windows - windows_before)
        return found

    def _placed(self, block: Block) -> tuple[Block, bool]:
        """The block with its index filled in, and whether the carrier has changed. Counts what was lost before it."""
        if block.layout not in (self._layout, self._layout._replace(sample_rate_hz=None)):
            raise InputError(f"the samples changed within one run, from {self._layout} to {block.layout}")
        first = (self._next_sample or 0) if block.first_sample is None else block.first_sample
        lost = 0 if self._next_sample is None else first - self._next_sample
        if lost < 0:
            raise InputError(f"a block goes backwards: it starts at sample {first}, and {self._next_sample} is next")
        self._counters.samples_lost += lost
        self._counters.gaps += lost > 0
        retuned = None not in (block.carrier_hz, self._carrier_hz) and block.carrier_hz != self._carrier_hz
        self._next_sample, self._carrier_hz = first + len(block), block.carrier_hz or self._carrier_hz
        if lost or retuned or block.new_frame:
            self._windower.discard()
        return (replace(block, first_sample=first) if block.first_sample is None else block), retuned

    def _settle(self, received: int, windows: int) -> None:
        """Keep the books, in samples of the source. What is neither processed nor still held has been discarded."""
        counters, step = self._counters, self.settings.reduction
        processed, pending = (
            windows * self.settings.window * step,
            self._windower.held * step + self._front_ends.pending,
        )
        counters.samples_received += received
        counters.samples_processed += processed
        counters.samples_discarded += counters.samples_pending + received - processed - pending
        counters.samples_pending = pending


def check_layout(settings: Settings, layout: Layout) -> None:
    """Raises SettingsError if such a stream could not be processed."""
    plan = plan_for(settings, layout)
    rules_for(plan.settings, plan.slow, plan.mirrored)


def warm_up() -> None:
    """Load or compile every kernel, so that neither a stream nor a reload has to."""
    for extra in ({"estimator": {"mode": "paper"}}, {"decimate": {"factor": 2}}, {"fmcw": {"enabled": True}}):
        process(np.zeros((512, 1, 4 if "fmcw" in extra else 1)), {"stream": {"sample_rate_hz": 1}} | extra)


def process(samples: Block | npt.ArrayLike, settings: SettingsLike = None) -> Measurements:
    """The measurements in one array of samples, shaped (time, channel, bin) or (time, channel).

    `settings` is a `Settings` or a nested mapping such as {"stream": {"sample_rate_hz": 8000}}.
    """
    return Pipeline(settings).push(samples)
