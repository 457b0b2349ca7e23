"""The threads that kernels run on. Each has a queue of its own, so the calls for one range of bins stay in order."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

from radar_pipeline.dsp.lanes import LANES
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


def worker(number: int) -> ThreadPoolExecutor:
    """One of the calling thread's own workers. They end with it, and are made anew after a fork."""
    workers, key = vars(_callers), f"{os.getpid()} {number}"
    if key not in workers:
        workers[key] = ThreadPoolExecutor(1, "radar-pipeline")
    found: ThreadPoolExecutor = workers[key]
    return found
