"""Gets jobs done on dask.distributed, whatever happens to single workers."""

import contextlib
import logging
import queue
import secrets
import signal
import sys
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from multiprocessing import resource_tracker
from typing import Any

from radar_pipeline.core.errors import RadarPipelineError, SettingsError
from radar_pipeline.core.extras import require
from radar_pipeline.dsp.simd.threads import usable_cores
from radar_pipeline.pipeline.preflight import kernels_of, warm_up
from radar_pipeline.service.signals import STOP_SIGNALS
from radar_pipeline.workflows.batch.jobs import Job
from radar_pipeline.workflows.batch.worker import Outcome, remove_scratch, work

log = logging.getLogger(__name__)

CONNECT_S = 10
_LONELY_S = 5.0  # without a result, before it looks whether there are workers at all


def outcomes(
    jobs: Sequence[Job], scheduler: str | None, workers: int | None
) -> Generator[tuple[Job, Outcome], None, None]:
    """Run the jobs, and yield each with its outcome as it is done. Close the generator to cancel the rest."""
    if not jobs:
        return
    token = secrets.token_hex(8)
    killers = []
    try:
        with _client(jobs, scheduler, workers) as client:
            for job, outcome in _run(client, jobs, token):
                if outcome is None:
                    killers.append(job)
                else:
                    yield job, outcome
            # Dask blames every job that a dying worker held. One that is tried alone can only have itself to blame.
            for job in killers:
                ((_, outcome),) = _run(client, [job], token)
                yield job, outcome or Outcome(failure="every worker that tried it died, perhaps for lack of memory")
    finally:
        for job in jobs:
            remove_scratch(job, token)


@contextlib.contextmanager
def _client(jobs: Sequence[Job], scheduler: str | None, workers: int | None) -> Iterator[Any]:
    distributed = require("distributed", "batch")
    noisy = logging.getLogger("distributed")  # what matters of its log is reported for each capture
    noisy.handlers = [logging.NullHandler()]
    noisy.propagate = False
    with contextlib.ExitStack() as stack:
        if scheduler is None:
            warm_up(kernels_of(jobs[0].settings))  # once, and not in every worker
            with _interrupts_held():
                cluster = distributed.LocalCluster(
                    n_workers=min(workers or usable_cores(), len(jobs)),
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    scheduler_kwargs={"dashboard": False},
                    memory_limit=None,
                    silence_logs=logging.CRITICAL,
                )
                client = stack.enter_context(distributed.Client(stack.enter_context(cluster), set_as_default=False))
            yield client
            return
        try:
            client = distributed.Client(scheduler, timeout=CONNECT_S, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise SettingsError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
        yield stack.enter_context(client)


@contextlib.contextmanager
def _interrupts_held() -> Iterator[None]:
    """A cluster that is half started cannot be closed."""
    held: list[int] = []
    handlers = {number: signal.signal(number, lambda number, _: held.append(number)) for number in STOP_SIGNALS}
    try:
        with _children_ignore_ctrl_c():
            yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if held:
        signal.raise_signal(held[0])


@contextlib.contextmanager
def _children_ignore_ctrl_c() -> Iterator[None]:
    """Processes started in the block inherit a signal mask, so that Ctrl-C reaches only us. Windows has no masks."""
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32" and hasattr(signal, "pthread_sigmask"):
            resource_tracker.ensure_running()  # or else it would start later, and clear the mask
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            stack.callback(signal.pthread_sigmask, signal.SIG_UNBLOCK, [signal.SIGINT])
        yield


def _run(client: Any, jobs: Sequence[Job], token: str) -> Iterator[tuple[Job, Outcome | None]]:
    """Yield each job with its outcome, or with None if Dask gave up because the workers that held it kept dying."""
    distributed = require("distributed", "batch")
    done = queue.SimpleQueue[Any]()
    waiting = dict(zip(client.map(work, jobs, token=token, pure=False), jobs, strict=True))
    for future in waiting:
        future.add_done_callback(done.put)
    while waiting:
        try:
            future = done.get(timeout=_LONELY_S)
        except queue.Empty:
            if client.status == "running" and not client.nthreads():
                log.warning("The scheduler has no workers. Waiting for one.")
            continue
        job = waiting.pop(future)
        try:
            outcome = future.result()
        except distributed.KilledWorker:
            outcome = None
        except CancelledError:
            raise RadarPipelineError("lost the scheduler. Run the same command again to finish the rest") from None
        except Exception as error:  # a worker without our package, say: it must not cost the other captures
            outcome = Outcome(failure=f"the worker raised {type(error).__name__}: {error}")
        future.release()
        yield job, outcome
