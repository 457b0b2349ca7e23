"""Writes one SigMF recording."""

import contextlib
import errno
import os
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from radar_pipeline.captures.sigmf.metadata import EXTENSION, EXTENSION_VERSION, SIGMF_VERSION, format_datetime
from radar_pipeline.core.block import Block
from radar_pipeline.core.sampletypes import Array, name_of
from radar_pipeline.core.timeline import NO_TIME, Timeline


class SigmfWriter:
    """Takes the blocks of one run, which share the layout of `first` and carry their `first_sample`.

    It never writes over a file. Blocks are held until `flush`, which writes the metadata before the samples: however
    the process ends, no sample on disk lies after a gap that the metadata does not show.
    """

    def __init__(
        self, base: Path, first: Block, extra: dict[str, Any] | None = None, timeline: Timeline | None = None
    ) -> None:
        self.meta_path, self.data_path = Path(f"{base}.sigmf-meta"), Path(f"{base}.sigmf-data")
        self.segments: list[dict[str, Any]] = []
        layout = first.layout
        rate_hz = layout.sample_rate_hz
        self._timeline = timeline or Timeline(rate_hz or 1.0)
        self._instant_bytes = layout.instant_bytes
        self._global: dict[str, Any] = {
            "core:version": SIGMF_VERSION,
            "core:datatype": name_of(layout.dtype),
            "core:num_channels": layout.channels * layout.bins,
            "core:recorder": "radar-pipeline",
            "core:extensions": [{"name": EXTENSION, "version": EXTENSION_VERSION, "optional": True}],
            "radar:bins": layout.bins,
            "radar:first_bin": int(layout.first_bin),
            "radar:run": first.run,
            "radar:unfinished": True,
        } | (extra or {})
        if layout.frame_samples:
            self._global["radar:frame_samples"] = layout.frame_samples
        if rate_hz:  # SigMF allows no rate under 1 Hz
            self._global["core:sample_rate" if rate_hz >= 1 else "radar:sample_rate_hz"] = float(rate_hz)
        if self.meta_path.exists():
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), str(self.meta_path))
        self._file = self.data_path.open("xb", buffering=0)
        self._held: list[Array] = []
        self.length = self._segments_on_disk = self._meta_bytes = 0

    @property
    def size_bytes(self) -> int:
        """This is the size of both files together, counting the samples that are still held."""
        return self.length * self._instant_bytes + self._meta_bytes

    def write(self, block: Block) -> None:
        """The samples must not change before the next `flush`."""
        assert block.first_sample is not None
        first = int(block.first_sample)
        timeline = self._timeline
        follows = bool(self.segments) and first == timeline.next_sample and not block.new_frame
        has_new_time = timeline.advance(first, len(block), block.time_ns, block.new_frame)
        carrier_hz = self.segments[-1].get("core:frequency") if self.segments else None
        follows = follows and block.clipped == ("radar:clipped" in self.segments[-1])
        if not follows or has_new_time or block.carrier_hz not in (None, carrier_hz):
            time_ns = timeline.time_ns(first) if has_new_time or not self.segments else NO_TIME
            segment = {
                "core:sample_start": self.length,
                "core:global_index": first,
                "core:datetime": None if time_ns == NO_TIME else format_datetime(time_ns),
                "core:frequency": block.carrier_hz or carrier_hz,
                "radar:new_frame": block.new_frame
                or (not self.segments and timeline.starts_marked_frame(first))
                or None,
                "radar:clipped": block.clipped or None,
            }
            self.segments.append({key: value for key, value in segment.items() if value is not None})
        self._held.append(block.samples)
        self.length += len(block)

    def flush(self, with_metadata: bool = True) -> None:
        """A recording that will be used only once it is closed needs no metadata until then."""
        if with_metadata and self._segments_on_disk != len(self.segments):
            self._write_metadata()
        for samples in self._held:
            data = np.ascontiguousarray(samples).reshape(-1).view(np.uint8).data
            while data:
                data = data[self._file.write(data) :]
        self._held.clear()

    def close(self) -> None:
        self.flush()
        del self._global["radar:unfinished"]
        self._global["radar:samples"] = self.length
        self._write_metadata()
        self._file.close()

    def abandon(self) -> int:
        """After a failed write, leave the whole samples that reached the disk. Returns how many others there were."""
        if self._file.closed:
            return 0
        whole = self._file.tell() // self._instant_bytes
        with contextlib.suppress(OSError):
            with self._file:
                self._file.truncate(whole * self._instant_bytes)
            for path in (self._draft, *(() if whole else (self.meta_path, self.data_path))):
                path.unlink(missing_ok=True)
        return self.length - whole

    @property
    def _draft(self) -> Path:
        return self.meta_path.with_name(f".{self.meta_path.name}.new")

    def _write_metadata(self) -> None:
        metadata = {"global": self._global, "captures": self.segments, "annotations": []}
        self._meta_bytes = self._draft.write_bytes(
            orjson.dumps(metadata, option=orjson.OPT_INDENT_2 | orjson.OPT_SERIALIZE_NUMPY)
        )
        self._draft.replace(self.meta_path)
        self._segments_on_disk = len(self.segments)
