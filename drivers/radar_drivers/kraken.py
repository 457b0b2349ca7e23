"""The data port of Heimdall, the KrakenSDR's firmware."""

import contextlib
import socket
from collections.abc import Iterator

from radar_drivers.addresses import host_and_port
from radar_drivers.source import Disconnected
from radar_pipeline.captures import heimdall
from radar_pipeline.core.block import Block
from radar_pipeline.core.errors import InputError

DATA_PORT = 5000
_TIMEOUT_S = 30.0


class KrakenSource:
    def __init__(self, address: str) -> None:
        self._address = host_and_port(address, DATA_PORT)
        self._frames = heimdall.Frames()
        self.skipped = self._frames.skipped

    def blocks(self) -> Iterator[Block]:
        try:
            with socket.create_connection(self._address, _TIMEOUT_S) as server:
                try:
                    server.sendall(b"streaming")
                    while True:
                        header = heimdall.parse_header(bytes(_read(server, heimdall.HEADER_BYTES)))
                        payload = _read(server, header.payload_bytes)
                        server.sendall(b"IQDownload")  # only now: the server mistakes a request sent ahead for the end
                        if (block := self._frames.place(header, payload)) is not None:
                            yield block
                finally:
                    with contextlib.suppress(OSError):
                        server.sendall(b"q")
        except (OSError, InputError) as error:
            host, port = self._address
            raise Disconnected(f"Heimdall at {host}:{port}: {getattr(error, 'strerror', None) or error}") from None


def _read(server: socket.socket, count: int) -> bytearray:
    data = bytearray(count)
    rest = memoryview(data)
    while rest:
        if not (received := server.recv_into(rest)):
            raise ConnectionError("it closed the connection")
        rest = rest[received:]
    return data
