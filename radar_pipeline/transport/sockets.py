"""Opens sockets with the options that ZeroMQ's defaults get wrong for us, and keeps connections alive."""

import contextlib
import errno
import ipaddress
import logging
import math
import os
import socket as plain_sockets
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import zmq
from zmq.utils.monitor import recv_monitor_message

from radar_pipeline.core.errors import SettingsError
from radar_pipeline.settings.service import ENDPOINT_FORMS, is_endpoint
from radar_pipeline.transport.security import Context, Socket

log = logging.getLogger(__name__)

SMALL_FRAME_BYTES = 2**12  # enough for a handshake or a subscription, which is all that a sending socket receives
UNIX_FAMILY: int | None = getattr(plain_sockets, "AF_UNIX", None)  # Windows has none

AT_ONCE, _MORE = int(zmq.NOBLOCK), int(zmq.SNDMORE)
_RETRY_WITHIN_S = 0.5
_HANDSHAKE_FAILED = (
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_AUTH
)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host in ("localhost", "lo")


def reachable(bound: str) -> str:
    """Return where a client on this machine finds a socket that is bound there."""
    return bound.replace("://*:", "://127.0.0.1:")


def endpoint_list(endpoints: str | Sequence[str] | None, default: str) -> list[str]:
    listed = [endpoints or default] if isinstance(endpoints, str) else list(endpoints or [default])
    if len(set(listed)) < len(listed):
        raise SettingsError(f"{max(listed, key=listed.count)} is named twice")
    return listed


def free_endpoints(count: int) -> list[str]:
    """Return loopback endpoints that nothing listens on.

    A connection to each is left in TIME_WAIT, which keeps the system from giving the port to anyone else for a minute.
    """
    with contextlib.ExitStack() as stack:
        probes = [stack.enter_context(plain_sockets.create_server(("127.0.0.1", 0))) for _ in range(count)]
        for probe in probes:
            with plain_sockets.create_connection(probe.getsockname()):
                probe.accept()[0].close()
        return [f"tcp://127.0.0.1:{probe.getsockname()[1]}" for probe in probes]


def new_socket(context: Context, kind: int, queue_messages: int, max_frame_bytes: int) -> Socket:
    socket = context.socket(kind)
    socket.linger = 0
    socket.hwm = queue_messages
    socket.maxmsgsize = max_frame_bytes
    # ZeroMQ's own heartbeats would cut off a peer that is merely being held back. The kernel's are answered regardless.
    socket.tcp_keepalive = 1
    socket.tcp_keepalive_idle = 10
    socket.tcp_keepalive_intvl = 5
    socket.tcp_keepalive_cnt = 3
    return socket


def send_frames(socket: Socket, frames: Sequence[bytes | memoryview], flags: int = 0) -> None:
    """As `send_multipart`, whose checks and enumerations take longer than sending a small message does."""
    for frame in frames[:-1]:
        socket.send(frame, flags | _MORE)
    socket.send(frames[-1], flags)


def check_endpoint(endpoint: str) -> None:
    """Raise SettingsError unless this is an endpoint of a kind that this system has."""
    if not is_endpoint(endpoint):
        raise SettingsError(f"{endpoint!r} is not an endpoint; it must be {ENDPOINT_FORMS}")
    if endpoint.startswith("ipc") and UNIX_FAMILY is None:
        raise SettingsError(f"{endpoint} needs Unix sockets, which this system lacks; use tcp://127.0.0.1:PORT")


def attach(socket: Socket, endpoint: str, bind: bool) -> None:
    """Bind or connect, with errors that name the address."""
    check_endpoint(endpoint)
    scheme, _, address = endpoint.partition("://")
    host = address.rpartition(":")[0]
    socket.ipv6 = host.startswith("[")
    try:
        if not bind:
            socket.connect(endpoint)
        elif scheme == "ipc" and _is_served(address):  # ZeroMQ would take the path from its owner without a word
            raise zmq.ZMQError(zmq.EADDRINUSE)
        elif scheme == "ipc" and Path(address).exists() and not Path(address).is_socket():  # or delete a file there
            raise zmq.ZMQError(errno.EEXIST)
        else:
            socket.bind(endpoint.replace("://localhost:", "://127.0.0.1:"))
    except zmq.ZMQError as error:
        verb = "listen on" if bind else "connect to"
        raise SettingsError(f"cannot {verb} {endpoint}: {zmq.strerror(error.errno or 0)}") from None
    if bind and scheme == "tcp" and not is_loopback(host) and socket.mechanism != zmq.CURVE:
        log.warning(
            "%s is open to the network with no encryption, to anyone. Set security.secret_key to use CURVE.",
            endpoint,
            extra={"cause": endpoint},
        )


