"""Writes one SigMF recording."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from radar_pipeline.captures.sigmf_meta import EXTENSION, EXTENSION_VERSION, SIGMF_VERSION, format_datetime
from radar_pipeline.model import Block
from radar_pipeline.sampletypes import name_of
from radar_pipeline.timeline import Timeline


class SigmfWriter:
    """Takes the blocks of one run, which share the layout of `first` and carry their `first_sample`.

    It never writes over a file. After `flush` the recording on disk is whole, whatever happens to the process.
    """

    def __init__(self, base: Path, first: Block, extra: dict[str, Any] | None = None) -> None:
        self.meta_path, self.data_path = Path(f"{base}.sigmf-meta"), Path(f"{base}.sigmf-data")
        self.length = 0
        self.segments: list[dict[str, Any]] = []
        layout = first.layout
        rate_hz = layout.sample_rate_hz
        self._timeline = Timeline(rate_hz or 1.0)
        self._global: dict[str, Any] = {
            "core:version": SIGMF_VERSION,
            "core:datatype": name_of(layout.dtype),
            "core:num_channels": layout.channels * layout.bins,
            "core:recorder": "radar-pipeline",
            "core:extensions": [{"name": EXTENSION, "version": EXTENSION_VERSION, "optional": True}],
            "radar:bins": layout.bins,
            "radar:first_bin": int(layout.first_bin),
            "radar:run": first.run,
        } | (extra or {})
        if rate_hz:  # SigMF allows no rate under 1 Hz
            self._global["core:sample_rate" if rate_hz >= 1 else "radar:sample_rate_hz"] = float(rate_hz)
        if self.meta_path.exists():
            raise FileExistsError(17, os.strerror(17), str(self.meta_path))
        self._file = self.data_path.open("xb")
        self._segments_on_disk = 0

    def write(self, block: Block) -> None:
        assert block.first_sample is not None
        follows = block.first_sample == self._timeline.next_sample and not block.new_frame
        has_new_time = self._timeline.advance(int(block.first_sample), len(block), block.time_ns, block.new_frame)
        carrier_hz = self.segments[-1].get("core:frequency") if self.segments else None
        if not follows or has_new_time or block.carrier_hz not in (None, carrier_hz):
            segment = {
                "core:sample_start": self.length,
                "core:global_index": int(block.first_sample),
                "core:datetime": format_datetime(block.time_ns) if has_new_time and block.time_ns is not None else None,
                "core:frequency": block.carrier_hz or carrier_hz,
                "radar:new_frame": block.new_frame or None,
            }
            self.segments.append({key: value for key, value in segment.items() if value is not None})
        self._file.write(np.ascontiguousarray(block.samples).reshape(-1).view(np.uint8).data)
        self.length += len(block)

    def flush(self) -> None:
        self._file.flush()
        if self._segments_on_disk != len(self.segments):
            draft = self.meta_path.with_name(f".{self.meta_path.name}.new")
            draft.write_text(
                json.dumps({"global": self._global, "captures": self.segments, "annotations": []}, indent=1)
            )
            draft.replace(self.meta_path)
            self._segments_on_disk = len(self.segments)

    def close(self) -> None:
        with self._file:
            self.flush()
