"""A real daemon process on loopback, watched as systemd and a subscriber would watch it."""

import http.client
import json
import os
import signal
import socket
import time
from pathlib import Path

from commands import RADAR_PIPELINE
from forking import Forked
from signals import nested

from radar_pipeline import Measurements, Sender, Subscriber
from radar_pipeline.transport.sockets import free_endpoints

PATIENCE_S = 60


def until(condition, what="the condition"):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.01)
    return result


class Daemon:
    def __init__(self, folder, spawn, cleanup):
        self.folder, self.file, self._spawn, self._cleanup = folder, folder / "settings.yaml", spawn, cleanup
        self.source, self.sink, metrics = free_endpoints(3)
        self.metrics_port = int(metrics.rpartition(":")[2])
        self.notify = cleanup.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        self.notify.bind(str(folder / "notify"))
        self.notify.settimeout(180)
        self.parts, self.subscriber, self.client = [], None, {}

    def configure(self, **flat):
        base = {"input__endpoint": self.source, "output__endpoint": self.sink, "metrics__port": self.metrics_port}
        self.file.write_text(json.dumps(nested(**base | {"stream__sample_rate_hz": None} | flat)))

    def start(self, environment=(), preexec_fn=None, may_fork=True, **flat):
        """A fork is quicker, but its resident memory grows as it touches the pages of libraries for the first time."""
        self.configure(**flat)
        words, notify = ("run", "-c", self.file), {"NOTIFY_SOCKET": str(self.folder / "notify")}
        with (self.folder / "log").open("a") as log:
            if environment or preexec_fn or not may_fork:
                environment = os.environ | notify | dict(environment)
                self.process = self._spawn(*RADAR_PIPELINE, *words, env=environment, stderr=log, preexec_fn=preexec_fn)
            else:
                self.process = self._cleanup.enter_context(
                    Forked("radar_pipeline", words, stderr=log, environment=notify)
                )
        self.notified("READY=1")
        if self.subscriber is None:
            self.subscriber = self._cleanup.enter_context(
                Subscriber(self.sink, ["phase", "status"], settings=self.client)
            )
        self.status(lambda status: status["state"] == "running")
        return self

    def sender(self, rate_hz=8000.0, settings=None, **options):
        sender = Sender(self.source, rate_hz, settings=settings or self.client, **options)
        self._cleanup.callback(sender.close, 0)
        return sender

    def notified(self, line):
        while line not in (lines := self.notify.recv(4096).decode().split("\n")):
            pass
        return lines

    def reload(self):
        self.process.send_signal(signal.SIGHUP)
        assert self.notified("RELOADING=1")[1].startswith("MONOTONIC_USEC=")
        self.notified("READY=1")

    def stop(self):
        self.process.terminate()
        self.notified("STOPPING=1")
        status = self.status(lambda status: status["state"] == "finished")
        assert self.process.wait(PATIENCE_S) == 0
        assert "Traceback" not in self.log
        return status["counters"]

    def status(self, condition):
        """The next status that meets the condition. Every status on the way must add up."""
        deadline, status = time.monotonic() + PATIENCE_S, None
        while time.monotonic() < deadline:
            message = self.subscriber.receive(1)
            if message and message.topic == "phase":
                self.parts.append(message.measurements)
            elif message:
                status = message.body
                fates = (status["counters"][f"samples_{fate}"] for fate in ("processed", "discarded", "pending"))
                assert sum(fates) == status["counters"]["samples_received"]
                if condition(status):
                    return status
        raise AssertionError(f"no such status; the last was {status}\n{self.log}")

    def settled(self, **counters):
        """The status once the queue is empty and these counters have these values."""
        return self.status(lambda status: counters.items() <= status["counters"].items() and not status["queue_bytes"])

    def get(self, path):
        connection = http.client.HTTPConnection("127.0.0.1", self.metrics_port, timeout=PATIENCE_S)
        connection.request("GET", path)
        with connection.getresponse() as response:
            return response.status, response.read().decode()

    @property
    def found(self):
        return Measurements.concatenate(self.parts)

    @property
    def log(self):
        return (self.folder / "log").read_text()

    @property
    def resident_mb(self):
        return int(Path(f"/proc/{self.process.pid}/status").read_text().split("VmRSS:")[1].split()[0]) / 1000
