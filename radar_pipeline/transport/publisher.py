"""The output socket."""

import secrets
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import zmq
from numpy.ma import MaskedArray

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.core.stream_info import StreamInfo
from radar_pipeline.results.cells import serialisable
from radar_pipeline.settings.service import Output
from radar_pipeline.transport import wire
from radar_pipeline.transport.packing import pack
from radar_pipeline.transport.security import Context, Guard
from radar_pipeline.transport.sockets import SMALL_FRAME_BYTES, Link, new_socket, send_frames

MESSAGE_BYTES = 2**18  # rows are spread over messages of at most this size, so that the queue is bounded in bytes
STATUS_INTERVAL_S = 0.5
_NUMBER_BYTES, _BINARY_BYTES = 25, 8
_LIST_NUMBERS = 16


class Publisher:
    """Numbers each topic's messages. A subscriber whose queue is full misses them, unless `lossless` makes us wait."""

    def __init__(self, context: Context, settings: Output, guard: Guard, lossless: bool = False) -> None:
        self.run = secrets.token_hex(8)
        self.asked_for: set[str] = set()  # of the optional topics
        self._is_binary = settings.format == "binary"
        self.published: Counter[str] = Counter()
        self.socket = new_socket(context, zmq.XPUB, settings.queue_bytes // MESSAGE_BYTES, SMALL_FRAME_BYTES)
        self.socket.xpub_verbose = True
        self.socket.xpub_nodrop = lossless
        guard.protect(self.socket)
        self.link = Link(self.socket, settings.endpoint, bind=True)

    def new_subscriptions(self, timeout_s: float = 0.0) -> list[str]:
        """Return the topic prefixes asked for since the last call. Call this often, or they pile up."""
        self.link.tend()
        prefixes: list[str] = []
        while self.socket.poll(0 if prefixes else round(timeout_s * 1000)) and len(prefixes) < 1000:
            request = self.socket.recv()
            prefixes.append(request[1:].decode(errors="replace") if request.startswith(b"\x01") else "\0")
        self.asked_for |= wire.OPTIONAL_TOPICS.intersection(prefixes)
        return [prefix for prefix in prefixes if prefix != "\0"]

    def publish(self, topic: str, body: dict[str, Any], *data: bytes) -> None:
        send_frames(self.socket, wire.encode_message(topic, self.run, self.published[topic], body, *data))
        self.published[topic] += 1

    def publish_status(self, body: dict[str, Any]) -> None:
        """It carries each topic's count, so that a subscriber also sees a loss that nothing follows."""
        self.publish("status", body | {"published": dict.fromkeys(wire.ROWS_KEY, 0) | self.published})

    def publish_rows(
        self, topic: str, columns: Mapping[str, Array], stream: StreamInfo | None = None, input_run: str | None = None
    ) -> None:
        starts = columns["start_sample"]
        is_binary = self._is_binary and topic == "phase"
        numbers = sum([column.size * (_LIST_NUMBERS if column.dtype.hasobject else 1) for column in columns.values()])
        step = max(MESSAGE_BYTES * len(starts) // max(numbers * (_BINARY_BYTES if is_binary else _NUMBER_BYTES), 1), 1)
        for first in range(0, len(starts), step):
            stop = first + step
            more = stop < len(starts) and bool(starts[stop] == starts[stop - 1])
            reached = stream and (replace(stream, next_sample=int(starts[stop])) if stop < len(starts) else stream)
            about = {"stream": reached, "input_run": input_run} if reached else {}
            some = {name: column[first:stop] for name, column in columns.items()} if step < len(starts) else columns
            if is_binary:
                layout, data = pack(some)
                self.publish(topic, {"more": more, "columns": layout} | about, data)
            else:
                self.publish(topic, {"more": more, wire.ROWS_KEY[topic]: _without_masks(some)} | about)


def _without_masks(columns: Mapping[str, Array]) -> dict[str, Any]:
    """A version of orjson that took a masked array for a plain one would write the values under its mask."""
    return {
        name: serialisable(column) if isinstance(column, MaskedArray) else column for name, column in columns.items()
    }
