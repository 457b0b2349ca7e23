"""The daemon's work on its input, apart from sockets: admit, queue, process, record, and keep the books."""

import logging
import time
from dataclasses import asdict
from typing import Any

from radar_pipeline.model import Block, Measurements
from radar_pipeline.pipeline import Pipeline, check_layout
from radar_pipeline.sampletypes import name_of
from radar_pipeline.service.admission import Admission
from radar_pipeline.service.backlog import Backlog, Waiting
from radar_pipeline.service.recorder import Recorder
from radar_pipeline.settings import Settings
from radar_pipeline.transport.wire import Rejected

log = logging.getLogger(__name__)

CAUSES = (
    "framing",
    "oversized",
    "header",
    "version",
    "dtype",
    "shape",
    "length",
    "late",
    "layout",
    "second_sender",
    "settings",
)


class Stream:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.backlog = Backlog(settings.input.queue_bytes)
        self.signal_s = 0.0  # the duration of all that has been processed
        self._rejected = dict.fromkeys(CAUSES, 0)
        self._admission = Admission(lambda layout: check_layout(self.settings, layout))
        self._pipeline, self._epoch = Pipeline(settings), 0
        self._recorder = Recorder(settings) if settings.record.path else None
        self._unrecorded_before = 0

    @property
    def heard_at(self) -> float | None:
        return self._admission.heard_at

    def accept(self, block: Block) -> None:
        """Raises Rejected."""
        now = time.monotonic()
        self._admission.admit(block, now)
        self.backlog.add(Waiting(block, self._admission.epoch, now))

    def reject(self, rejection: Rejected) -> None:
        self._rejected[rejection.cause] += 1
        log.warning("Rejected a message (%s): %s.", rejection.cause, rejection, extra={"cause": rejection.cause})

    def process_next(self) -> tuple[Measurements, float]:
        """The results of the oldest waiting block, and when it arrived."""
        block, epoch, arrived_at = self.backlog.take()
        fresh, self._epoch = epoch != self._epoch, epoch
        if fresh:
            self._pipeline.finish()
        found = self._pipeline.push(block)
        self.signal_s += len(block) / (self.settings.stream.sample_rate_hz or block.sample_rate_hz or 1.0)
        if self._recorder:
            self._recorder.write(block, fresh, self._pipeline.counters.samples_pending)
        return found, arrived_at

    def reconfigure(self, settings: Settings) -> None:
        """Call this with the backlog empty. Raises SettingsError, and then nothing has changed."""
        if layout := self._admission.layout:
            check_layout(settings, layout)
        processing_changes = settings.processing() != self.settings.processing()
        has_failed = self._recorder is not None and self._recorder.failure is not None
        if processing_changes or has_failed or settings.record != self.settings.record:
            recorder = Recorder(settings) if settings.record.path else None
            self._stop_recording()
            self._recorder = recorder
        if processing_changes:
            self._pipeline.finish()
            counters, self._pipeline = self._pipeline.counters, Pipeline(settings)
            self._pipeline.counters = counters
        self.settings, self.backlog.capacity_bytes = settings, settings.input.queue_bytes

    def finish(self) -> None:
        self._pipeline.finish()
        if self._recorder:
            self._recorder.close()

    def report(self) -> dict[str, Any]:
        """Its share of a status message. The pipeline sees shed blocks as gaps, so losses are counted on admission."""
        admission, backlog, inner, recorder = self._admission, self.backlog, self._pipeline.counters, self._recorder
        discarded = {"shed": backlog.samples_shed, "incomplete_window": inner.samples_discarded}
        counters = asdict(inner) | {
            "samples_received": admission.samples_received,
            "samples_discarded": sum(discarded.values()),
            "samples_pending": inner.samples_pending + backlog.samples,
            "samples_lost": admission.samples_lost,
            "gaps": admission.gaps,
            "restarts": max(admission.epoch - 1, 0),
            "messages_rejected": sum(self._rejected.values()),
            "blocks_shed": backlog.blocks_shed,
            "samples_unrecorded": self._unrecorded_before + (recorder.samples_unrecorded if recorder else 0),
        }
        source = None
        if layout := admission.layout:
            source = layout._asdict() | {"dtype": name_of(layout.dtype), "run": admission.run}
        return {
            "counters": counters,
            "rejected": dict(self._rejected),
            "discarded": discarded,
            "input": source,
            "queue_bytes": backlog.bytes,
            "recording": "off" if recorder is None else "failed" if recorder.failure else "on",
        }

    def _stop_recording(self) -> None:
        if self._recorder:
            self._recorder.close()
            self._unrecorded_before += self._recorder.samples_unrecorded
