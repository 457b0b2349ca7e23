"""The solver as a service: a subscriber to the daemon that publishes positions and tracks."""

import contextlib
import gc
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace

import zmq

from radar_pipeline.core.errors import InputError, RadarPipelineError, SettingsError
from radar_pipeline.core.logs import set_up_logging
from radar_pipeline.core.measurements import Measurements
from radar_pipeline.core.sampletypes import Array
from radar_pipeline.core.stream_info import StreamInfo
from radar_pipeline.service.notify import Notifier
from radar_pipeline.service.signals import Signals
from radar_pipeline.service.solver_queue import SolverQueue
from radar_pipeline.settings import Settings
from radar_pipeline.settings.schema import SOLVER_SECTIONS
from radar_pipeline.solver.chain import Solver
from radar_pipeline.transport.publisher import STATUS_INTERVAL_S, Publisher
from radar_pipeline.transport.security import Guard, allowed_keys
from radar_pipeline.transport.sockets import reachable
from radar_pipeline.transport.subscriber import Subscriber
from radar_pipeline.transport.wire import SOLVER_TOPICS, Message

log = logging.getLogger(__name__)

_TICK_S = 0.05
_MOST_HELD = 10_000  # messages of one window


class Follower:
    """Joins the messages of each window, and passes whole windows to the solver."""

    def __init__(self, solver: Solver, publish: Callable[[str, dict[str, Array]], None]) -> None:
        self.solver = solver
        self.refused = 0
        self._publish = publish
        self._lives = 0
        self._source: tuple[str, int] | None = None
        self._held: list[Measurements] = []
        self._stream: StreamInfo | None = None
        self._channels: int | None = None

    def mismatch(self, solver: Solver | None = None) -> str:
        """Return why a solver, by default the present one, does not suit the running stream, or "" if it does."""
        try:
            if self._stream:
                (solver or self.solver).check(self._stream, self._channels)
        except SettingsError as error:
            return str(error)
        return ""

    def withheld(self) -> dict[str, str]:
        """Return each topic that the running stream cannot give under the present settings, with the reason."""
        if mismatch := self.mismatch():
            return {"position": mismatch, "track": mismatch}
        if self._stream and not (self._stream.range_step_m or self.solver.settings.range.step_m):
            return {"track": "tracks need ranges: set range.step_m, or the chirp settings of fmcw"}
        return {}

    def forget_stream(self) -> None:
        """Call this when the daemon has gone, since the next one may have any stream."""
        self._stream = self._channels = None

    def take(self, message: Message) -> None:
        if message.body.get("late"):  # the tracks have moved on, and the subscriber has counted it
            return
        try:
            if (stream := message.stream) is None:
                if message.topic == "phase":
                    raise InputError("it does not describe its stream")
                return
            if (message.run, stream.restarts) != self._source:  # the daemon or its sender has restarted
                self._source = (message.run, stream.restarts)
                self._lives += 1
                self._held = []
                self._channels = None
            self._stream = stream
            if type(channels := message.body.get("result_channels")) is int:  # known before there is any echo
                self._channels = channels
            if message.body.get("state") == "finished":
                self.forget_stream()
            if message.topic == "phase":
                self._channels = message.measurements.amplitude.shape[1]
                self._held.append(message.measurements)
                if message.body.get("more") and len(self._held) < _MOST_HELD:
                    return
            held = self._held
            self._held = []
            found = Measurements.concatenate(held or [Measurements.empty(1)])
            solution = self.solver.push(found, replace(stream, restarts=self._lives))
        except (RadarPipelineError, ValueError) as error:
            self.refused += 1
            log.error("Cannot solve a message: %s.", error)
            return
        self._publish("position", solution.positions.columns())
        self._publish("track", solution.tracks.columns())
        self._publish("zone", self.solver.zones.columns())


