"""A file of results that replaces an older one only when it is complete."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from radar_pipeline.errors import InputError
from radar_pipeline.model import Measurements
from radar_pipeline.results import jsonl

log = logging.getLogger(__name__)

Write = Callable[[Measurements], object]


@contextlib.contextmanager
def results_file(path: Path, inputs: Sequence[Path] = ()) -> Iterator[Write]:
    """Rows go to `<path>.partial` first. If the work is cut short, that file keeps those written so far."""
    if path.suffix.lower() != ".jsonl":
        raise InputError(f"-o {path}: the name must end in .jsonl")
    if path.is_dir() or (path.exists() and any(path.samefile(other) for other in inputs)):
        raise InputError(f"-o {path} is a folder, or the capture itself")
    partial = path.with_name(f"{path.name}.partial")
    try:
        file = partial.open("wb")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    try:
        with file:
            yield lambda found: file.write(jsonl.lines(found.columns()))
    except BaseException:
        if partial.stat().st_size:
            log.warning("The results so far are in %s.", partial)
        else:
            partial.unlink()
        raise
    partial.replace(path)
