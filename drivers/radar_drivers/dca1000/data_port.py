"""This computer's UDP ports, to which the card sends."""

import contextlib
import errno
import logging
import socket
import sys

from radar_drivers.dca1000.errors import BoardFault

log = logging.getLogger(__name__)

DATA_PORT = 4098
MAX_DATAGRAM_BYTES = 2**16  # Windows fails a read that is shorter than its datagram
NETWORK_ADVICE = "As it comes, the card sends only to 192.168.33.30, so this computer must have that address"

Address = tuple[str, int]

_BUFFER_BYTES = 2**25
_BUFFER_LIMITS = {"linux": "net.core.rmem_max", "darwin": "kern.ipc.maxsockbuf"}


def own_host_towards(card: Address) -> str:
    """Return this computer's address on the way to the card. Nothing is sent."""
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        try:
            probe.connect(card)
        except OSError as error:
            raise BoardFault(f"cannot reach the card at {card[0]}: {error.strerror}. {NETWORK_ADVICE}") from None
        return str(probe.getsockname()[0])


def bound_to(address: Address) -> socket.socket:
    port = socket.socket(type=socket.SOCK_DGRAM)
    try:
        port.bind(address)
    except OSError as error:
        port.close()
        advice = {
            errno.EADDRINUSE: ". Close mmWave Studio, TI's recorder or another driver; --card takes their place",
            errno.EADDRNOTAVAIL: ". --listen is this computer's own address, and not the card's",
        }.get(error.errno or 0, "")
        raise BoardFault(f"cannot listen on {address[0]}:{address[1]}: {error.strerror}{advice}") from None
    return port


def enlarge_buffer(port: socket.socket, needed_bytes: int) -> None:
    """Ask for a large receive buffer, and warn if it is smaller than needed.

    Linux grants what it can and reports twice that. macOS refuses too large a request outright.
    """
    asked = wanted = min(max(needed_bytes, _BUFFER_BYTES), 2**29)
    while asked >= 2**16:
        with contextlib.suppress(OSError):
            port.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, asked)
            break
        asked = asked * 3 // 4
    granted = port.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // (2 if sys.platform == "linux" else 1)
    if granted < needed_bytes:
        limit = _BUFFER_LIMITS.get(sys.platform)
        advice = f" Raise it with: sysctl -w {limit}={wanted}" if limit else ""
        log.warning("The receive buffer has %d bytes, under two frames, so packets may be lost.%s", granted, advice)
