"""The threads that kernels run on. Each has a queue of its own, so the calls for one range of bins stay in order."""

import contextlib
import itertools
import os
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor

from radar_pipeline.core.threads import helper_thread
from radar_pipeline.dsp.simd.lanes import LANES
from radar_pipeline.settings import Settings

_MOST_THREADS = 8  # that `auto` takes
_FEWEST_BINS = 64  # for each of them

_callers = threading.local()


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def split_bins(settings: Settings, bins: int) -> list[int]:
    """The edges of each thread's range of bins, in whole vectors."""
    vectors, threads = -(-bins // LANES), settings.runtime.threads
    if threads == "auto":
        threads = max(1, min(usable_cores(), _MOST_THREADS, bins // _FEWEST_BINS))
    threads = min(threads, vectors)
    return [min(vectors * n // threads * LANES, bins) for n in range(threads + 1)]


def worker(number: int) -> Executor:
    """One of the calling thread's own workers. They end with it, and are made anew after a fork."""
    return _worker_and_id(number)[0]


def _worker_and_id(number: int) -> tuple[Executor, int | None]:
    workers, key = vars(_callers), f"{os.getpid()} {number}"
    if key not in workers:
        workers[key] = helper_thread("radar-pipeline")
    found: tuple[Executor, int | None] = workers[key]
    return found


@contextlib.contextmanager
def on_separate_cores(count: int) -> Iterator[None]:
    """Where that many workers need every core. In a virtual machine, Linux often starts them all on one."""
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    threads = [_worker_and_id(number)[1] for number in range(count)] if count == len(cores) else []

    def allow(choices: Iterable[list[int]]) -> None:
        for thread, chosen in zip(filter(None, threads), choices, strict=False):
            with contextlib.suppress(OSError):
                os.sched_setaffinity(thread, chosen)

    allow([core] for core in cores)
    try:
        yield
    finally:
        allow(itertools.repeat(cores))
