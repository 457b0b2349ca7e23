"""Sees to it that numba's disk cache is never a reason to fail."""

import contextlib
import hashlib
import logging
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from radar_pipeline.dsp.simd import shortcuts

log = logging.getLogger(__name__)

_WAIT_S, _QUIET_WAITS, _MOST_WAITS = 0.05, 60, 3600


def through_cache(entry: Any, signature: tuple[Any, ...]) -> Any:
    """numba runs whatever it finds in its cache, so a checksum kept beside the files is verified first."""
    function = entry.py_func
    shortcuts.enable_caching(entry)
    folder, pattern = Path(entry.stats.cache_path), f"*.{function.__qualname__}-*.py3{sys.version_info.minor}*.nb[ic]"
    checksum = folder / f"{function.__qualname__}-py{sys.version_info.minor}.sha256"
    with _in_turn(checksum.with_suffix(".lock")):
        files = list(folder.glob(pattern))
        if files and not (checksum.is_file() and checksum.read_bytes() == digest(files).encode()):
            log.warning("The kernel cache in %s is damaged, and is being replaced.", folder)
            for file in files:
                file.unlink(missing_ok=True)
        entry.compile(signature)
        if entry.stats.cache_misses:
            with contextlib.suppress(OSError):
                checksum.write_text(digest(list(folder.glob(pattern))))
    return entry


@contextlib.contextmanager
def _in_turn(lock: Path) -> Iterator[None]:
    """Of processes that start together, one compiles and the others load.

    A lock that is stuck is ignored in the end.
    """
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, OSError):  # a system without such locks
            import fcntl

            file = stack.enter_context(lock.open("a"))
            for attempt in range(_MOST_WAITS):
                with contextlib.suppress(BlockingIOError):
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                if attempt == _QUIET_WAITS:
                    log.warning("Waiting for another process that is compiling the kernels.", extra={"notice": True})
                time.sleep(_WAIT_S)
        yield


def digest(files: list[Path]) -> str:
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).hexdigest()
