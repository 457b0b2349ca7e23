"""Starts threads on a system that may refuse them, as under a limit on tasks or on memory."""

import contextlib
import logging
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, TypeVar

from radar_pipeline.core.errors import RadarPipelineError

log = logging.getLogger(__name__)

T = TypeVar("T")


class _Immediate(Executor):
    """Does each job at once, on the caller's thread."""

    def submit(self, job: Callable[..., T], /, *arguments: Any, **keywords: Any) -> Future[T]:
        done: Future[T] = Future()
        done.set_result(job(*arguments, **keywords))
        return done


def helper_thread(name: str) -> tuple[Executor, int | None]:
    """Return an executor that does its jobs in order, and the system's id of its thread.

    If the system refuses the thread, the id is None, and the executor does the jobs on the caller's.
    """
    executor = ThreadPoolExecutor(1, name)
    try:
        return executor, executor.submit(threading.get_native_id).result()
    except RuntimeError:
        log.warning("The system refused a thread, so the work goes on with fewer, and more slowly.")
        return _Immediate(), None


@contextlib.contextmanager
def needed_for(what: str) -> Iterator[None]:
    """Start within this a thread that `what` cannot do without. Raises RadarPipelineError if it is refused."""
    try:
        yield
    except RuntimeError:
        raise RadarPipelineError(f"the system refused a thread for {what}; raise its limit on tasks") from None
