"""Takes the daemon's `gate` and `spectra` messages, a few times a second."""

import time
from typing import Any

import numpy as np

from radar_pipeline.core.block import Block
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.pipeline.observers import Snapshot, bins_by_outcome, channel_levels
from radar_pipeline.pipeline.spectra import doppler_spectra
from radar_pipeline.transport.publisher import Publisher

INTERVAL_S = 0.2
_STRONGEST = 8
_LEVEL_VALUES = 2**15


class GateSampler:
    """The excerpts go round the bins with the strongest echoes, or show the loudest bin if there is none."""

    def __init__(self) -> None:
        self._due = 0.0
        self._wants_spectra = False
        self._spectra: dict[str, Any] | None = None
        self._outcomes: Array = np.zeros(1, np.uint16)
        self._turn = self._windows = self._end_sample = 0
        self._block: Block | None = None
        self._last: Snapshot | None = None
        self._ready: dict[str, Any] | None = None

    def note(self, block: Block) -> None:
        self._block = block

    def wants(self) -> None:
        return None

    def see(self, snapshot: Snapshot) -> None:
        self._count(snapshot)
        self._last = snapshot
        if (now := time.monotonic()) < self._due:
            return
        self._due = now + INTERVAL_S
        self._turn += 1
        found = snapshot.found
        last = np.flatnonzero(found.start_sample == snapshot.windows.start_sample[-1])
        if len(bins := np.sort(found.bin[last[np.argsort(-found.snr_db[last])[:_STRONGEST]]])):
            chosen = bins[self._turn % len(bins)]
        else:
            chosen = snapshot.plan.slow.first_bin + np.nan_to_num(snapshot.gate_levels()[0]).argmax()
        self._ready = {"excerpt": snapshot.excerpt(int(chosen), -1)}
        self._spectra = doppler_spectra(snapshot, -1) if self._wants_spectra else None

    def publish(self, publisher: Publisher) -> None:
        """Call this after each block."""
        ready, block, snapshot = self._ready, self._block, self._last
        self._ready = self._block = self._last = None
        self._wants_spectra = "spectra" in publisher.asked_for
        if not (ready and block and snapshot):
            return
        if self._spectra:
            publisher.publish("spectra", self._spectra)
        since = {"windows": self._windows, "outcomes": bins_by_outcome(self._outcomes, snapshot.plan.slow.first_bin)}
        publisher.publish("gate", snapshot.gate() | ready | since | {"channels": channel_levels(block, _LEVEL_VALUES)})
        self._windows = 0

    def _count(self, snapshot: Snapshot) -> None:
        if not snapshot.follows_on(self._end_sample) or len(self._outcomes) != snapshot.plan.slow.bins:
            self._windows = 0
        self._outcomes = snapshot.outcome_bits() | (self._outcomes if self._windows else 0)
        self._windows += len(snapshot.windows.offsets)
        self._end_sample = int(snapshot.windows.start_sample[-1]) + snapshot.plan.settings.window
