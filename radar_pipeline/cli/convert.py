"""`radar-pipeline convert`."""

from pathlib import Path
from typing import Annotated

import typer

from radar_pipeline.cli.command import ConfigOption, SetOption, say, settings_from
from radar_pipeline.core.errors import InputError
from radar_pipeline.core.text import one_line


def convert(
    paths: Annotated[list[Path], typer.Argument(metavar="CAPTURE...", help="What replay reads.", readable=False)],
    output: Annotated[Path, typer.Option("-o", "--output", metavar="FILE.sigmf-meta", help="The recording to write.")],
    config: ConfigOption = None,
    overrides: SetOption = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an older recording.")] = False,
) -> None:
    """Write a capture as SigMF, with its gaps and frames."""
    from radar_pipeline.captures import open_captures
    from radar_pipeline.cli.screen import progress_bar
    from radar_pipeline.workflows import convert as conversion

    settings = settings_from(config, overrides)
    capture = open_captures(paths, settings)
    with progress_bar(paths[0].name, capture.length) as advance:
        written = conversion.convert(capture, settings, output, force, advance)
    for path, layout, length in written:
        say(one_line(f"Wrote {path}: {length:,} samples of {layout}."))
    if not all(layout.sample_rate_hz for _, layout, _ in written):
        say("It has no sample rate. Set stream.sample_rate_hz to give it one.")
    for mistake in capture.layout_mistakes():
        say(mistake)
    if capture.damage:
        raise InputError(capture.damage)
