"""The daemon's loop: take messages in, process, publish, report. One thread owns the sockets and the pipeline."""

import contextlib
import gc
import logging
import math
import time
from collections.abc import Callable
from typing import Any

import zmq

from radar_pipeline.core.errors import RadarPipelineError
from radar_pipeline.core.logs import set_up_logging
from radar_pipeline.core.measurements import Measurements
from radar_pipeline.pipeline.preflight import compiling_elsewhere, kernels_of, warm_up
from radar_pipeline.service import metrics
from radar_pipeline.service.load import LoadMeter
from radar_pipeline.service.notify import Notifier
from radar_pipeline.service.processor import Processor
from radar_pipeline.service.signals import Signals
from radar_pipeline.settings import Settings
from radar_pipeline.transport.publisher import STATUS_INTERVAL_S, Publisher
from radar_pipeline.transport.receiver import Receiver
from radar_pipeline.transport.security import Guard, allowed_keys
from radar_pipeline.transport.webserver import serving
from radar_pipeline.transport.wire import DAEMON_TOPICS, Rejected

log = logging.getLogger(__name__)

_TICK_S = 0.05
_SLICE_S = 0.005  # of taking in, or of processing, before the other has its turn
_LAST_CALL_S = 1.0  # after a stop is asked for, at most this long is spent on what has already been sent
_NEED_RESTART = {
    "input": ("endpoint", "socket", "bind", "max_message_bytes"),
    "output": ("endpoint", "queue_bytes", "format"),
    "metrics": ("port", "host"),
    "security": ("secret_key",),
}


def serve(load_settings: Callable[[], Settings], signals: Signals) -> None:
    """Run until `signals` asks for a stop."""
    settings = load_settings()
    set_up_logging(settings.log.format, settings.log.level, timestamps=True)
    with contextlib.ExitStack() as cleanup:
        _Daemon(settings, signals, cleanup).run(load_settings)