def solve(load_settings: Callable[[], Settings], signals: Signals, endpoints: Sequence[str] = ()) -> None:
    """Run until `signals` asks for a stop."""
    settings = load_settings()
    notifier = Notifier()
    context = zmq.Context()
    set_up_logging(settings.log.format, settings.log.level, timestamps=True)
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(context.destroy)
        solver = Solver(settings)
        guard = cleanup.enter_context(contextlib.closing(Guard(context, settings.security)))
        publisher = Publisher(context, settings.output.model_copy(update={"endpoint": settings.solver.endpoint}), guard)
        cleanup.callback(publisher.link.close)
        gc.freeze()  # a full collection would otherwise walk every imported object, and stall the stream
        endpoints = endpoints or [reachable(settings.output.endpoint)]
        source = ", ".join(endpoints)
        subscriber = cleanup.enter_context(Subscriber(endpoints, ["phase", "status"], settings=settings))
        follower, queue = Follower(solver, publisher.publish_rows), SolverQueue(subscriber, settings.solver.max_lag_s)
        began = next_tick = next_status = time.monotonic()

        def report(state: str) -> None:
            silent_s = time.monotonic() - (subscriber.last_heard or began)
            withheld = follower.withheld()
            if silent_s > settings.metrics.stall_s:
                log.warning("Nothing from the daemon at %s for %.0f s.", source, silent_s)
                follower.forget_stream()
                withheld = dict.fromkeys(("position", "track"), f"it hears nothing from the daemon at {source}")
            elif "position" in withheld:
                log.warning("The settings do not suit the daemon's stream: %s.", withheld["position"])
            has_zones = bool(follower.solver.settings.site.zones)
            if has_zones and "track" in withheld:
                withheld["zone"] = withheld["track"]
            lost = {
                "messages_missed": subscriber.missed,
                "messages_unreadable": subscriber.unreadable,
                "messages_refused": follower.refused,
                "messages_late": subscriber.late,
                "messages_skipped": queue.skipped,
            }
            status = {
                "state": state,
                "time_ns": time.time_ns(),
                "connected": subscriber.last_heard is not None,
                "silent_s": silent_s,
                "lag_s": queue.lag_s,
                "absent": subscriber.absent,
                "topics": [topic for topic in SOLVER_TOPICS if has_zones or topic != "zone"],
                "withheld": withheld,
            }
            publisher.publish_status(status | {"counters": asdict(follower.solver.counters) | lost})

        signals.work_has_begun = True
        log.info("Ready: reading %s, publishing on %s.", source, settings.solver.endpoint)
        notifier.send("READY=1", "STATUS=Solving")
        while not signals.stop:
            if signals.reload:
                signals.reload = False
                notifier.reloading()
                notifier.send("READY=1", f"STATUS={_reload(follower, guard, settings, load_settings)}")
                queue.most_lag_s = follower.solver.settings.solver.max_lag_s
            if message := queue.next(_TICK_S):
                follower.take(message)
            if (now := time.monotonic()) >= next_tick:
                next_tick = now + _TICK_S / 2
                notifier.keep_alive(now)
                if publisher.new_subscriptions() or now >= next_status:
                    next_status = now + STATUS_INTERVAL_S - _TICK_S
                    report("running")
        notifier.send("STOPPING=1")
        report("finished")
        publisher.socket.linger = 1000


def _reload(follower: Follower, guard: Guard, first: Settings, load_settings: Callable[[], Settings]) -> str:
    """Take new settings if they suit the running stream, and return what became of them.

    `first` are the settings at the start. Tracks survive unless the solver's own settings have changed.
    """
    old = follower.solver
    try:
        new = Solver(load_settings())
        if mismatch := follower.mismatch(new):
            raise SettingsError(mismatch)
        keys = new.settings.security
        allowed = allowed_keys(keys if keys.secret_key == first.security.secret_key else first.security)
    except RadarPipelineError as error:
        log.error("Reload failed, and the old settings stay: %s", error, extra={"cause": None})
        return f"Reload failed: {error}"
    guard.admit(allowed)
    log.info("Reloaded the settings. Endpoints, the secret and server keys and the log change only at a restart.")
    new.counters = old.counters
    if any(getattr(new.settings, name) != getattr(old.settings, name) for name in ("array", "range", *SOLVER_SECTIONS)):
        follower.solver = new
    return "Reloaded the settings"
