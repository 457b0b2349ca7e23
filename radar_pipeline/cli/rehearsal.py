"""Runs the simulator driver and the daemon as processes of their own, and subscribes to the result."""

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from radar_pipeline.command import say
from radar_pipeline.errors import RadarPipelineError, SettingsError
from radar_pipeline.model import Measurements
from radar_pipeline.settings import Settings
from radar_pipeline.transport.sockets import free_endpoints
from radar_pipeline.transport.subscriber import Subscriber

_SET_PARENT_DEATH_SIGNAL = 1
_LONGEST_S = 5.0  # a longer scene is played faster than real time


def _end_with_parent() -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGTERM)


@contextlib.contextmanager
def _child(*words: str) -> Iterator[subprocess.Popen[bytes]]:
    """It ends when the block does, and on Linux also if this process is killed."""
    environment = {key: value for key, value in os.environ.items() if key != "NOTIFY_SOCKET"}
    command = [sys.executable, "-m", *words]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, env=environment, preexec_fn=_end_with_parent) as child:
        try:
            yield child
        finally:
            child.terminate()
            try:
                child.wait(10)
            except subprocess.TimeoutExpired:
                child.kill()


def rehearse(settings: Settings) -> tuple[Measurements, dict[str, int], int]:
    """The measurements, the daemon's last counters, and the messages missed. Only loopback is used."""
    scene, (source, sink) = settings.simulation, free_endpoints(2)
    local = settings.processing() | {
        "simulation": scene.model_dump(mode="json"),
        "input": {"endpoint": source},
        "output": {"endpoint": sink},
        "metrics": {"stall_s": 3600},
        "log": {"level": "warning"},
    }
    parts = [Measurements.empty(scene.channels)]
    with contextlib.ExitStack() as stack:
        file = Path(stack.enter_context(tempfile.TemporaryDirectory()), "demo.yaml")
        file.write_text(Settings.model_validate(local).model_dump_json())
        say(f"Starting the daemon, with input on {source} and output on {sink}.")
        children = [stack.enter_context(_child("radar_pipeline", "run", "-c", str(file)))]
        subscriber = stack.enter_context(Subscriber(sink, ["phase", "status"]))
        while not any(child.poll() for child in children):
            message = subscriber.receive(0.2)
            if message and message.topic == "phase":
                parts.append(message.measurements)
            elif message and len(children) == 1:
                say("Starting the simulator driver.")
                speed = str(max(scene.duration_s / _LONGEST_S, 1.0))
                children.append(
                    stack.enter_context(_child("radar_drivers", "simulator", "-c", str(file), "--speed", speed))
                )
            elif message:
                counters = message.body["counters"]
                if counters["messages_rejected"]:
                    raise SettingsError("the settings do not suit the scene; the daemon's warning above says why")
                if counters["samples_received"] == scene.length and not message.body["queue_bytes"]:
                    return Measurements.concatenate(parts), counters, subscriber.missed
    raise RadarPipelineError("the daemon or the driver stopped early; its message is above")
