"""The chain: blocks -> windows -> gate -> frequency EKF -> phase filter -> measurements."""

import logging

import numpy as np
import numpy.typing as npt

from radar_pipeline.dsp.estimator import Estimator
from radar_pipeline.dsp.rules import rules_for
from radar_pipeline.dsp.windows import Windower
from radar_pipeline.errors import InputError, SettingsError
from radar_pipeline.findings import count_findings, explain_silence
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
        run = self._run_of(block)
        parts = [found for windows in run.windower.cut(block) for found in run.estimator.process(windows)]
        if not parts:
            return run.nothing
        found = Measurements.concatenate(parts)
        count_findings(found, self.settings, self.counters)
        return found

    def finish(self) -> None:
        """Say that the stream has ended, so that an unfinished window is discarded. Another push starts afresh."""
        if self._run:
            self._run.windower.discard()
            self._run.name = None

    def why_nothing(self) -> str:
        """A sentence on why there have been no measurements; empty once there have been some."""
        return explain_silence(self.settings, self.counters, self._run.estimator.strongest() if self._run else None)

    def _run_of(self, block: Block) -> "_Run":
        if self._run is None or block.run != self._run.name:
            fresh = _Run(block, self.settings, self.counters)
            self.counters.restarts += self._run is not None
            self.finish()
            self._run = fresh
        layout = self._run.layout
        if block.layout not in (layout, layout._replace(sample_rate_hz=None)):
            raise InputError(f"the samples changed within one run, from {layout} to {block.layout}")
        return self._run


class _Run:
    """Everything that starts afresh when the sender does."""

    def __init__(self, block: Block, settings: Settings, counters: Counters) -> None:
        rate_hz = check_layout(settings, block.layout)
        if block.sample_rate_hz and not np.isclose(rate_hz, block.sample_rate_hz, rtol=1e-9, atol=0):
            log.warning("stream.sample_rate_hz is %g, and overrides the source's %g Hz.", rate_hz, block.sample_rate_hz)
        self.name: str | None = block.run
        self.nothing = Measurements.empty(block.layout.channels)
        self.layout: Layout = block.layout
        self.estimator = Estimator(settings, self.layout, rate_hz, counters)
        self.windower = Windower(settings.window, settings.stream.frame_samples, rate_hz, counters)


def check_layout(settings: Settings, layout: Layout) -> float:
    """The sample rate that such a stream would be processed at. Raises SettingsError if it could not be."""
    rate_hz = settings.stream.sample_rate_hz or layout.sample_rate_hz
    if rate_hz is None:
        raise SettingsError("stream.sample_rate_hz is not set, and the samples do not come with a rate")
    rules_for(settings, layout, rate_hz)
    return rate_hz


def warm_up() -> None:
    """Load or compile the kernels of every mode, so that neither a stream nor a reload has to."""
    for mode in ("optimal", "paper"):
        process(np.zeros(128), {"stream": {"sample_rate_hz": 1}, "estimator": {"mode": mode}})


def process(samples: Block | npt.ArrayLike, settings: SettingsLike = None) -> Measurements:
    """The measurements in one array of samples, shaped (time, channel, bin) or (time, channel).

    `settings` is a `Settings` or a nested mapping such as {"stream": {"sample_rate_hz": 8000}}.
    """
    return Pipeline(settings).push(samples)
