"""Publishes a replay as the daemon would, but waits for its subscribers and so loses nothing."""

import contextlib
import logging
import time
from collections.abc import Iterator
from dataclasses import asdict

import zmq

from radar_pipeline.model import Counters, Measurements
from radar_pipeline.settings import Settings
from radar_pipeline.transport.publisher import STATUS_INTERVAL_S, Publisher
from radar_pipeline.transport.security import Guard

log = logging.getLogger(__name__)

_SETTLE_S = 0.1  # for a subscriber's other topics, which arrive one by one


class Broadcast:
    def __init__(self, publisher: Publisher, counters: Counters) -> None:
        self._publisher, self._counters, self._next_status = publisher, counters, 0.0

    def wait_for(self, subscribers: int) -> None:
        while subscribers > 0:
            self.report_if_due()
            subscribers -= sum(map("phase".startswith, self._publisher.new_subscriptions(_SETTLE_S)))
        self.sleep(_SETTLE_S)

    def publish(self, found: Measurements) -> None:
        self._publisher.publish_rows("phase", "measurements", found.columns())
        self.sleep(0)

    def sleep(self, seconds: float) -> None:
        """Status messages go on meanwhile."""
        until = time.monotonic() + seconds
        while True:
            self._publisher.new_subscriptions()
            self.report_if_due()
            if (left := until - time.monotonic()) <= 0:
                return
            time.sleep(min(left, _SETTLE_S))

    def report_if_due(self) -> None:
        if time.monotonic() >= self._next_status:
            self.report("running")

    def report(self, state: str) -> None:
        self._next_status = time.monotonic() + STATUS_INTERVAL_S
        counters = asdict(self._counters) | {"messages_rejected": 0}
        self._publisher.publish_status({"state": state, "time_ns": time.time_ns(), "counters": counters})


@contextlib.contextmanager
def broadcast(settings: Settings, counters: Counters, subscribers: int) -> Iterator[Broadcast]:
    """Enters once that many have subscribed to `phase`, and leaves once they have been sent everything."""
    context = zmq.Context()
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(context.destroy)
        guard = cleanup.enter_context(contextlib.closing(Guard(context, settings.security)))
        publisher = Publisher(context, settings.output, guard, lossless=True)
        cleanup.callback(publisher.link.close)
        stage = Broadcast(publisher, counters)
        if subscribers:
            log.info("Waiting for a subscriber on %s.", settings.output.endpoint)
        stage.wait_for(subscribers)
        yield stage
        stage.report("finished")
        guard.close()
        publisher.link.hang_up(None)
