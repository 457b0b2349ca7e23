"""Recorded samples: a reader for each file format, and the SigMF writer."""

from collections.abc import Callable
from pathlib import Path

from radar_pipeline.captures import npy, sigmf
from radar_pipeline.captures.base import Capture
from radar_pipeline.errors import InputError

__all__ = ["Capture", "open_capture"]

_READERS: dict[str, Callable[[Path], Capture]] = {
    ".npy": npy.open_npy,
    ".sigmf-meta": sigmf.open_recording,
    ".sigmf-data": sigmf.open_recording,
}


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
