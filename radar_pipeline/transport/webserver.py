"""A small HTTP server on a thread of its own."""

import contextlib
import logging
import socket
import socketserver
import sys
import threading
from collections.abc import Callable, Iterator
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import SplitResult, urlsplit

from radar_pipeline.core.errors import SettingsError
from radar_pipeline.core.threads import needed_for
from radar_pipeline.transport.sockets import is_loopback

log = logging.getLogger(__name__)

TEXT = "text/plain; charset=utf-8"
Reply = tuple[int, str, bytes]  # the status, the content type and the body
Answer = Callable[[SplitResult], Reply]  # the URL's host is the one that the client asked for


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = sys.platform != "win32"  # there it would let two servers take one port
    daemon_threads = True

    def __init__(self, host: str, port: int, answer: Answer) -> None:
        self.answer = answer
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _Handler)

    def handle_error(self, request: Any, client_address: Any) -> None:
        log.debug("A request failed.", exc_info=True)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 5

    def do_GET(self) -> None:
        code, kind, body = self.server.answer(urlsplit(self.path)._replace(netloc=self.headers.get("Host", "")))
        self.send_response(code)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        pass


@contextlib.contextmanager
def serving(host: str, port: int, answer: Answer, what: str) -> Iterator[None]:
    try:
        server = _Server(host, port, answer)
    except OSError as error:
        raise SettingsError(f"cannot serve {what} on {host}:{port}: {error.strerror}") from None
    if not is_loopback(host):
        log.warning("Serving %s on %s:%d, open to anyone on the network.", what, host, port)
    with server:
        with needed_for(what):
            threading.Thread(target=server.serve_forever, args=(0.1,), name=what, daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