class _Daemon:
    def __init__(self, settings: Settings, signals: Signals, cleanup: contextlib.ExitStack) -> None:
        """Everything that can fail on a bad setting comes before the kernels, which may take a minute to compile."""
        context = zmq.Context()
        cleanup.callback(context.destroy)
        self._guard = cleanup.enter_context(contextlib.closing(Guard(context, settings.security)))
        self._receiver = Receiver(context, settings.input, self._guard)
        cleanup.callback(self._receiver.link.close)
        self._publisher = Publisher(context, settings.output, self._guard)
        cleanup.callback(self._publisher.link.close)
        self._metrics = metrics.MetricsCollector(settings.metrics.stall_s)
        if settings.metrics.port:
            cleanup.enter_context(
                serving(settings.metrics.host, settings.metrics.port, self._metrics.answer, "metrics")
            )
        self._signals = signals
        self._poller = zmq.Poller()
        self._poller.register(self._receiver.socket, zmq.POLLIN)
        self._processor = Processor(settings)
        self._notifier = Notifier()
        self._notifier.send("STATUS=Loading the kernels")
        self._warm = kernels_of(settings)
        warm_up(self._warm)
        gc.freeze()  # a full collection would otherwise walk the compiler's objects, and stall the stream
        self._ready_at = self._next_status = self._next_tick = time.monotonic()
        self._meter = LoadMeter(self._ready_at)
        self._is_stalled = False
        self._windows_seen = 0

    def run(self, load_settings: Callable[[], Settings]) -> None:
        signals = self._signals
        settings = self._processor.settings
        signals.work_has_begun = True
        self._report()
        log.info("Ready: input on %s, output on %s.", settings.input.endpoint, settings.output.endpoint)
        self._notifier.send("READY=1", "STATUS=Waiting for input")
        while not signals.stop:
            if signals.reload:
                signals.reload = False
                self._reload(load_settings)
            self._wait_and_turn()
        self._stop()

    def _wait_and_turn(self) -> None:
        """A block that finds the daemon idle is processed before the socket is asked for more."""
        is_idle = not (self._processor.backlog or self._poller.poll(0))
        if is_idle:
            self._poller.poll(round(1000 * _TICK_S))
        self._turn(1 if is_idle else math.inf)

    def _turn(self, most_waiting: float = math.inf) -> None:
        began = time.monotonic()
        self._take_in(began + _SLICE_S, most_waiting)
        self._process(time.monotonic() + _SLICE_S)
        now = time.monotonic()
        self._meter.busy_s += now - began
        if now >= self._next_tick:
            self._tick(now)

    def _take_in(self, deadline: float, most_waiting: float) -> None:
        backlog = self._processor.backlog
        may_shed = self._processor.settings.input.overload == "shed"
        while len(backlog) < most_waiting and time.monotonic() < deadline:
            if backlog.is_full and len(backlog) > 1 and self._receiver.socket.poll(0):
                self._meter.overflowed = True
            if backlog.is_full and not may_shed:
                return
            try:
                if (block := self._receiver.receive()) is None:
                    self._processor.note_silence()
                    return
                self._processor.accept(block)
            except Rejected as rejection:
                self._processor.reject(rejection)

    def _process(self, deadline: float) -> None:
        while self._processor.backlog:
            self._processor.process_next(self._publish)
            self._processor.sampler.publish(self._publisher)
            if time.monotonic() > deadline:
                return

    def _publish(self, found: Measurements, arrived_at: float) -> None:
        processor = self._processor
        if found:
            self._publisher.publish_rows("phase", found.columns(), processor.described, processor.run)
            self._metrics.latency.observe(time.monotonic() - arrived_at)
        elif "progress" in self._publisher.asked_for and processor.windows != self._windows_seen:
            self._publisher.publish("progress", {"stream": processor.described, "input_run": processor.run})
        self._windows_seen = processor.windows

    def _tick(self, now: float) -> None:
        self._next_tick = now + _TICK_S / 2
        self._notifier.keep_alive(now)
        try:
            self._receiver.tend()
        except Rejected as rejection:
            self._processor.reject(rejection)
        subscriptions = self._publisher.new_subscriptions()
        if subscriptions or now >= self._next_status:  # a newcomer learns at once that it is in
            self._report()

    def _report(self, state: str = "running") -> dict[str, Any]:
        now = time.monotonic()
        processor = self._processor
        settings = self._processor.settings
        self._next_status = now + STATUS_INTERVAL_S - _TICK_S
        status = {"state": state, "time_ns": time.time_ns(), "topics": DAEMON_TOPICS} | processor.report()
        counters: Any = status["counters"]
        counters |= {"input_disconnections": self._receiver.link.disconnections, "clients_refused": self._guard.refused}
        status |= self._meter.read(now, processor.signal_s, counters, settings.input.overload)
        status["silent_s"] = silent_s = now - (processor.heard_at or self._ready_at)
        self._metrics.update(status)
        self._publisher.publish_status(status)
        if self._is_stalled != (silent_s > settings.metrics.stall_s):
            self._is_stalled = not self._is_stalled
            if self._is_stalled:
                log.warning("No input on %s for %.0f s.", settings.input.endpoint, silent_s)
            self._notifier.send("STATUS=No input" if self._is_stalled else "STATUS=Processing")
        return status

    def _empty_backlog(self) -> None:
        while self._processor.backlog:
            self._turn(most_waiting=0)

    def _reload(self, load_settings: Callable[[], Settings]) -> None:
        self._notifier.reloading()
        try:
            settings = _keeping_sockets(load_settings(), self._processor.settings)
            allowed = allowed_keys(settings.security)
            self._warm_up_for(settings)
            self._empty_backlog()
            self._processor.reconfigure(settings)
        except RadarPipelineError as error:
            log.error("Reload failed, and the old settings stay: %s", error, extra={"cause": None})
            self._notifier.send("READY=1", f"STATUS=Reload failed: {error}")
            return
        set_up_logging(settings.log.format, settings.log.level, timestamps=True)
        self._guard.admit(allowed)
        self._metrics.stall_s = settings.metrics.stall_s
        log.info("Reloaded the settings.")
        self._notifier.send("READY=1", "STATUS=Reloaded the settings")

    def _warm_up_for(self, settings: Settings) -> None:
        """Another process fills the cache while the stream goes on under the old settings, so that we only load."""
        if missing := kernels_of(settings) - self._warm:
            with compiling_elsewhere(missing) as compiler:
                log.info("Preparing the kernels that the new settings need.")
                while compiler.poll() is None:
                    if self._signals.stop:
                        compiler.kill()
                        raise RadarPipelineError("the daemon is stopping")
                    self._wait_and_turn()
            warm_up(missing)
            self._warm |= missing

    def _stop(self) -> None:
        self._notifier.send("STOPPING=1")
        last_call = time.monotonic() + _LAST_CALL_S
        while time.monotonic() < last_call and self._poller.poll(0):
            self._turn()
        self._processor.note_silence(for_good=True)
        self._empty_backlog()
        self._processor.finish()
        counters = self._report("finished")["counters"]
        self._publisher.socket.linger = 1000
        names = (
            "samples_received",
            "samples_processed",
            "samples_discarded",
            "samples_lost",
            "messages_rejected",
            "measurements",
        )
        log.info("Stopped: %s.", ", ".join(f"{name} {counters[name]}" for name in names))


def _keeping_sockets(new: Settings, old: Settings) -> Settings:
    """`new`, but with the settings that only a restart can change as they were."""
    for name, keys in _NEED_RESTART.items():
        before, after = getattr(old, name), getattr(new, name)
        kept = {key: getattr(before, key) for key in keys if getattr(before, key) != getattr(after, key)}
        for key in kept:
            log.warning("%s.%s takes effect at the next restart.", name, key, extra={"cause": None})
        new = new.model_copy(update={name: before if kept and name == "security" else after.model_copy(update=kept)})
    return new
