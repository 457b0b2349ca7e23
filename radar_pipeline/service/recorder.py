"""Writes the daemon's input as a series of SigMF parts, on a thread of its own so that a slow disk delays nothing."""

import contextlib
import itertools
import logging
import os
import re
import threading
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from radar_pipeline.captures.sigmf.writer import SigmfWriter
from radar_pipeline.core.block import Block
from radar_pipeline.core.errors import SettingsError
from radar_pipeline.core.threads import needed_for
from radar_pipeline.core.timeline import Timeline
from radar_pipeline.service.backlog import cost_bytes
from radar_pipeline.settings import Settings

log = logging.getLogger(__name__)

FLUSH_INTERVAL_S = 0.25
QUEUE_BYTES = 2**27
MOST_SEGMENTS = 10_000  # in one part, since its metadata is written whole at each flush


class _Entry(NamedTuple):
    block: Block
    fresh: bool  # processing started afresh with it
    pending: int  # samples at its end, and before it, that are in an unfinished window


def prefix_of(path: str) -> Path:
    """Checks that a recording could be made there."""
    prefix = Path(path, "recording") if path.endswith("/") or Path(path).is_dir() else Path(path)
    try:
        prefix.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SettingsError(f"record.path is {path}; cannot make {prefix.parent}: {error.strerror}") from None
    if not os.access(prefix.parent, os.W_OK | os.X_OK):
        raise SettingsError(f"record.path is {path}; cannot write in {prefix.parent}")
    return prefix


