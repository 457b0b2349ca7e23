"""What a driver is, and the loop that sends what it gives."""

import logging
from collections.abc import Iterator
from typing import Protocol

from radar_pipeline.command import stop_on_sigterm
from radar_pipeline.model import Block
from radar_pipeline.settings import Settings
from radar_pipeline.transport.sender import Sender

log = logging.getLogger(__name__)


class Source(Protocol):
    def blocks(self) -> Iterator[Block]:
        """A loss of known size is a jump in `first_sample`; one of unknown size is a `new_frame`."""


def drive(source: Source, endpoint: str | None, settings: Settings) -> None:
    """Send until the source ends or a signal asks for a stop."""
    sender = Sender(endpoint, settings=settings)
    with stop_on_sigterm(), sender:
        for block in source.blocks():
            sender.send(block)
    log.info("Sent %s samples.", f"{sender.samples_sent:,}")
