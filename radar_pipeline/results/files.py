"""A file of results that replaces an older one only when it is complete."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from radar_pipeline.errors import InputError
from radar_pipeline.model import Measurements
from radar_pipeline.results.jsonl import JsonlWriter
from radar_pipeline.results.tabular import CsvWriter, ParquetWriter
from radar_pipeline.solver.rows import Rows

log = logging.getLogger(__name__)

Write = Callable[[Measurements | Rows], object]

_WRITERS: dict[str, type[JsonlWriter | CsvWriter | ParquetWriter]] = {
    ".jsonl": JsonlWriter,
    ".csv": CsvWriter,
    ".parquet": ParquetWriter,
}


@contextlib.contextmanager
def results_file(path: Path, inputs: Sequence[Path] = ()) -> Iterator[Write]:
    """Rows go to `<path>.partial` first. If the work is cut short, that file keeps those written so far."""
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"-o {path}: the name must end in one of {', '.join(_WRITERS)}")
    if path.is_dir() or (path.exists() and any(path.samefile(other) for other in inputs)):
        raise InputError(f"-o {path} is a folder, or the capture itself")
    partial = path.with_name(f"{path.name}.partial")
    try:
        file = partial.open("wb")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    try:
        with file, contextlib.closing(_WRITERS[path.suffix.lower()](file)) as writer:
            yield lambda found: writer.write(found.columns())
    except BaseException:
        if partial.stat().st_size:
            log.warning("The results so far are in %s.", partial)
        else:
            partial.unlink()
        raise
    partial.replace(path)
