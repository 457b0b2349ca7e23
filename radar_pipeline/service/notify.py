"""Tells systemd how the service is doing, as sd_notify(3) describes. Without NOTIFY_SOCKET it does nothing."""

import contextlib
import math
import os
import socket
import time

from radar_pipeline.transport.sockets import UNIX_FAMILY


class Notifier:
    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = {"/": address, "@": "\0" + address[1:]}.get(address[:1])
        period = os.environ.get("WATCHDOG_USEC", "")
        has_watchdog = period.isdecimal() and os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._ping_interval_s = int(period) / 4e6 if has_watchdog else math.inf
        self._pinged_at = time.monotonic()

    def send(self, *lines: str) -> None:
        if self._address and UNIX_FAMILY is not None:
            with contextlib.suppress(OSError), socket.socket(UNIX_FAMILY, socket.SOCK_DGRAM) as channel:
                channel.settimeout(0.1 if lines[0].startswith(("READY", "RELOADING", "STOPPING")) else 0)
                channel.sendto("\n".join(line.replace("\n", " ") for line in lines).encode(), self._address)

    def reloading(self) -> None:
        self.send("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")

    def keep_alive(self, now: float) -> None:
        """Call this from the processing loop itself, so that the watchdog fires if that loop hangs."""
        if now >= self._pinged_at + self._ping_interval_s:
            self._pinged_at = now
            self.send("WATCHDOG=1")