class Recorder:
    """A new series of parts begins whenever processing starts afresh.

    Attributes:
        failure: Why the recording has stopped, if it has.
    """

    def __init__(self, settings: Settings) -> None:
        assert settings.record.path is not None
        self.failure: str | None = None
        self._samples_refused = self._samples_failed = 0  # each is written by one thread only
        self._prefix = prefix_of(settings.record.path)
        self._stream = settings.stream
        self._cap = settings.record.max_total_bytes
        self._part_bytes = (
            min(settings.record.rotate_bytes, self._cap // 4) if self._cap else settings.record.rotate_bytes
        )
        self._lock = threading.Lock()
        self._wake = threading.Event()
        self._closing = False
        self._entries: list[_Entry] = []
        self._queued_bytes = 0
        self._owes_fresh = True
        self._writer: SigmfWriter | None = None
        self._timeline = Timeline(1.0)
        self._part = 0
        numbers = (int(meta.stem.rpartition("-")[2]) for meta, _ in self._existing_parts())
        self._numbers = itertools.count(max(numbers, default=-1) + 1)  # so that names sort in order after a reload
        self._older: list[tuple[Path, int]] = []  # finished parts, oldest first, with their sizes
        self._thread = threading.Thread(target=self._work, name="recorder", daemon=True)
        with needed_for("the recorder"):
            self._thread.start()

    @property
    def samples_unrecorded(self) -> int:
        return self._samples_refused + self._samples_failed

    def write(self, block: Block, fresh: bool, pending: int) -> None:
        """Queue a block that has just been processed. Its samples must not change afterwards."""
        self._owes_fresh |= fresh
        if self.failure or self._queued_bytes >= QUEUE_BYTES:
            self._samples_refused += len(block)
            reason = self.failure or "the disk is too slow, so the recording has gaps"
            log.error("Not recording: %s. Samples left out: %d.", reason, self.samples_unrecorded)
            return
        with self._lock:
            self._entries.append(_Entry(block, self._owes_fresh, pending))
            self._queued_bytes += cost_bytes(block)
        self._owes_fresh = False
        if self._queued_bytes > QUEUE_BYTES // 16:
            self._wake.set()

    def close(self) -> None:
        self._closing = True
        self._wake.set()
        self._thread.join()

    def _work(self) -> None:
        closing = False
        while not closing:
            self._wake.wait(FLUSH_INTERVAL_S)
            self._wake.clear()
            with self._lock:
                closing = self._closing
                entries = self._entries
                self._entries = []
            self._store(entries, closing)
            with self._lock:
                self._queued_bytes -= sum(cost_bytes(entry.block) for entry in entries)

    def _store(self, entries: list[_Entry], closing: bool) -> None:
        untried = sum(len(entry.block) for entry in entries)
        try:
            for entry in () if self.failure else entries:
                for piece in self._pieces(entry):
                    assert self._writer is not None
                    self._writer.write(piece)
                    untried -= len(piece)
            if self._writer:
                self._flush()
            if closing:
                self._end_part()
        except Exception as error:  # whatever it is, the thread must live to say so and to count what is left out
            self.failure = f"{getattr(error, 'strerror', None) or error} at {self._prefix}"
            log.error("The recording has stopped: %s. Processing goes on; a reload starts it again.", self.failure)
            if self._writer:
                untried += self._writer.abandon()
                self._writer = None
        self._samples_failed += untried

    def _pieces(self, entry: _Entry) -> Iterator[Block]:
        """Yields the block, each piece with the right part open. Parts end between windows, so each replays alone."""
        block, fresh, pending = entry
        if fresh:
            self._end_part()
            rate_hz = self._stream.sample_rate_hz or block.sample_rate_hz or 1.0
            self._timeline = Timeline(rate_hz, self._stream.frame_samples or block.frame_samples)
            self._part = 0
        writer = self._writer or self._begin_part(block)
        is_due = writer.size_bytes + block.samples.nbytes >= self._part_bytes or len(writer.segments) >= MOST_SEGMENTS
        cut = len(block) - pending
        first = block.first_sample or 0
        if frame := self._stream.frame_samples or block.frame_samples:  # and between frames, whose places it must show
            origin = first if block.new_frame else self._timeline.frame_start(first)
            cut = len(block) - (first + len(block) - origin) % frame
        if not is_due or cut <= 0:
            yield block
            return
        yield block.part(0, cut)
        self._end_part()
        if cut < len(block):
            self._begin_part(block)
            yield block.part(cut, len(block))

    def _begin_part(self, block: Block) -> SigmfWriter:
        if self._cap and not self._older:
            self._older = self._existing_parts()
        if block.sample_rate_hz is None:
            block = replace(block, sample_rate_hz=self._stream.sample_rate_hz)
        while self._writer is None:
            name = f"{self._prefix}-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{next(self._numbers):06d}"
            with contextlib.suppress(FileExistsError):
                self._writer = SigmfWriter(Path(name), block, {"radar:part": self._part}, self._timeline)
        log.info("Recording to %s.", self._writer.meta_path, extra={"cause": "part"})
        self._part += 1
        return self._writer

    def _flush(self) -> None:
        assert self._writer is not None
        while self._cap and self._older and sum(size for _, size in self._older) + self._writer.size_bytes > self._cap:
            oldest, _ = self._older.pop(0)
            for path in (oldest, oldest.with_suffix(".sigmf-data")):
                path.unlink(missing_ok=True)
        self._writer.flush()

    def _end_part(self) -> None:
        if self._writer:
            self._flush()
            self._writer.close()
            if self._cap:
                self._older.append((self._writer.meta_path, self._writer.size_bytes))
            self._writer = None

    def _existing_parts(self) -> list[tuple[Path, int]]:
        """Only names that a recorder with this prefix makes, so that the cap never deletes anything else."""
        ours = re.compile(re.escape(self._prefix.name) + r"-\d{8}T\d{6}Z-\d{6,}\.sigmf-data")
        found = sorted(path for path in self._prefix.parent.glob("*.sigmf-data") if ours.fullmatch(path.name))
        parts = [(path.with_suffix(".sigmf-meta"), path) for path in found]
        return [(meta, sum(path.stat().st_size for path in (meta, data) if path.exists())) for meta, data in parts]
