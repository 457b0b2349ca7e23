"""The receiving end of the output stream."""

import logging
import math
import time
from collections.abc import Iterable, Iterator
from typing import Self

import zmq

from radar_pipeline.errors import InputError
from radar_pipeline.settings import SettingsLike, as_settings
from radar_pipeline.transport.security import as_client
from radar_pipeline.transport.sockets import Link, new_socket
from radar_pipeline.transport.wire import Message, decode_message

log = logging.getLogger(__name__)

_QUEUE_MESSAGES = 1000
_MAX_FRAME_BYTES = 2**24
_TICK_S = 0.1


class Subscriber:
    """Receives the daemon's output, and counts what it misses. Use it from one thread, as a context manager.

    Iterating over it gives each `Message` in turn, for ever. It carries on through a restart of the daemon.

    Args:
        endpoint: The daemon's output. The default is `output.endpoint` of the settings.
        topics: The topics to receive.
        settings: `security` gives the keys.

    Attributes:
        missed: Messages of those topics that were published since it joined, and never arrived.
        unreadable: Messages that arrived and made no sense.
        last_heard: `time.monotonic()` of the last message of any topic, or None.
    """

    def __init__(
        self, endpoint: str | None = None, topics: Iterable[str] = ("phase",), *, settings: SettingsLike = None
    ) -> None:
        checked = as_settings(settings)
        self.missed = self.unreadable = 0
        self.last_heard: float | None = None
        self._topics = {topics} if isinstance(topics, str) else set(topics)
        self._run: str | None = None
        self._next_seq: dict[str, int] = {}
        self._next_tend = 0.0
        self._context = zmq.Context()
        try:
            self._socket = new_socket(self._context, zmq.SUB, _QUEUE_MESSAGES, _MAX_FRAME_BYTES)
            for topic in sorted(self._topics | {"status"}, key=lambda name: name == "status"):
                self._socket.subscribe(topic)
            as_client(self._socket, checked.security)
            self._link = Link(self._socket, endpoint or checked.output.endpoint, bind=False)
        except BaseException:
            self._context.destroy(linger=0)
            raise

    def receive(self, timeout_s: float | None = None) -> Message | None:
        """The next message, or None if none comes in time."""
        deadline = time.monotonic() + (math.inf if timeout_s is None else timeout_s)
        while True:
            now = time.monotonic()
            if now > self._next_tend:
                self._link.tend()
                self._next_tend = now + _TICK_S
            if self._socket.poll(math.ceil(1000 * min(max(deadline - now, 0), _TICK_S))):
                if message := self._take(self._socket.recv_multipart()):
                    return message
            elif time.monotonic() >= deadline:
                return None

    def close(self) -> None:
        if not self._context.closed:
            self._link.close()
            self._context.destroy(linger=0)

    def __iter__(self) -> Iterator[Message]:
        return iter(self.receive, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _take(self, frames: list[bytes]) -> Message | None:
        try:
            message = decode_message(frames)
            self._account(message)
            if message.topic == "phase":
                len(message.measurements)
        except InputError as error:
            self.unreadable += 1
            log.warning("Could not read a message: %s.", error)
            return None
        return message if message.topic in self._topics else None

    def _account(self, message: Message) -> None:
        self.last_heard = time.monotonic()
        if message.run != self._run:
            if self._run is not None:
                log.info("The publisher has restarted.")
                self._next_seq = dict.fromkeys(self._topics, 0)
            self._run = message.run
        published = message.body.get("published")
        for topic, count in published.items() if isinstance(published, dict) else ():
            if type(count) is int:
                self._advance(topic, count, count)
        self._advance(message.topic, message.seq, message.seq + 1)

    def _advance(self, topic: str, seen: int, following: int) -> None:
        if topic in self._topics:
            missed = seen - self._next_seq.get(topic, seen)
            self._next_seq[topic] = following
            if missed > 0:
                self.missed += missed
                log.warning("Missed %d %s messages; %d in all.", missed, topic, self.missed)
