"""The commands of the DCA1000 capture card."""

import contextlib
import enum
import logging
import socket
import struct
import time

from radar_drivers.dca1000.data_port import MAX_DATAGRAM_BYTES, NETWORK_ADVICE, Address, bound_to
from radar_drivers.dca1000.errors import BoardFault
from radar_pipeline.captures.dca1000.packets import PAYLOAD_BYTES

log = logging.getLogger(__name__)

COMMAND_PORT = 4096

_HEAD, _FOOT = 0xA55A, 0xEEAA
_REPLY = struct.Struct("<4H")  # head, code, status, foot
_REPLY_S = 0.5
_TRIES = 6
_TRIES_WHILE_BUSY = 30
_RAW_MODE, _CAPTURE, _ETHERNET, _LVDS_TIMEOUT_S = 1, 1, 2, 30
_LANE_CODES = {4: 1, 2: 2}
_BIT_CODES = {12: 1, 14: 2, 16: 3}
_PACKET_BYTES = 1470
_TICKS_PER_US = 125
_PACKET_US = 12  # on gigabit Ethernet
_LEAST_DELAY_US, _USUAL_DELAY_US = 5, 25
_HEADROOM = 1.25

# The bits of the status that the card sends of its own accord.
_NO_LVDS_DATA, _RECORD_COMPLETED = 1 << 0, 1 << 8
_COMPLAINTS = {
    _NO_LVDS_DATA: "no samples have come from the radar",
    1 << 1: "the radar's samples lack the header that it expects",
    1 << 2: "its EEPROM has failed",
    1 << 6: "it could not take its mode; check that switch SW2.5 selects software configuration",
    1 << 7: "its memory is full, so samples are lost; lower --packet-delay or the radar's data rate",
    1 << 9: "its LVDS buffer is full, so samples are lost; lower the radar's data rate",
}


class CardCommand(enum.IntEnum):
    RESET = 1
    RESET_RADAR = 2
    CONFIGURE = 3
    START = 5
    STOP = 6
    PING = 9
    STATUS = 10
    SET_PACKETS = 11


def packet_delay_us(bytes_per_s: float | None) -> int:
    """Return the pause between packets: the usual one, or a shorter one if the radar's mean data rate needs it."""
    if not bytes_per_s:
        return _USUAL_DELAY_US
    packet_period_us = 1e6 * PAYLOAD_BYTES / bytes_per_s
    if packet_period_us < _PACKET_US + _LEAST_DELAY_US:
        log.warning("The radar makes %.0f Mbit/s, and the card can send about 700.", 8e-6 * bytes_per_s)
    return min(max(int(packet_period_us / _HEADROOM) - _PACKET_US, _LEAST_DELAY_US), _USUAL_DELAY_US)


class CaptureCard:
    """Sends commands and waits for their replies. Its methods raise BoardFault.

    The card does not reply to the port that a command came from, nor from the port that it went to. It sends from port
    1024, to the command port's number on the computer whose address it has stored.

    Attributes:
        has_finished: The card has said that its capture is over, or that nothing came to capture.
    """

    def __init__(self, address: Address, own_host: str) -> None:
        self.has_finished = False
        self._name = f"the card at {address[0]}:{address[1]}"
        try:
            self._address = socket.gethostbyname(address[0]), address[1]
            self._is_own_address = self._address[0] == socket.gethostbyname(own_host)
        except OSError as error:
            raise BoardFault(f"cannot find {self._name}: {error.strerror}") from None
        # A command that came back to our own port would pass for a reply of success.
        self._port = bound_to((own_host, 0 if self._is_own_address else address[1]))

    def close(self) -> None:
        self._port.close()

    def ping(self) -> None:
        self._command(CardCommand.PING)

    def set_up(self, lanes: int, bits: int, delay_us: int) -> None:
        """End any earlier capture, and prepare for one of raw samples over Ethernet."""
        self._status_of(CardCommand.STOP)  # it may well have been stopped already
        self._command(CardCommand.RESET)
        self._command(CardCommand.PING, tries=_TRIES_WHILE_BUSY)
        mode = [_RAW_MODE, _LANE_CODES[lanes], _CAPTURE, _ETHERNET, _BIT_CODES[bits], _LVDS_TIMEOUT_S]
        self._command(CardCommand.CONFIGURE, bytes(mode))
        self._command(CardCommand.PING, tries=_TRIES_WHILE_BUSY)  # it ignores commands for a while after that one
        self._command(CardCommand.SET_PACKETS, struct.pack("<3H", _PACKET_BYTES, delay_us * _TICKS_PER_US, 0))

    def start(self) -> None:
        self._command(CardCommand.START)
        self.has_finished = False

    def stop(self) -> None:
        self._status_of(CardCommand.STOP, tries=2)

    def reset_radar(self) -> None:
        self._command(CardCommand.RESET_RADAR, tries=2)

    def heed_status(self) -> None:
        """Take in what the card has said of its own accord. This does not wait."""
        while self._receive(0):
            pass

    def _command(self, command: CardCommand, body: bytes = b"", tries: int = _TRIES) -> None:
        if status := self._status_of(command, body, tries):
            raise BoardFault(
                f"{self._name} refused the command {command.name} with status {status}. Check that switch SW2.5 "
                "selects software configuration, and switch the card off and on"
            )

    def _status_of(self, command: CardCommand, body: bytes = b"", tries: int = _TRIES) -> int:
        request = struct.pack("<3H", _HEAD, command, len(body)) + body + struct.pack("<H", _FOOT)
        self.heed_status()  # and drop late replies to earlier commands
        for _ in range(tries):
            try:
                self._port.sendto(request, self._address)
            except OSError as error:
                raise BoardFault(f"cannot reach {self._name}: {error.strerror}. {NETWORK_ADVICE}") from None
            deadline = time.monotonic() + _REPLY_S
            while (left_s := deadline - time.monotonic()) > 0:
                if (reply := self._receive(left_s)) and reply[0] == command:
                    return reply[1]
        advice = f"Check its power, its Ethernet cable and the firewall. {NETWORK_ADVICE}"
        if self._is_own_address:
            advice = "That is this computer's own address, and --card takes the card's"
        raise BoardFault(f"{self._name} does not answer the command {command.name}. {advice}")

    def _receive(self, timeout_s: float) -> tuple[int, int] | None:
        """Return the code and the status of the next datagram, if one comes and is a reply of the card's."""
        self._port.settimeout(timeout_s)
        # Windows reports here, as a reset, that an earlier command found nobody listening.
        with contextlib.suppress(TimeoutError, BlockingIOError, ConnectionError):
            data, (host, _) = self._port.recvfrom(MAX_DATAGRAM_BYTES)
            if host == self._address[0] and len(data) >= _REPLY.size:
                head, code, status, foot = _REPLY.unpack_from(data)
                if (head, foot) == (_HEAD, _FOOT):
                    if code == CardCommand.STATUS:
                        self._note_status(status)
                    return code, status
        return None

    def _note_status(self, status: int) -> None:
        self.has_finished |= bool(status & (_NO_LVDS_DATA | _RECORD_COMPLETED))
        for bit, complaint in _COMPLAINTS.items():
            if status & bit:
                log.warning("The card says that %s.", complaint, extra={"cause": complaint})
