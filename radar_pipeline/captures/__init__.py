"""Recorded samples: a reader for each file format, and the SigMF writer."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from radar_pipeline.captures import npy, sigmf
from radar_pipeline.captures.base import Capture
from radar_pipeline.errors import InputError
from radar_pipeline.model import Block

__all__ = ["Capture", "open_capture", "open_captures"]

_READERS: dict[str, Callable[[Path], Capture]] = {
    ".npy": npy.open_npy,
    ".sigmf-meta": sigmf.open_recording,
    ".sigmf-data": sigmf.open_recording,
}


def open_captures(paths: Sequence[Path]) -> Capture:
    """Captures one after another. The later parts of a recording continue its run; anything else starts a new one."""
    captures = list({capture.files: capture for capture in map(open_capture, paths)}.values())
    if len(captures) == 1:
        return captures[0]

    def blocks() -> Iterator[Block]:
        series = 0
        for before, capture in zip([None, *captures], captures, strict=False):
            series += before is None or capture.part <= before.part
            yield from (replace(block, run=f"{block.run}/{series}") for block in capture.blocks())

    files = tuple(file for capture in captures for file in capture.files)
    damage = "; ".join(capture.damage for capture in captures if capture.damage)
    return Capture(files, sum(capture.length for capture in captures), blocks, damage or None)


def open_capture(path: Path) -> Capture:
    """Check a file's header and size. Samples are read only as the capture's blocks are asked for."""
    if not path.exists() and Path(f"{path}.sigmf-meta").exists():
        path = Path(f"{path}.sigmf-meta")
    try:
        if not path.stat().st_size and path.is_file():
            raise InputError(f"{path} is empty")
        if not path.is_file():
            raise InputError(f"{path} is not a file")
        if path.suffix.lower() not in _READERS:
            raise InputError(
                f"{path}: cannot tell the format from the name; the known endings are {', '.join(_READERS)}"
            )
        return _READERS[path.suffix.lower()](path)
    except OSError as error:
        raise InputError(f"cannot read {error.filename or path}: {error.strerror}") from None