def _is_served(path: str) -> bool:
    assert UNIX_FAMILY is not None
    with plain_sockets.socket(UNIX_FAMILY) as probe:
        try:
            return probe.connect_ex(path) == 0
        except OSError:
            return False


class Link:
    """Attaches a socket, and connects again when ZeroMQ has given up.

    After an oversized frame or a refused handshake a connecting socket stays silent for good, with no error. The sign
    of that is a disconnection that no retry follows.
    """

    def __init__(self, socket: Socket, endpoint: str, bind: bool) -> None:
        self.disconnections = self.handshakes = 0
        self._socket = socket
        self._endpoint = endpoint
        self._bind = bind
        events = zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED | zmq.EVENT_HANDSHAKE_SUCCEEDED | _HANDSHAKE_FAILED
        self._monitor = socket.get_monitor_socket(events | zmq.EVENT_CONNECTED | zmq.EVENT_ACCEPTED)
        self._descriptors: set[int] = set()
        self._monitor.linger = 0
        self._dropped_at: float | None = None
        self._was_admitted = False
        try:
            attach(socket, endpoint, bind)
        except SettingsError:
            self.close()
            raise

    @property
    def is_connected(self) -> bool:
        """This says whether it was connected at the last `tend`."""
        return bool(self._descriptors)

    def tend(self) -> bool:
        """Call this often. Returns True when it has replaced a working connection that ZeroMQ had cut off."""
        while self._monitor.poll(0):
            notice = recv_monitor_message(self._monitor)
            if (event := notice["event"]) in (zmq.EVENT_CONNECTED, zmq.EVENT_ACCEPTED):
                self._descriptors.add(notice["value"])
            elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self.handshakes += 1
                self._was_admitted = True
            elif event == zmq.EVENT_DISCONNECTED:
                self._descriptors.discard(notice["value"])
                self.disconnections += 1
                self._dropped_at = time.monotonic()
            elif event == zmq.EVENT_CONNECT_RETRIED:
                self._dropped_at = None
                self._was_admitted = False
            elif event != zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL or self._socket.mechanism == zmq.CURVE:
                log.warning(
                    "A handshake on %s failed: a key was refused, or only one end uses CURVE.",
                    self._endpoint,
                    extra={"cause": self._endpoint},
                )
        if self._bind or self._dropped_at is None or time.monotonic() < self._dropped_at + _RETRY_WITHIN_S:
            return False
        if self._socket.poll(0):  # disconnecting would drop what has already arrived
            return False
        self._socket.disconnect(self._endpoint)
        self._socket.connect(self._endpoint)
        was_cut_off = self._was_admitted
        self._dropped_at = None
        self._was_admitted = False
        return was_cut_off

    def close(self) -> None:
        if not self._monitor.closed:
            self._socket.disable_monitor()
            self._monitor.close()

    def hang_up(self, timeout_s: float | None) -> bool:
        """End the socket and its context once the peers have taken all that was sent. Returns False if time ran out.

        Over ipc, a peer that is behind loses what it has not read when the connection closes. So the connections are
        held open, through copies of their descriptors, until the kernel has nothing left in them.
        """
        deadline = time.monotonic() + (math.inf if timeout_s is None else timeout_s)
        self.tend()
        with contextlib.ExitStack() as stack:
            copies = []
            if self._endpoint.startswith("ipc"):
                for descriptor in self._descriptors:
                    with contextlib.suppress(OSError):
                        copies.append(os.dup(descriptor))
                        stack.callback(os.close, copies[-1])
            self.close()
            self._socket.close(linger=-1 if timeout_s is None else math.ceil(timeout_s * 1000))
            self._socket.context.destroy()
            while any(map(_has_unread, copies)) and time.monotonic() < deadline:
                time.sleep(0.01)
        return time.monotonic() < deadline


def _has_unread(descriptor: int) -> bool:
    """Only Linux counts what the peer has yet to read against the sender. Elsewhere the answer is no."""
    if sys.platform == "linux":
        with contextlib.suppress(ImportError, OSError):
            import fcntl
            import termios

            return any(fcntl.ioctl(descriptor, termios.TIOCOUTQ, bytes(4)))
    return False
