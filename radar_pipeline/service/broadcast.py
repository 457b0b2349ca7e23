"""Publishes a replay as the daemon would, but waits for its subscribers and so loses nothing."""

import contextlib
import logging
import time
from collections.abc import Iterator, Mapping
from dataclasses import asdict

import zmq

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.pipeline.chain import Pipeline, add_observer
from radar_pipeline.service.sampling import GateSampler
from radar_pipeline.settings import Settings
from radar_pipeline.transport.publisher import STATUS_INTERVAL_S, Publisher
from radar_pipeline.transport.security import Guard

log = logging.getLogger(__name__)

_SETTLE_S = 0.1  # for a subscriber's other topics, which arrive one by one


class Broadcast:
    def __init__(self, publisher: Publisher, pipeline: Pipeline, topic: str = "phase", is_paced: bool = False) -> None:
        self._is_paced = is_paced
        self._publisher = publisher
        self._topics = [topic, "gate", "status"]
        self._pipeline = pipeline
        self._next_status = 0.0
        self._sampler = GateSampler()
        add_observer(pipeline, self._sampler)

    def wait_for(self, subscribers: int, topic: str) -> None:
        while subscribers > 0:
            self.report_if_due()
            subscribers -= sum(map(topic.startswith, self._publisher.new_subscriptions(_SETTLE_S)))
        self.sleep(_SETTLE_S)

    def publish(self, topic: str, columns: Mapping[str, Array]) -> None:
        self._publisher.publish_rows(topic, columns, self._pipeline.stream if topic == "phase" else None)
        self._sampler.publish(self._publisher)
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
        counters = asdict(self._pipeline.counters) | {"messages_rejected": 0}
        status = {"state": state, "time_ns": time.time_ns(), "topics": self._topics, "waits": not self._is_paced}
        self._publisher.publish_status(status | {"counters": counters, "stream": self._pipeline.stream})


@contextlib.contextmanager
def broadcast(
    settings: Settings, pipeline: Pipeline, subscribers: int, topic: str, is_paced: bool = False
) -> Iterator[Broadcast]:
    """Enters once that many have subscribed to the topic, and leaves once they have been sent everything."""
    context = zmq.Context()
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(context.destroy)
        guard = cleanup.enter_context(contextlib.closing(Guard(context, settings.security)))
        publisher = Publisher(context, settings.output, guard, lossless=True)
        cleanup.callback(publisher.link.close)
        stage = Broadcast(publisher, pipeline, topic, is_paced)
        if subscribers:
            log.info("Waiting for a subscriber on %s.", settings.output.endpoint)
        stage.wait_for(subscribers, topic)
        yield stage
        stage.report("finished")
        guard.close()
        publisher.link.hang_up(None)
