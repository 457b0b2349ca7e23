"""The UDP stream of TI's DCA1000 capture card. It only listens; configure and start the card with TI's tools."""

import logging
import socket
import time
from collections.abc import Iterator

from radar_drivers.addresses import host_and_port
from radar_pipeline.captures.dca1000.packets import Assembler
from radar_pipeline.captures.dca1000.words import ChirpLayout, chirp_rate_hz
from radar_pipeline.core.block import Block
from radar_pipeline.core.errors import SettingsError
from radar_pipeline.settings import Settings

log = logging.getLogger(__name__)

DATA_PORT = 4098
_HEADER_BYTES = 10  # a packet number of 4, then the count of earlier payload bytes in 6
_BUFFER_BYTES = 2**25
_IDLE_S = 0.05
_BATCH_S = 0.005
_QUIET_S = 5.0


class Dca1000Source:
    def __init__(self, address: str, settings: Settings) -> None:
        self._chirps = ChirpLayout(settings.dca1000)
        self._address = host_and_port(address, DATA_PORT)
        self._assembler = Assembler(self._chirps, chirp_rate_hz(settings))
        self.skipped = self._assembler.skipped

    def blocks(self) -> Iterator[Block]:
        assembler = self._assembler
        with self._listening() as card:
            due = heard_at = time.monotonic()
            while True:
                try:
                    packet = card.recv(2**14)
                except TimeoutError:
                    assembler.note_pause()
                    if time.monotonic() > heard_at + _QUIET_S:
                        log.warning("No packets on %s:%d. Has the capture been started?", *self._address)
                else:
                    heard_at = time.monotonic()
                    if len(packet) <= _HEADER_BYTES:
                        self.skipped["short_packet"] += 1
                        continue
                    assembler.add(int.from_bytes(packet[4:_HEADER_BYTES], "little"), packet[_HEADER_BYTES:])
                    if heard_at < due:
                        continue
                due = heard_at + _BATCH_S
                yield from assembler.take()

    def _listening(self) -> socket.socket:
        card = socket.socket(type=socket.SOCK_DGRAM)
        needed = 2 * self._chirps.bytes * self._chirps.per_frame
        try:
            card.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, min(max(needed, _BUFFER_BYTES), 2**30))
            card.bind(self._address)
        except OSError as error:
            card.close()
            raise SettingsError(f"cannot listen on {self._address[0]}:{self._address[1]}: {error.strerror}") from None
        if (granted := card.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // 2) < needed:  # Linux reports double
            text = "The receive buffer has %d bytes, under two frames, so packets may be lost. Raise it with: %s"
            log.warning(text, granted, f"sysctl -w net.core.rmem_max={max(needed, _BUFFER_BYTES)}")
        card.settimeout(_IDLE_S)
        log.info("Listening on %s:%d.", *self._address)
        return card
