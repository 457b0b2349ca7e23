"""`radar-pipeline subscribe`."""

import contextlib
import enum
import logging
import math
import sys
from typing import TYPE_CHECKING, Annotated

import typer

from radar_pipeline.cli.command import ConfigOption, SetOption, say, settings_from, stop_on_sigterm, write_out

if TYPE_CHECKING:
    from radar_pipeline.cli.listening import Audience

log = logging.getLogger(__name__)


class Topic(enum.StrEnum):
    phase = "phase"
    status = "status"
    gate = "gate"
    position = "position"
    track = "track"
    zone = "zone"


def subscribe(
    endpoints: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[ENDPOINT]...",
            help="The daemon's output. Several are merged. [default: output.endpoint, solver.endpoint or both]",
        ),
    ] = None,
    config: ConfigOption = None,
    overrides: SetOption = None,
    topics: Annotated[list[Topic] | None, typer.Option("--topic", help="Repeatable. [default: phase]")] = None,
    count: Annotated[int | None, typer.Option(min=1, metavar="N", help="Exit after N rows or status messages.")] = None,
) -> None:
    """Print the daemon's output, as replay does.

    On a terminal, without --count, the latest results are redrawn in place. Messages that it missed are reported on
    standard error, and so is the reason why a topic does not arrive.
    """
    from radar_pipeline.cli.listening import Audience

    settings = settings_from(config, overrides)
    wanted = [topic.value for topic in dict.fromkeys(topics or [Topic.phase])]
    with contextlib.ExitStack() as cleanup:
        audience = Audience(endpoints or (), wanted, settings, cleanup)
        with stop_on_sigterm():
            if sys.stdout.isatty() and not count and wanted == [Topic.phase]:
                from radar_pipeline.cli.live_table import follow

                follow(audience)
            _print_messages(audience, count or math.inf)
        missed = sum(subscriber.missed for subscriber in audience.subscribers)
        unreadable = sum(subscriber.unreadable for subscriber in audience.subscribers)
        if missed or unreadable:
            say(f"Messages missed: {missed:,}. Unreadable: {unreadable:,}.")


def _print_messages(audience: "Audience", left: float) -> None:
    """Print until `left` rows or status messages have been. An obstacle is told once, each time that it arises."""
    import orjson

    from radar_pipeline.cli.screen import RowPrinter

    show = RowPrinter()
    told: list[str] = []
    while left > 0:
        messages = audience.receive()
        for complaint in audience.silences():
            log.warning("%s", complaint)
        obstacles = audience.obstacles()
        for obstacle in obstacles:
            if obstacle not in told:
                log.warning("%s", obstacle, extra={"cause": None})
        told = obstacles
        for message in messages:
            if message.topic == Topic.phase:
                found = message.measurements[: int(min(left, len(message.measurements)))]
                show(found)
                left -= len(found)
            elif message.topic in (Topic.position, Topic.track, Topic.zone):
                rows = message.rows()
                show.solved(rows[: int(min(left, len(rows)))])
                left -= len(rows)
            else:
                write_out(orjson.dumps(message.body) + b"\n")
                left -= 1
            if left <= 0:
                return
