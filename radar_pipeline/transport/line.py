"""A sender's connection to one daemon."""

import logging
import time
from dataclasses import replace

import zmq

from radar_pipeline.core.block import Block
from radar_pipeline.settings import Settings
from radar_pipeline.transport import wire
from radar_pipeline.transport.security import as_client
from radar_pipeline.transport.sockets import AT_ONCE, SMALL_FRAME_BYTES, Link, new_socket, send_frames

log = logging.getLogger(__name__)

QUEUE_MESSAGES = 32
_TICK_S = 0.1


class Line:
    def __init__(self, endpoint: str, settings: Settings) -> None:
        self.endpoint = endpoint
        self.owes_new_frame = False
        self.is_given_up = False  # the sender does not wait for it, until it has taken a block again
        self._publishes = settings.input.socket == "sub"
        self.blocks_sent = 0
        self.samples_dropped = 0
        self._has_subscriber = False
        self._next_tend = 0.0
        self._context = zmq.Context()
        try:
            kind = zmq.XPUB if self._publishes else zmq.PUSH
            self._socket = new_socket(self._context, kind, QUEUE_MESSAGES, SMALL_FRAME_BYTES)
            self._socket.immediate = True  # no queue for a daemon that is not there
            if self._publishes:
                self._socket.xpub_nodrop = True
            as_client(self._socket, settings.security)
            self._link = Link(self._socket, endpoint, not settings.input.bind)
        except BaseException:
            self._context.destroy(linger=0)
            raise

    @property
    def has_hung_up(self) -> bool:
        """Whether it has taken samples, and is now not even connected."""
        return self.blocks_sent > 0 and not self._link.is_connected

    def is_ready(self, wait: bool) -> bool:
        """It waits for a moment at most. A publishing socket is ready only once the daemon has subscribed."""
        self._tend()
        timeout_ms = round(1000 * _TICK_S) * wait
        if not self._publishes:
            return bool(zmq.zmq_poll([(self._socket, zmq.POLLOUT)], timeout_ms))
        while self._socket.poll(0 if self._has_subscriber else timeout_ms):
            self._has_subscriber = self._socket.recv().startswith(b"\x01")
        return self._has_subscriber

    def offer(self, block: Block, wait: bool) -> bool:
        """Send the block, if the daemon has room for it now or, with `wait`, in a moment."""
        if not self.is_ready(wait):
            return False
        frames = wire.encode_block(replace(block, new_frame=True) if self.owes_new_frame else block)
        self.blocks_sent += 1  # first: a stop that answers this message must find it counted
        try:
            send_frames(self._socket, frames, AT_ONCE)
        except zmq.Again:
            self.blocks_sent -= 1
            time.sleep(0.001 if wait else 0)
            return False
        if self.is_given_up:
            log.info("%s takes samples again.", self.endpoint, extra={"cause": self.endpoint})
        self.is_given_up = self.owes_new_frame = False
        return True

    def close(self, timeout_s: float | None) -> None:
        if not self._context.closed and not self._link.hang_up(timeout_s) and timeout_s:
            text = "Gave up waiting for %s. The last of the samples sent did not reach it."
            log.warning(text, self.endpoint, extra={"cause": self.endpoint})

    def _tend(self) -> None:
        if (now := time.monotonic()) < self._next_tend:
            return
        before = self._link.disconnections
        self._next_tend = now + _TICK_S
        self._link.tend()
        if self._link.disconnections > before and self.blocks_sent:
            text = "The connection to %s closed. Samples that were on their way are lost."
            log.warning(text, self.endpoint, extra={"cause": self.endpoint})
