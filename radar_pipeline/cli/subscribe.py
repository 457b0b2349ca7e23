"""`radar-pipeline subscribe`."""

import enum
import logging
import math
import sys
import time
from typing import Annotated

import typer

from radar_pipeline.cli.command import ConfigOption, SetOption, say, settings_from, stop_on_sigterm, write_out

log = logging.getLogger(__name__)


class Topic(enum.StrEnum):
    phase = "phase"
    status = "status"
    gate = "gate"
    position = "position"
    track = "track"


def subscribe(
    endpoints: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[ENDPOINT]...",
            help="The daemon's output. Several are merged. [default: output.endpoint, or solver.endpoint]",
        ),
    ] = None,
    config: ConfigOption = None,
    overrides: SetOption = None,
    topics: Annotated[list[Topic] | None, typer.Option("--topic", help="Repeatable. [default: phase]")] = None,
    count: Annotated[int | None, typer.Option(min=1, metavar="N", help="Exit after N rows or status messages.")] = None,
) -> None:
    """Print the daemon's output, as replay does.

    On a terminal, without --count, the latest results are redrawn in place. Messages that it missed are reported on
    standard error.
    """
    import orjson

    from radar_pipeline.cli.screen import RowPrinter, silence
    from radar_pipeline.transport.sockets import reachable
    from radar_pipeline.transport.subscriber import Subscriber

    settings = settings_from(config, overrides)
    show = RowPrinter()
    left = count or math.inf
    began = time.monotonic()
    is_solved = bool({Topic.position, Topic.track} & set(topics or ()))
    endpoints = endpoints or [reachable((settings.solver if is_solved else settings.output).endpoint)]
    with Subscriber(endpoints, [topic.value for topic in topics or [Topic.phase]], settings=settings) as subscriber:
        with stop_on_sigterm():
            if sys.stdout.isatty() and not count and set(topics or ()) <= {Topic.phase}:
                from radar_pipeline.cli.live_table import follow

                follow(subscriber, endpoints)
            while left > 0:
                message = subscriber.receive(1.0)
                if message is None:
                    if complaint := silence(subscriber.last_heard or began, endpoints):
                        log.warning("%s", complaint)
                elif message.topic == Topic.phase:
                    found = message.measurements[: int(min(left, len(message.measurements)))]
                    show(found)
                    left -= len(found)
                elif message.topic in (Topic.position, Topic.track):
                    rows = message.rows()
                    show.solved(rows[: int(min(left, len(rows)))])
                    left -= len(rows)
                else:
                    write_out(orjson.dumps(message.body) + b"\n")
                    left -= 1
        if subscriber.missed or subscriber.unreadable:
            say(f"Messages missed: {subscriber.missed:,}. Unreadable: {subscriber.unreadable:,}.")
