"""The daemon's input socket."""

import zmq

from radar_pipeline.core.block import Block
from radar_pipeline.settings.service import Input
from radar_pipeline.transport import wire
from radar_pipeline.transport.security import Context, Guard
from radar_pipeline.transport.sockets import AT_ONCE, Link, new_socket

# ZeroMQ counts its queue in messages, so that one is kept short, and the daemon has its own, counted in bytes.
QUEUE_MESSAGES = 8


def cut_off_bytes(settings: Input) -> int:
    """Up to this size an oversized message is taken in and rejected. Past it ZeroMQ drops the connection unread."""
    return max(8 * settings.max_message_bytes, 2**24)


class Receiver:
    def __init__(self, context: Context, settings: Input, guard: Guard) -> None:
        self._settings = settings
        kind = zmq.SUB if settings.socket == "sub" else zmq.PULL
        self.socket = new_socket(context, kind, QUEUE_MESSAGES, cut_off_bytes(settings))
        if kind == zmq.SUB:
            self.socket.subscribe(b"")  # so that a wrong topic is rejected aloud
        guard.protect(self.socket)
        self.link = Link(self.socket, settings.endpoint, settings.bind)

    def receive(self) -> Block | None:
        """Return the next block, or None if none is waiting. Raises Rejected."""
        try:
            frames = [self.socket.recv(AT_ONCE, copy=False)]
        except zmq.Again:
            return None
        while frames[-1].more:
            frames.append(self.socket.recv(copy=False))
        # A small frame shares a read buffer with others, and would keep all of it alive.
        views = [frame.bytes if len(frame) < 2**13 else frame.buffer for frame in frames]
        return wire.decode_block(views, self._settings.max_message_bytes)

    def tend(self) -> None:
        """Call this often. Raises Rejected for a message that was cut off unread."""
        if self.link.tend():
            limit = cut_off_bytes(self._settings)
            raise wire.Rejected("oversized", f"it had over {limit:,} bytes, or broke the protocol; connected again")
