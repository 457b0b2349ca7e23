"""What a driver is, and what all of them share: reconnecting, numbering the samples, and counting the losses."""

import logging
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

from radar_pipeline.cli.command import stop_on_sigterm
from radar_pipeline.core.block import Block, Layout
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

    lost: int = 0
    breaks: int = 0
    restarts: int = 0
    _next_sample: int | None = None
    _stream: tuple[str, Layout] | None = None
    _is_interrupted: bool = False

    def interrupt(self) -> None:
        self._is_interrupted = self._next_sample is not None

    def place(self, block: Block) -> Block:
        first = (self._next_sample or 0) if block.first_sample is None else block.first_sample
        if self._next_sample is not None and (first < self._next_sample or (block.run, block.layout) != self._stream):
            self.restarts, self._next_sample, self._is_interrupted = self.restarts + 1, None, False
        if self._next_sample is not None and first > self._next_sample:
            self.lost += first - self._next_sample
            log.warning("The source lost %d samples; %d in all.", first - self._next_sample, self.lost)
        new_frame = block.new_frame or self._is_interrupted
        self.breaks += new_frame and self._next_sample is not None
        self._next_sample, self._stream, self._is_interrupted = first + len(block), (block.run, block.layout), False
        return replace(block, first_sample=first, new_frame=new_frame, run=str(self.restarts))


def reconnecting(source: Source, ledger: Ledger) -> Iterator[Block]:
    pause_s = FIRST_RETRY_S
    while True:
        try:
            for block in source.blocks():
                pause_s = FIRST_RETRY_S
                yield ledger.place(block)
            return
        except Disconnected as error:
            log.warning("%s. Trying again.", error)
        ledger.interrupt()
        time.sleep(pause_s)
        pause_s = min(2 * pause_s, LAST_RETRY_S)


def drive(source: Source, endpoints: list[str] | None, settings: Settings, drop: bool = False) -> None:
    """Send until the source ends or a signal asks for a stop. With `drop`, never wait for the daemon."""
    ledger, sender = Ledger(), Sender(endpoints, settings=settings, wait=not drop)
    with stop_on_sigterm(), sender:
        for block in reconnecting(source, ledger):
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
