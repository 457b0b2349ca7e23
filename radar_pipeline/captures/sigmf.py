"""Reads a SigMF recording, keeping its gaps.

The reference library is not used here: it scales integers, and reads straight across a gap without a word.
"""

import itertools
import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from radar_pipeline.captures.base import Capture, read_instants
from radar_pipeline.captures.sigmf_meta import Metadata, Segment, read_metadata
from radar_pipeline.errors import InputError
from radar_pipeline.model import Block, checked_shape
from radar_pipeline.sampletypes import dtype_named

log = logging.getLogger(__name__)

_CLOCK_S = 0.001  # timestamps are often no finer


def sibling(path: Path, suffix: str) -> Path:
    """The file with the same stem and this ending, in any letter case."""
    exact = path.with_suffix(suffix)
    if exact.exists():
        return exact
    return next((f for f in sorted(path.parent.iterdir()) if f.stem == path.stem and f.suffix.lower() == suffix), exact)


def open_recording(path: Path) -> Capture:
    meta_path = sibling(path, ".sigmf-meta")
    metadata = read_metadata(meta_path)
    dataset = metadata.common.dataset
    if metadata.common.metadata_only:
        raise InputError(f"{meta_path} is metadata only: it has no samples")
    if dataset is not None and (Path(dataset).name != dataset or "\0" in dataset):
        raise InputError(f"{meta_path}: core:dataset is {dataset!r}; it must name a file in the same folder")
    data_path = sibling(path, ".sigmf-data") if dataset is None else path.parent / dataset
    try:
        return _open(metadata, meta_path, data_path)
    except InputError as error:
        raise InputError(f"{meta_path}: {error}") from None


def _segments(metadata: Metadata) -> list[Segment]:
    """From the file's first sample on, with `sample_start` counted from there."""
    segments, offset = list(metadata.segments), metadata.common.offset
    if segments and segments[0].sample_start >= offset > 0:  # the standard allows both ways of counting
        segments = [s.model_copy(update={"sample_start": s.sample_start - offset}) for s in segments]
    if not segments or segments[0].sample_start:
        segments.insert(0, Segment.model_validate({}))
    for before, after in itertools.pairwise(segments):
        if after.sample_start < before.sample_start:
            raise InputError("its captures are not sorted by core:sample_start")
    return _with_pauses_marked(segments, metadata.common.sample_rate_hz)


def _with_pauses_marked(segments: list[Segment], rate_hz: float | None) -> list[Segment]:
    """A capture with no `core:global_index`, whose time shows that it does not follow on, starts a new frame."""
    marked, timed = [], None
    for segment in segments:
        if rate_hz and timed and timed.time_ns is not None and segment.time_ns is not None:
            off_s = (segment.time_ns - timed.time_ns) / 1e9 - (segment.sample_start - timed.sample_start) / rate_hz
            if segment.global_index is None and abs(off_s) > max(_CLOCK_S, 1 / rate_hz):
                segment = segment.model_copy(update={"new_frame": True})
        timed = timed if segment.time_ns is None else segment
        marked.append(segment)
    return marked


def _open(metadata: Metadata, meta_path: Path, data_path: Path) -> Capture:
    common, segments = metadata.common, _segments(metadata)
    dtype = dtype_named(common.datatype)
    if common.num_channels % common.bins:
        raise InputError(f"core:num_channels is {common.num_channels}, not a multiple of radar:bins, {common.bins}")
    shape = checked_shape((0, common.num_channels // common.bins, common.bins), dtype)[1:]
    instant_bytes, end = common.num_channels * dtype.itemsize, data_path.stat().st_size - common.trailing_bytes

    pieces: list[tuple[Segment, int, int, int]] = []  # with its byte offset, length, and index in the stream
    headers, shift, damage = 0, common.offset, None
    for segment, following in itertools.zip_longest(segments, segments[1:]):
        headers += segment.header_bytes
        offset = headers + segment.sample_start * instant_bytes
        if segment.global_index is not None:
            if pieces and segment.global_index - segment.sample_start < shift:
                raise InputError(f"core:global_index goes backwards at sample {segment.sample_start}")
            shift = segment.global_index - segment.sample_start
        available, spare = divmod(max(end - offset, 0), instant_bytes)
        wanted = following.sample_start - segment.sample_start if following else available
        pieces.append((segment, offset, min(wanted, available), segment.sample_start + shift))
        if available < wanted:
            damage = f"{data_path} is truncated: its metadata goes on to sample {segments[-1].sample_start:,}"
            break
        if spare and not following:
            damage = f"{data_path} is truncated: it ends {spare} bytes into a sample of {instant_bytes} bytes"
    length = sum(count for _, _, count, _ in pieces)
    if not length:
        raise InputError(damage or f"{data_path} is empty")
    if length < common.length:
        damage = f"{data_path} is truncated: it holds {length:,} of its {common.length:,} samples"
    if common.unfinished:  # its writer was killed, or is still at work, so a ragged end is no surprise
        log.warning("%s was not closed by its writer. Its %s whole samples are read.", meta_path, f"{length:,}")
        damage = None

    def blocks() -> Iterator[Block]:
        rate_hz = common.sample_rate_hz or common.slow_rate_hz
        for segment, offset, count, index in pieces:
            time_ns, new_frame = segment.time_ns, segment.new_frame
            carrier_hz = segment.carrier_hz if segment.carrier_hz and 0 < segment.carrier_hz < 1e18 else None
            for samples in (
                read_instants(data_path, offset, count, shape, dtype) if count else [np.empty((0, *shape), dtype)]
            ):
                yield Block(samples, index, rate_hz, time_ns, new_frame, common.run, common.first_bin, carrier_hz)
                index, time_ns, new_frame = index + len(samples), None, False

    return Capture((meta_path, data_path), length, blocks, damage, common.part)
