"""`radar-pipeline probe`."""

import time
from pathlib import Path
from typing import Annotated

import typer

from radar_pipeline.cli.command import ConfigOption, SetOption, settings_from
from radar_pipeline.core.errors import InputError
from radar_pipeline.core.text import one_line

_MOST_RUNS = 5


def probe(
    targets: Annotated[
        list[str] | None, typer.Argument(help="Captures, or an endpoint. [default: input.endpoint]")
    ] = None,
    config: ConfigOption = None,
    overrides: SetOption = None,
    seconds: Annotated[float, typer.Option(min=0.1, max=3600, help="How long to listen on an endpoint.")] = 3.0,
) -> None:
    """Show what is in a file or arrives on a socket.

    If nothing usable arrives, it gives the likely reason and exits 1.
    """
    from radar_pipeline.captures import open_captures
    from radar_pipeline.workflows.probe.listen import Listener
    from radar_pipeline.workflows.probe.survey import StreamSurvey

    settings = settings_from(config, overrides)
    target, *others = targets or [settings.input.endpoint]
    listener = Listener(target, settings) if "://" in target else None
    capture = None if listener else open_captures(list(map(Path, [target, *others])), settings)
    surveys: dict[object, StreamSurvey] = {}
    arrivals: list[tuple[float, int]] = []
    if listener:
        blocks = listener.blocks(seconds)
    else:
        assert capture is not None
        blocks = capture.blocks()
    for block in blocks:
        key = (block.run, block.series, block.layout)
        if key not in surveys and len(surveys) < _MOST_RUNS:
            surveys[key] = StreamSurvey(block.layout)
        if key in surveys:
            surveys[key].add(block)
            arrivals[1:] = [(time.monotonic(), surveys[key].samples)]
    for number, survey in enumerate(surveys.values(), 1):
        if len(surveys) > 1:
            print(f"Run {number} of {len(surveys)}: a restart, or more than one sender")
        print("\n".join(survey.lines(settings.stream.sample_rate_hz)) + "\n")
    if listener and len(surveys) == 1 and len(arrivals) == 2 and arrivals[1][0] > arrivals[0][0] + 0.5:
        print(
            f"Samples arrived at {(arrivals[1][1] - arrivals[0][1]) / (arrivals[1][0] - arrivals[0][0]):.4g} a second."
        )
    if listener:
        for reason, count in listener.reasons.most_common():
            print(f"{reason} ({count:,} messages)" if count > 1 else reason)
    if capture:
        for mistake in capture.layout_mistakes():
            print(one_line(mistake))
    if capture and capture.damage:
        raise InputError(capture.damage)
    if not surveys:
        raise typer.Exit(1)
