"""A daemon on loopback, for the tools that measure it."""

import contextlib
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from radar_pipeline import Subscriber
from radar_pipeline.transport.sockets import free_endpoints


class Daemon(NamedTuple):
    process: subprocess.Popen[bytes]
    source: str
    sink: str

    def resident_mb(self) -> float:
        return int(Path(f"/proc/{self.process.pid}/status").read_text().split("VmRSS:")[1].split()[0]) / 1000

    def status(self) -> dict[str, Any]:
        with Subscriber(self.sink, ["status"]) as subscriber:
            while (message := subscriber.receive(1)) is None:
                if self.process.poll() is not None:
                    raise SystemExit("The daemon has stopped.")
        return message.body


@contextlib.contextmanager
def running_daemon(*overrides: str) -> Iterator[Daemon]:
    source, sink = free_endpoints(2)
    settings = (f"input.endpoint={source}", f"output.endpoint={sink}", *overrides)
    command = [sys.executable, "-m", "radar_pipeline", "run", *(f"--set={setting}" for setting in settings)]
    with subprocess.Popen(command) as process:
        try:
            daemon = Daemon(process, source, sink)
            daemon.status()
            yield daemon
        finally:
            process.terminate()
