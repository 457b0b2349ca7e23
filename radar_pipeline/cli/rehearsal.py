"""Runs the simulator driver, the daemon and the solver as processes of their own, and subscribes to the result."""

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from radar_pipeline.command import say
from radar_pipeline.errors import RadarPipelineError, SettingsError
from radar_pipeline.model import Measurements
from radar_pipeline.settings import Settings
from radar_pipeline.simulation.movers import geometry_of
from radar_pipeline.transport.sockets import free_endpoints
from radar_pipeline.transport.subscriber import Subscriber
from radar_pipeline.transport.wire import Message

_SET_PARENT_DEATH_SIGNAL = 1
_LONGEST_S = 3.0  # a longer scene is played faster than real time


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


class Outcome(NamedTuple):
    found: Measurements
    tracks: list[dict[str, Any]]
    counters: dict[str, int]  # the daemon's last
    missed: int


def rehearse(settings: Settings) -> Outcome:
    """A scene with movers also gets a solver. Only loopback is used."""
    scene, (source, sink, solved) = settings.simulation, free_endpoints(3)
    local = (
        settings.processing()
        | (geometry_of(scene) if scene.movers else {})
        | {
            "simulation": scene.model_dump(mode="json"),
            "input": {"endpoint": source},
            "output": {"endpoint": sink},
            "solver": settings.solver.model_dump(mode="json") | {"endpoint": solved},
            "track": settings.track,
            "metrics": {"stall_s": 3600},
            "log": {"level": "warning"},
        }
    )
    with contextlib.ExitStack() as stack:
        file = Path(stack.enter_context(tempfile.TemporaryDirectory()), "demo.yaml")
        file.write_text(Settings.model_validate(local).model_dump_json())
        children: list[subprocess.Popen[bytes]] = []
        messages: list[Message] = []

        def start(*words: str) -> None:
            children.append(stack.enter_context(_child(*words, "-c", str(file))))

        def status_of(subscriber: Subscriber, is_awaited: Callable[[dict[str, Any]], object]) -> dict[str, Any]:
            while not any(child.poll() for child in children):
                if (message := subscriber.receive(0.2)) and message.topic != "status":
                    messages.append(message)
                elif message and is_awaited(message.body):
                    return message.body
            raise RadarPipelineError("one of the demo's processes stopped early; its message is above")

        say(f"Starting the daemon{', the solver' * bool(scene.movers)} and the simulator driver, on loopback.")
        start("radar_pipeline", "run")
        daemon, solver = (
            stack.enter_context(Subscriber(*each))
            for each in ((sink, ["phase", "status"]), (solved, ["track", "status"]))
        )
        if scene.movers:
            start("radar_pipeline", "solve")
            status_of(solver, lambda status: status["connected"])
        status_of(daemon, bool)
        start("radar_drivers", "simulator", "--speed", str(max(scene.duration_s / _LONGEST_S, 1.0)))
        counters = status_of(daemon, lambda status: _has_ended(status, scene.length))["counters"]
        if scene.movers:
            status_of(
                solver,
                lambda s: (
                    s["counters"]["measurements"] >= counters["measurements"]
                    or s["counters"]["messages_missed"] + s["counters"]["messages_refused"]
                ),
            )
        found = [message.measurements for message in messages if message.topic == "phase"]
        tracks = [row for message in messages if message.topic == "track" for row in message.rows()]
        return Outcome(
            Measurements.concatenate([Measurements.empty(scene.channels), *found]),
            tracks,
            counters,
            daemon.missed + solver.missed,
        )


def write_report(settings: Settings, path: Path) -> None:
    """The same samples again, in this process."""
    from radar_pipeline.display.report import Report
    from radar_pipeline.pipeline import Pipeline
    from radar_pipeline.simulation import Simulator

    scene, solving = settings.simulation, {"solver": settings.solver, "track": settings.track}
    pipeline = Pipeline(settings.processing() | solving | (geometry_of(scene) if scene.movers else {}))
    report = Report(path, pipeline, scene.length)
    for block in Simulator(scene).blocks():
        pipeline.push(block)
    pipeline.finish()
    report.write(["The demo's simulated scene"])


def _has_ended(status: dict[str, Any], length: int) -> bool:
    if status["counters"]["messages_rejected"]:
        raise SettingsError("the settings do not suit the scene; the daemon's warning above says why")
    return bool(status["counters"]["samples_received"] == length and not status["queue_bytes"])
