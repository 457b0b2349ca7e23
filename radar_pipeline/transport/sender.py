"""The sending end of the wire."""

import logging
import secrets
import time
from dataclasses import replace
from types import TracebackType
from typing import Self

import numpy.typing as npt
import zmq

from radar_pipeline.errors import InputError
from radar_pipeline.model import Block, Layout
from radar_pipeline.sampletypes import with_sigmf_type
from radar_pipeline.settings import SettingsLike, as_settings
from radar_pipeline.transport import wire
from radar_pipeline.transport.security import as_client
from radar_pipeline.transport.sockets import SMALL_FRAME_BYTES, Link, new_socket

log = logging.getLogger(__name__)

MESSAGE_BYTES = 2**21  # larger blocks are cut up, so that a queue of messages is bounded in bytes
QUEUE_MESSAGES = 32
_PATIENCE_S = 2.0
_TICK_MS = 100


class Sender:
    """Sends samples to the daemon. Use it from one thread, as a context manager.

    Args:
        endpoint: The daemon's input. The default is `input.endpoint` of the settings.
        sample_rate_hz: The rate of blocks that do not state their own.
        settings: `input` says which kind of socket the daemon has, and `security` gives the keys.
        wait: Whether `send` waits for a daemon that is absent or behind. If not, it drops the samples and counts them,
            and the daemon sees a gap.

    Attributes:
        run: The name under which it is sending.
        samples_sent: Instants handed to the socket.
        samples_dropped: Instants that it could not send without waiting.
    """

    def __init__(
        self,
        endpoint: str | None = None,
        sample_rate_hz: float | None = None,
        *,
        settings: SettingsLike = None,
        wait: bool = True,
    ) -> None:
        checked = as_settings(settings)
        self.samples_sent = self.samples_dropped = 0
        self._endpoint, self._wait = endpoint or checked.input.endpoint, wait
        self._rate_hz = sample_rate_hz or checked.stream.sample_rate_hz
        self._message_bytes = min(MESSAGE_BYTES, checked.input.max_message_bytes)
        self._source_run = ""
        self._begin_run()
        self._next_tend = 0.0
        self._publishes, self._has_subscriber = checked.input.socket == "sub", False
        self._context = zmq.Context()
        try:
            kind = zmq.XPUB if self._publishes else zmq.PUSH
            self._socket = new_socket(self._context, kind, QUEUE_MESSAGES, SMALL_FRAME_BYTES)
            self._socket.immediate = True  # no queue for a daemon that is not there
            if self._publishes:
                self._socket.xpub_nodrop = True
            as_client(self._socket, checked.security)
            self._link = Link(self._socket, self._endpoint, not checked.input.bind)
        except BaseException:
            self._context.destroy(linger=0)
            raise
        if not wait:  # so that the first blocks are not dropped while the connection comes up
            deadline = time.monotonic() + _PATIENCE_S
            while not self._is_ready(_TICK_MS) and time.monotonic() < deadline:
                self._link.tend()

    def _begin_run(self) -> None:
        self.run = secrets.token_hex(8)
        self._next_sample, self._owes_new_frame = 0, False
        self._layout: Layout | None = None

    def send(self, samples: Block | npt.ArrayLike) -> None:
        """Send the next samples, shaped (time, channel, bin). The caller may reuse the array afterwards.

        Pass a `Block` to give their index or time, or to mark a new frame. A jump in its `first_sample` reports a loss.
        A change of its `run` starts a new run.
        """
        block = samples if isinstance(samples, Block) else Block(samples)  # type: ignore[arg-type]
        if block.run != self._source_run:
            self._source_run = block.run
            self._begin_run()
        first = self._next_sample if block.first_sample is None else block.first_sample
        if first < self._next_sample:
            raise InputError(f"a block goes backwards: it starts at sample {first}, and {self._next_sample} is next")
        rate_hz = block.sample_rate_hz or self._rate_hz
        block = replace(
            block, samples=with_sigmf_type(block.samples), first_sample=first, run=self.run, sample_rate_hz=rate_hz
        )
        if self._layout not in (None, block.layout):
            raise InputError(f"the samples changed within one run, from {self._layout} to {block.layout}")
        self._layout = block.layout
        self._owes_new_frame |= block.new_frame
        for piece in block.pieces(max(self._message_bytes // block.layout.instant_bytes, 1)):
            if self._deliver(replace(piece, new_frame=True) if self._owes_new_frame else piece):
                self._owes_new_frame = False
            else:
                self.samples_dropped += len(piece)
                log.warning("%s is absent or behind; samples dropped so far: %d.", self._endpoint, self.samples_dropped)
        self._next_sample = first + len(block)

    def close(self, timeout_s: float | None = None) -> None:
        """Wait until the daemon has taken what is queued, or has gone, or the time is up."""
        if not self._context.closed and not self._link.hang_up(timeout_s) and timeout_s:
            log.warning("Gave up waiting for %s. The last of the samples sent did not reach it.", self._endpoint)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        self.close(None if error is None else 1.0)

    def _is_ready(self, timeout_ms: int) -> bool:
        """A publishing socket takes messages for nobody, so it is ready only once the daemon has subscribed."""
        if not self._publishes:
            return bool(self._socket.poll(timeout_ms, zmq.POLLOUT))
        while self._socket.poll(0 if self._has_subscriber else timeout_ms):
            self._has_subscriber = self._socket.recv().startswith(b"\x01")
        return self._has_subscriber

    def _tend(self) -> None:
        before = self._link.disconnections
        self._link.tend()
        if self._link.disconnections > before and self.samples_sent:
            log.warning("The connection to %s closed. Samples that were on their way are lost.", self._endpoint)

    def _deliver(self, piece: Block) -> bool:
        frames, began = wire.encode_block(piece), time.monotonic()
        while True:
            if time.monotonic() > self._next_tend:
                self._tend()
                self._next_tend = time.monotonic() + _TICK_MS / 1000
            if self._is_ready(_TICK_MS * self._wait):
                self.samples_sent += len(piece)  # first: a stop that answers this message must find it counted
                try:
                    self._socket.send_multipart(frames, zmq.NOBLOCK)
                    return True
                except zmq.Again:
                    self.samples_sent -= len(piece)
                    time.sleep(0.001 * self._wait)
            if not self._wait:
                return False
            if time.monotonic() > began + _PATIENCE_S:
                log.warning("Waiting for the daemon at %s, which is absent or behind.", self._endpoint)
