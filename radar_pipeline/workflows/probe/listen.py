"""Listens on an endpoint for a while, and works out why nothing useful comes if nothing does."""

import contextlib
import re
import socket as plain_sockets
import time
from collections import Counter
from collections.abc import Iterator

import zmq

from radar_pipeline.core.block import Block
from radar_pipeline.settings import Settings
from radar_pipeline.transport import wire
from radar_pipeline.transport.receiver import Receiver
from radar_pipeline.transport.security import Guard
from radar_pipeline.transport.sockets import UNIX_FAMILY, check_endpoint

# ZMTP 3.0 with no security, after which a peer names its mechanism and its kind of socket.
_GREETING = b"\xff" + bytes(8) + b"\x7f\x03\x00" + b"NULL".ljust(52, b"\0")
_GNU_RADIO_MAGIC = b"\xf0\x5f\x01"


def who_listens(endpoint: str) -> str | None:
    """Return the kind of ZeroMQ socket bound there, such as PUB; CURVE if it will not say; "" for another program."""
    scheme, _, address = endpoint.partition("://")
    host, _, port = address.rpartition(":")
    with contextlib.ExitStack() as stack:
        try:
            if scheme == "ipc":
                if UNIX_FAMILY is None:
                    return None
                peer = stack.enter_context(plain_sockets.socket(UNIX_FAMILY))
                peer.connect(address)
            else:
                host = "127.0.0.1" if host in ("*", "0.0.0.0") else host.strip("[]")
                peer = stack.enter_context(plain_sockets.create_connection((host, int(port)), 2))
        except OSError:
            return None
        answer = b""
        with contextlib.suppress(OSError):
            peer.settimeout(1)
            peer.sendall(_GREETING)
            while len(answer) < 500 and (more := peer.recv(500)):
                answer += more
                if kind := re.search(rb"Socket-Type\0\0\0(.)([A-Z]+)", answer, re.DOTALL):
                    return kind[2][: kind[1][0]].decode()
        return "CURVE" if answer[12:17] == b"CURVE" else ""


class Listener:
    """Takes the daemon's place on an endpoint, or connects to a sender that is bound there.

    Attributes:
        reasons: Why messages were of no use, or why none came, with how often.
    """

    def __init__(self, endpoint: str, settings: Settings) -> None:
        check_endpoint(endpoint)
        self.reasons: Counter[str] = Counter()
        self._settings = settings
        self._endpoint = endpoint

    def blocks(self, seconds: float) -> Iterator[Block]:
        endpoint = self._endpoint
        kind = who_listens(self._endpoint)
        sockets = {"PUSH": "pull", "PUB": "sub", "XPUB": "sub"}
        if kind is not None and kind not in sockets and (kind != "CURVE" or self._settings.input.bind):
            self.reasons[_occupied(endpoint, kind)] += 1
            return
        given = self._settings.input
        changes = {
            "endpoint": endpoint,
            "bind": given.bind and kind is None,
            "socket": sockets.get(kind or "", given.socket),
        }
        role = given.model_copy(update=changes)
        context = zmq.Context()
        with contextlib.ExitStack() as stack:
            stack.callback(context.destroy, 0)
            guard = stack.enter_context(contextlib.closing(Guard(context, self._settings.security)))
            receiver = Receiver(context, role, guard)
            stack.callback(receiver.link.close)
            deadline = time.monotonic() + seconds
            messages = 0
            while time.monotonic() < deadline:
                receiver.link.tend()
                if receiver.socket.poll(50):
                    frames = receiver.socket.recv_multipart()
                    messages = messages + 1
                    try:
                        yield wire.decode_block(frames, role.max_message_bytes)
                    except wire.Rejected as rejection:
                        self._note(frames, rejection)
            if not messages:
                self.reasons[_silence(endpoint, role.socket, role.bind, receiver, guard)] += 1

    def _note(self, frames: list[bytes], rejection: wire.Rejected) -> None:
        if frames[0] in (b"phase", b"status", b"position", b"track", b"zone"):
            reason = f"This is an output, not an input. Read it with: radar-pipeline subscribe {self._endpoint}"
        elif rejection.cause == "framing" and frames[-1].startswith(_GNU_RADIO_MAGIC):
            reason = "These are GNU Radio messages with tags. Pass them through: radar-driver gnuradio --tags"
        elif rejection.cause == "framing" and len(frames) <= 2 and frames[0] != wire.SAMPLES:
            reason = "These messages have no header of ours. If they come from GNU Radio, use: radar-driver gnuradio"
        else:
            reason = f"The daemon would reject these messages ({rejection.cause}): {rejection}."
        if reason in self.reasons or len(self.reasons) < 10:
            self.reasons[reason] += 1


def _occupied(endpoint: str, kind: str) -> str:
    if not kind:
        return f"Something listens on {endpoint}, but it does not speak ZeroMQ."
    return (
        f"A {kind} socket already listens on {endpoint}, most likely the daemon. Stop it in order to probe here, "
        f"or ask "
        "it what it receives with: radar-pipeline subscribe --topic status"
    )


def _silence(endpoint: str, socket: str, bound: bool, receiver: Receiver, guard: Guard) -> str:
    if guard.refused:
        return "A sender connected, and its key is not in security.allowed_keys."
    if receiver.link.handshakes:
        return "A sender is connected, and sent nothing. Look at its own source."
    if receiver.link.disconnections:
        other = "sub" if socket == "pull" else "pull"
        return f"A sender connected and was turned away. input.socket should be {other}, or only one end uses CURVE."
    if bound:
        return f"No sender connected to {endpoint}. Check that the driver runs, and that its --to names this address."
    return f"Nothing listens on {endpoint}. Check that the sender runs, and that it binds to this address."
