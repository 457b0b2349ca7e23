"""Starts the card and the radar in order, reads their samples, and stops them again."""

import contextlib
import logging
import socket
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from radar_drivers.addresses import host_and_port
from radar_drivers.dca1000.card import COMMAND_PORT, CaptureCard, packet_delay_us
from radar_drivers.dca1000.console import RadarConsole
from radar_drivers.dca1000.data_port import DATA_PORT, MAX_DATAGRAM_BYTES, bound_to, enlarge_buffer, own_host_towards
from radar_drivers.dca1000.errors import BoardFault, RadarSilent
from radar_drivers.dca1000.layout import HeaderGauge, as_sent, without_header
from radar_drivers.dca1000.script import script_for
from radar_drivers.source import Disconnected
from radar_pipeline.captures.dca1000.packets import Assembler
from radar_pipeline.captures.dca1000.words import chirp_rate_hz
from radar_pipeline.core.block import Block
from radar_pipeline.core.errors import SettingsError
from radar_pipeline.settings import Settings

log = logging.getLogger(__name__)

_HEADER_BYTES = 10  # a packet number of 4, then the count of earlier payload bytes in 6
_IDLE_S = 0.05
_BATCH_S = 0.005
_QUIET_S = 5.0
_BOOT_TRIES = 5


