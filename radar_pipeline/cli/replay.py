"""`radar-pipeline replay`."""

import contextlib
import logging
import time
from pathlib import Path
from typing import Annotated

import typer

from radar_pipeline.cli.common import ConfigOption, SetOption, say, settings_from
from radar_pipeline.errors import InputError

log = logging.getLogger(__name__)


def replay(
    path: Annotated[Path, typer.Argument(metavar="CAPTURE", help="A .npy file or a SigMF recording.", readable=False)],
    config: ConfigOption = None,
    overrides: SetOption = None,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE", help="Write to a .jsonl file.")
    ] = None,
) -> None:
    """Turn a capture into phase differences.

    Prints a table on a terminal, and one JSON line for each result when piped.
    """
    from radar_pipeline.captures import open_capture
    from radar_pipeline.cli.screen import RowPrinter, progress_bar
    from radar_pipeline.results.files import results_file

    settings, capture = settings_from(config, overrides), open_capture(path)
    if capture.damage:
        log.warning("%s. Its %s whole samples are processed.", capture.damage, f"{capture.length:,}")
    with contextlib.ExitStack() as stack:
        write = stack.enter_context(results_file(output, capture.files)) if output else RowPrinter()
        from radar_pipeline.findings import summary
        from radar_pipeline.pipeline import Pipeline

        pipeline, began = Pipeline(settings), time.monotonic()
        advance = stack.enter_context(progress_bar(path.name, capture.length))
        for block in capture.blocks():
            write(pipeline.push(block))
            advance(len(block))
        pipeline.finish()
    counters = pipeline.counters
    say("\n".join([*summary(counters, time.monotonic() - began), pipeline.why_nothing()]).rstrip())
    if counters.frames_too_short and not counters.samples_processed:
        raise InputError(f"every frame is shorter than gate.window, which is {settings.window}")
    if capture.damage:
        raise InputError(capture.damage)
