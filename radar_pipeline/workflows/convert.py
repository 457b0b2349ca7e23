"""Writes any capture as SigMF, with its gaps, frames and times."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from radar_pipeline.captures import Capture
from radar_pipeline.captures.sigmf.collections import DATA, META
from radar_pipeline.captures.sigmf.writer import SigmfWriter
from radar_pipeline.core.block import Block, Layout
from radar_pipeline.core.continuity import Continuity
from radar_pipeline.core.errors import InputError
from radar_pipeline.core.sampletypes import with_sigmf_type
from radar_pipeline.core.timeline import Timeline
from radar_pipeline.settings import Settings

_MOST_SEGMENTS = 200_000  # which keeps the metadata within what the reader takes


def convert(
    capture: Capture, settings: Settings, output: Path, force: bool, advance: Callable[[int], object]
) -> list[tuple[Path, Layout, int]]:
    """Return the recordings that were written, each with its layout and its length.

    A SigMF recording holds one run. So whatever `replay` would start afresh goes to NAME-2, NAME-3 and so on. No file
    appears or is replaced until all are whole.

    Raises:
        InputError: The output is misnamed, exists without `force`, or cannot be written, or the capture cannot be read.
    """
    if output.suffix != META:
        raise InputError(f"-o {output}: the name must end in {META}")

    def target(number: int) -> Path:
        path = output if not number else output.with_stem(f"{output.stem}-{number + 1}")
        for file in filter(Path.exists, (path, path.with_suffix(DATA))):
            if file.is_dir() or any(map(file.samefile, capture.files)):
                raise InputError(f"{file} is a folder, or the capture itself")
            if not force or capture.damage:
                raise InputError(f"{file} exists; {capture.damage or 'give --force to replace it'}")
        return path

    target(0)
    try:
        with tempfile.TemporaryDirectory(prefix=f".{output.name}.", dir=output.parent) as folder:
            written = _write(capture, settings, Path(folder), advance)
            paths = [target(number) for number in range(len(written))]
            for path, (writer, *_) in zip(paths, written, strict=True):
                writer.data_path.replace(path.with_suffix(DATA))
                writer.meta_path.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {output}: {error.strerror}") from None
    return [(path, layout, writer.length) for path, (writer, layout) in zip(paths, written, strict=True)]


def _write(
    capture: Capture, settings: Settings, folder: Path, advance: Callable[[int], object]
) -> list[tuple[SigmfWriter, Layout]]:
    written: list[tuple[SigmfWriter, Layout]] = []
    stream: tuple[str, int, Layout] | None = None
    try:
        for block in (_described(block, settings) for block in capture.blocks()):
            if is_new := stream != (stream := (block.run, block.series, block.layout)):
                continuity, part = Continuity(), 0
                timeline = Timeline(block.sample_rate_hz or 1.0, block.frame_samples)
            block = continuity.place(block)[0]
            if is_new or len(written[-1][0].segments) >= _MOST_SEGMENTS:
                if written:
                    written[-1][0].close()
                extra = {"radar:part": part} if part else None
                written.append((SigmfWriter(folder / str(len(written)), block, extra, timeline), block.layout))
                part += 1
            written[-1][0].write(block)
            written[-1][0].flush(with_metadata=False)
            advance(len(block))
        if not written:
            raise InputError(f"{capture.files[0]} holds no samples")
        written[-1][0].close()
    except BaseException:
        if written:
            written[-1][0].abandon()
        raise
    return written


def _described(block: Block, settings: Settings) -> Block:
    """Give the block what the settings say of it, so that the recording needs none."""
    return replace(
        block,
        samples=with_sigmf_type(block.samples),
        sample_rate_hz=settings.stream.sample_rate_hz or block.sample_rate_hz,
        frame_samples=settings.stream.frame_samples or block.frame_samples,
    )
