"""The `radar-pipeline` command. Each command imports what it needs when it runs, so that `--help` stays quick."""

from typing import Annotated

import typer

from radar_pipeline.cli import check_config, demo, replay, simulate
from radar_pipeline.cli.common import new_app, run_app, show_version

app = new_app()
for _command in (demo.demo, replay.replay, simulate.simulate, check_config.check_config):
    app.command()(_command)


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=show_version, help="Show the version.")] = False,
) -> None:
    """Doppler frequency and phase differences from multichannel radar samples, with true error bars."""


def main() -> None:
    run_app(app, "radar-pipeline")