class Dca1000Source:
    """Listens at `address`. With `card` it also runs the card, and with `serial_port` the radar.

    A fault before the first packet is a SettingsError. After it, the boards are set up again as a new run.
    """

    def __init__(
        self,
        address: str | None,
        settings: Settings,
        card: str | None = None,
        serial_port: str | None = None,
        delay_us: int | None = None,
    ) -> None:
        if address is None and card is None:
            raise SettingsError("give --card with the card's address, or --listen if something else starts the card")
        if delay_us and card is None:
            raise SettingsError("--packet-delay is sent to the card, so it needs --card")
        self.skipped: Counter[str] = Counter()
        self._address = None if address is None else host_and_port(address, DATA_PORT)
        self._card_address = None if card is None else host_and_port(card, COMMAND_PORT)
        self._serial_port = serial_port
        self._script = None if serial_port is None else script_for(settings)
        self._words = as_sent(settings.dca1000)
        chirps = without_header(self._words)
        self._frame_bytes = chirps.bytes * chirps.per_frame
        self._rate_hz = chirp_rate_hz(settings)
        period_s = settings.track.frame_period_s
        bytes_per_s = self._frame_bytes / period_s if period_s else chirps.bytes * (self._rate_hz or 0)
        self._delay_us = delay_us or packet_delay_us(bytes_per_s if card else None)
        self._has_heard = False
        self._starts = 0

    def blocks(self) -> Iterator[Block]:
        try:
            with contextlib.ExitStack() as stack:
                port, card = self._open(stack)
                self._starts += 1
                for block in self._read(port, card):
                    yield replace(block, run=f"{self._starts} {block.run}")
        except BoardFault as fault:
            raise (Disconnected if self._has_heard else SettingsError)(str(fault)) from None

    def _open(self, stack: contextlib.ExitStack) -> tuple[socket.socket, CaptureCard | None]:
        """Start what we are in charge of, and leave it to the stack to stop that again."""
        address = self._address
        if address is None:
            assert self._card_address is not None
            address = own_host_towards(self._card_address), DATA_PORT
        port = stack.enter_context(bound_to(address))
        enlarge_buffer(port, 2 * self._frame_bytes)
        card = radar = None
        if self._serial_port is not None:
            radar = stack.enter_context(contextlib.closing(RadarConsole(self._serial_port)))
        if self._card_address:
            card = stack.enter_context(contextlib.closing(CaptureCard(self._card_address, address[0])))
            card.ping()
        try:
            stack.enter_context(self._running(port, card, radar))
        except RadarSilent:
            if card is None or radar is None:
                raise
            log.warning("The radar does not answer, so it is being reset through the card.")
            card.reset_radar()
            radar.stop(_BOOT_TRIES)
            stack.enter_context(self._running(port, card, radar))
        log.info("Listening on %s:%d.", *address)
        return port, card

    @contextlib.contextmanager
    def _running(self, port: socket.socket, card: CaptureCard | None, radar: RadarConsole | None) -> Iterator[None]:
        """The card counts bytes from its own start, so the radar must start after it or no chirp is found whole."""
        with contextlib.ExitStack() as stack:
            if radar and self._script:
                radar.stop()
                radar.configure(self._script)
            if card:
                assert self._words.lanes is not None
                card.set_up(self._words.lanes, self._words.bits, self._delay_us)
                _discard_waiting(port)
                stack.callback(_stop_card, card)
                card.start()
                log.info("The card has started.%s", "" if radar else " Start the radar now, and not before.")
            if radar:
                stack.callback(_stop_radar, radar, card)
                radar.start()
                log.info("The radar has started.")
            yield

    def _read(self, port: socket.socket, card: CaptureCard | None) -> Iterator[Block]:
        gauge = HeaderGauge(self._words)
        assembler: Assembler | None = None
        port.settimeout(_IDLE_S)
        due = heard_at = time.monotonic()
        while True:
            try:
                packet = port.recv(MAX_DATAGRAM_BYTES)
            except TimeoutError:
                if assembler:
                    assembler.note_pause()
                if time.monotonic() > heard_at + _QUIET_S and self._has_ended(port, card, assembler is not None):
                    return
            else:
                heard_at = time.monotonic()
                if len(packet) <= _HEADER_BYTES:
                    self.skipped["short_packet"] += 1
                    continue
                counter, payload = int.from_bytes(packet[4:_HEADER_BYTES], "little"), packet[_HEADER_BYTES:]
                if assembler:
                    assembler.add(counter, payload)
                else:
                    assembler = self._first_packets(gauge, counter, payload)
                if heard_at < due:
                    continue
            due = heard_at + _BATCH_S
            if card:
                card.heed_status()
            if assembler:
                yield from assembler.take()

    def _first_packets(self, gauge: HeaderGauge, counter: int, payload: bytes) -> Assembler | None:
        """Return an assembler that holds the packets so far, once they have shown the layout."""
        if (chirps := gauge.layout_with(counter, payload)) is None:
            return None
        self._has_heard = True
        assembler = Assembler(chirps, self._rate_hz)
        assembler.skipped = self.skipped
        for packet in gauge.packets:
            assembler.add(*packet)
        return assembler

    def _has_ended(self, port: socket.socket, card: CaptureCard | None, had_packets: bool) -> bool:
        """Return whether a silence is the planned end. Raises BoardFault if the boards should be started again."""
        script = self._script
        if script and script.frames and had_packets:
            log.info("The radar has stopped. ti.config asks for %d frames; 0 in frameCfg means no end.", script.frames)
            return True
        address = "{}:{}".format(*port.getsockname())
        if card and script and script.runs_freely:
            raise BoardFault(
                f"{address} has had no packets for {_QUIET_S:.0f} s, though the card and the radar were started. Check "
                "the ribbon cable between them, the board's switches for the DCA1000, dca1000.lanes, and the firewall"
            )
        if card and card.has_finished:
            raise Disconnected("The card has ended its capture, for lack of samples from the radar")
        question = "Has the radar been started?" if card else "Has the capture been started? --card does that."
        log.warning("No packets on %s. %s", address, question)
        return False


def _discard_waiting(port: socket.socket) -> None:
    """Drop the packets of an earlier capture, whose byte counts mean nothing in this one."""
    port.settimeout(0)
    deadline = time.monotonic() + 1
    with contextlib.suppress(BlockingIOError):
        while time.monotonic() < deadline:
            port.recv(MAX_DATAGRAM_BYTES)


def _stop_card(card: CaptureCard) -> None:
    try:
        card.stop()
    except BoardFault:
        log.warning("The card did not confirm that it has stopped.")


def _stop_radar(radar: RadarConsole, card: CaptureCard | None) -> None:
    """A radar that is busy with tight frames may not read its serial port. Then only a reset stops it."""
    with contextlib.suppress(BoardFault):
        radar.stop(tries=2)
        return
    with contextlib.suppress(BoardFault):
        if card:
            card.reset_radar()
            log.warning("The radar did not answer sensorStop, and was reset through the card.")
            return
    log.warning("The radar did not answer sensorStop, and may still be transmitting.")
