"""`radar-pipeline subscribe`."""

import enum
import logging
import math
import sys
import time
from typing import Annotated

import typer

from radar_pipeline.command import ConfigOption, SetOption, say, settings_from, stop_on_sigterm, write_out

log = logging.getLogger(__name__)

_SILENCE_S = 3.0


class Topic(enum.StrEnum):
    phase = "phase"
    status = "status"
    gate = "gate"
    position = "position"
    track = "track"


def subscribe(
    endpoint: Annotated[
        str | None, typer.Argument(help="The daemon's output. [default: output.endpoint, or solver.endpoint]")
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

    from radar_pipeline.cli.screen import RowPrinter
    from radar_pipeline.transport.subscriber import Subscriber

    settings, show, left, began = settings_from(config, overrides), RowPrinter(), count or math.inf, time.monotonic()
    is_solved = bool({Topic.position, Topic.track} & set(topics or ()))
    endpoint = endpoint or (settings.solver if is_solved else settings.output).endpoint
    with Subscriber(endpoint, [topic.value for topic in topics or [Topic.phase]], settings=settings) as subscriber:
        with stop_on_sigterm():
            if sys.stdout.isatty() and not count and set(topics or ()) <= {Topic.phase}:
                from radar_pipeline.cli.live_table import follow

                follow(subscriber, endpoint)
            while left > 0:
                message = subscriber.receive(1.0)
                if message is None:
                    if (silent_s := time.monotonic() - (subscriber.last_heard or began)) > _SILENCE_S:
                        log.warning("Nothing from %s for %.0f s. Is its publisher running?", endpoint, silent_s)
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
