"""What a driver is, and what all of them share: reconnecting, numbering the samples, and counting the losses."""

import contextlib
import logging
import signal
import time
from collections import Counter
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field, replace
from typing import Protocol

from radar_pipeline.cli.command import stop_on_sigterm
from radar_pipeline.core.block import Block, Layout
from radar_pipeline.core.continuity import Continuity
from radar_pipeline.service.signals import signals_named
from radar_pipeline.settings import Settings
from radar_pipeline.transport.sender import Sender

log = logging.getLogger(__name__)

FIRST_RETRY_S, LAST_RETRY_S = 0.2, 5.0


class Disconnected(Exception):
    """The source has gone away, or has stopped making sense. It is opened again."""


class Source(Protocol):
    skipped: Counter[str]
    """What it has left out, by reason."""

    def blocks(self) -> Iterator[Block]:
        """Open the source and read it. Ends when the source does, or raises Disconnected and is called again.

        `first_sample` is the source's own count where it has one, so that a loss of known size is a jump. A loss of
        unknown size is a `new_frame`. Nothing is ever filled in.
        """


@dataclass
class Ledger:
    """Follows a source's own numbering. When that goes backwards, or the layout changes, the source has restarted."""

    continuity: Continuity = field(default_factory=Continuity)
    breaks: int = 0
    restarts: int = 0
    _stream: tuple[str, int, Layout] | None = None
    _is_interrupted: bool = False

    @property
    def lost(self) -> int:
        return self.continuity.lost

    def interrupt(self) -> None:
        self._is_interrupted = self._stream is not None

    def place(self, block: Block) -> Block:
        stream = (block.run, block.series, block.layout)
        continues = self._stream is not None
        if continues and (self.continuity.jump(block) < 0 or stream != self._stream):
            self.restarts += 1
            if block.first_sample is not None:  # a source that does not count its samples just carries on
                self.continuity.next_sample = None
            continues = False
        block, lost = self.continuity.place(block)
        if lost:
            log.warning("The source lost %d samples; %d in all.", lost, self.lost)
        new_frame = block.new_frame or (self._is_interrupted and continues)
        self.breaks += new_frame and continues
        self._stream = stream
        self._is_interrupted = False
        return replace(block, new_frame=new_frame, run=str(self.restarts), series=0)


def reconnecting(source: Source, ledger: Ledger) -> Generator[Block, None, None]:
    pause_s = FIRST_RETRY_S
    while True:
        blocks = source.blocks()
        try:
            for block in blocks:
                pause_s = FIRST_RETRY_S
                yield ledger.place(block)
            return
        except Disconnected as error:
            log.warning("%s. Trying again.", error, extra={"cause": str(error)})
        finally:
            if isinstance(blocks, Generator):  # a source stops its hardware as it is closed
                blocks.close()
        ledger.interrupt()
        time.sleep(pause_s)
        pause_s = min(2 * pause_s, LAST_RETRY_S)


def drive(source: Source, endpoints: list[str] | None, settings: Settings, drop: bool = False) -> None:
    """Send until the source ends or a signal asks for a stop. With `drop`, never wait for the daemon."""
    ledger = Ledger()
    sender = Sender(endpoints, settings=settings, wait=not drop)
    for hang_up in signals_named("SIGHUP"):  # a closed terminal must not leave a radar transmitting
        if signal.getsignal(hang_up) == signal.SIG_DFL:
            signal.signal(hang_up, signal.default_int_handler)
    with stop_on_sigterm(), sender, contextlib.closing(reconnecting(source, ledger)) as blocks:
        for block in blocks:
            sender.send(block)
    counts = {
        "lost by the source": ledger.lost,
        "not sent to every daemon" if len(endpoints or ()) > 1 else "dropped here": sender.samples_dropped,
        "breaks of unknown length": ledger.breaks,
        "restarts": ledger.restarts,
    } | {f"skipped as {reason}": count for reason, count in source.skipped.items()}
    log.info(
        "Samples sent: %s.", "; ".join([str(sender.samples_sent), *(f"{name}: {n}" for name, n in counts.items() if n)])
    )
