"""The receiving end of the output stream."""

import logging
import math
import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import zmq

from radar_pipeline.core.copying import HoldsSockets
from radar_pipeline.core.errors import InputError
from radar_pipeline.settings import SettingsLike, as_settings
from radar_pipeline.transport.merger import Merger
from radar_pipeline.transport.security import Socket, as_client
from radar_pipeline.transport.sockets import Link, endpoint_list, new_socket
from radar_pipeline.transport.wire import Message, decode_message

log = logging.getLogger(__name__)

_QUEUE_MESSAGES = 1000
_MAX_FRAME_BYTES = 2**24
_TICK_S = 0.1


@dataclass
class _Feed:
    """The connection to one publisher."""

    endpoint: str
    link: Link
    run: str | None = None
    next_seq: dict[str, int] = field(default_factory=dict)


class Subscriber(HoldsSockets):
    """A subscriber receives the daemon's output, and counts what it misses.

    Use it from one thread, as a context manager.
    Iterating over it gives each `Message` in turn, for ever. It carries on through a restart of the daemon.

    Args:
        endpoint: The daemon's output. The default is `output.endpoint` of the settings. With a list, the results of
            those daemons are merged in time order.
        topics: The topics to receive.
        settings: `security` gives the keys.

    Attributes:
        missed: Messages of those topics that were published since it joined, and never arrived.
        unreadable: Messages that arrived and made no sense.
        last_heard: `time.monotonic()` of the last message of any topic, or None.
        last_status: The body of the latest `status` message from each endpoint, whether or not that topic is wanted.

    Raises:
        SettingsError: A setting, an endpoint or a key cannot be used.
    """

    def __init__(
        self,
        endpoint: str | Sequence[str] | None = None,
        topics: Iterable[str] = ("phase",),
        *,
        settings: SettingsLike = None,
    ) -> None:
        checked = as_settings(settings)
        self.missed = self.unreadable = 0
        self.last_heard: float | None = None
        self.last_status: dict[str, dict[str, Any]] = {}
        self._topics = {topics} if isinstance(topics, str) else set(topics)
        endpoints = endpoint_list(endpoint, checked.output.endpoint)
        self._merger = Merger(endpoints) if len(endpoints) > 1 else None
        wanted = self._topics | {"progress"} if self._merger else self._topics
        self._feeds: dict[Socket, _Feed] = {}
        self._ready: deque[Message] = deque()
        self._next_tend = self._listened_at = 0.0
        self._poller = zmq.Poller()
        self._context = zmq.Context()
        try:
            for each in endpoints:
                socket = new_socket(self._context, zmq.SUB, _QUEUE_MESSAGES, _MAX_FRAME_BYTES)
                for topic in (*sorted(wanted - {"status"}), "status"):
                    socket.subscribe(topic)
                as_client(socket, checked.security)
                self._feeds[socket] = _Feed(each, Link(socket, each, bind=False))
                self._poller.register(socket, zmq.POLLIN)
        except BaseException:
            self.close()
            raise

    @property
    def absent(self) -> list[str]:
        """These are the endpoints of the daemons whose results it has stopped waiting for.

        With one daemon it is empty.
        """
        return self._merger.absent if self._merger else []

    @property
    def late(self) -> int:
        """This counts the messages from absent daemons that came too late to be put in order.

        They are still given out.
        """
        return self._merger.late if self._merger else 0

    def receive(self, timeout_s: float | None = None) -> Message | None:
        """Return the next message, or None if none comes within `timeout_s` seconds. With None it waits for ever.

        A message that cannot be read raises nothing: it is logged, counted in `unreadable` and passed over.
        """
        deadline = time.monotonic() + (math.inf if timeout_s is None else timeout_s)
        while not self._ready:
            now = time.monotonic()
            if now > self._next_tend:
                for feed in self._feeds.values():
                    feed.link.tend()
                self._next_tend = now + _TICK_S
            readable = self._poller.poll(math.ceil(1000 * min(max(deadline - now, 0), _TICK_S)))
            for socket, _ in readable:
                self._take(self._feeds[socket], socket.recv_multipart())
            if self._merger:  # time that our caller spends elsewhere is not held against a daemon
                self._queue(self._merger.wait(min(time.monotonic() - self._listened_at, _TICK_S)))
                self._listened_at = time.monotonic()
            grace_s = _TICK_S if readable else 0.0
            if not self._ready and time.monotonic() >= deadline + grace_s:
                return None
        return self._ready.popleft()

    def close(self) -> None:
        """Close the connections at once. Closing them again does nothing."""
        if not self._context.closed:
            for feed in self._feeds.values():
                feed.link.close()
            self._context.destroy(linger=0)

    def __iter__(self) -> Iterator[Message]:
        return iter(self.receive, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _take(self, feed: _Feed, frames: list[bytes]) -> None:
        try:
            message = decode_message(frames)
            self._account(feed, message)
            if message.topic == "phase":
                len(message.measurements)
            elif message.topic == "status":
                self.last_status[feed.endpoint] = message.body
            self._queue(self._merger.take(feed.endpoint, message) if self._merger else [message])
        except InputError as error:
            self.unreadable += 1
            log.warning("Could not read a message: %s.", error)

    def _queue(self, messages: Iterable[Message]) -> None:
        self._ready.extend(message for message in messages if message.topic in self._topics)

    def _account(self, feed: _Feed, message: Message) -> None:
        self.last_heard = time.monotonic()
        if message.run != feed.run:
            if feed.run is not None:
                log.info("The publisher at %s has restarted.", feed.endpoint)
                feed.next_seq = dict.fromkeys(self._topics, 0)
            feed.run = message.run
        published = message.body.get("published")
        if isinstance(published, dict):
            for topic, count in published.items():
                if type(count) is int:
                    self._advance(feed, topic, count, count)
        self._advance(feed, message.topic, message.seq, message.seq + 1)

    def _advance(self, feed: _Feed, topic: str, seen: int, following: int) -> None:
        if topic in self._topics:
            missed = seen - feed.next_seq.get(topic, seen)
            feed.next_seq[topic] = following
            if missed > 0:
                self.missed += missed
                log.warning("Missed %d %s messages; %d in all.", missed, topic, self.missed)
