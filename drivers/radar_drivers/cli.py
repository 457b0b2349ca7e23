"""The `radar-driver` command."""

from pathlib import Path
from typing import Annotated

import typer

from radar_pipeline.command import ConfigOption, SetOption, check_speed, new_app, run_app, settings_from

app = new_app("Send samples from a receiver, a file or the simulator to the radar-pipeline daemon.")

To = Annotated[
    str | None, typer.Option("--to", metavar="ENDPOINT", help="The daemon's input. [default: input.endpoint]")
]
Speed = Annotated[
    float, typer.Option(metavar="X", callback=check_speed, help="Times real time; 0 is as fast as possible.")
]


@app.command()
def file(
    paths: Annotated[list[Path], typer.Argument(metavar="CAPTURE...", help="What replay reads.", readable=False)],
    to: To = None,
    speed: Speed = 1.0,
    loop: Annotated[bool, typer.Option("--loop", help="Start again at the end, as a new run.")] = False,
    config: ConfigOption = None,
    overrides: SetOption = None,
) -> None:
    """Play a capture."""
    from radar_drivers.file import FileSource
    from radar_drivers.source import drive
    from radar_pipeline.captures import open_captures

    settings = settings_from(config, overrides)
    drive(FileSource(open_captures(paths), settings.stream.sample_rate_hz, speed, loop), to, settings)


@app.command()
def simulator(to: To = None, speed: Speed = 1.0, config: ConfigOption = None, overrides: SetOption = None) -> None:
    """Play the scene of the `simulation` settings.

    It runs until it is stopped, unless simulation.duration_s is set.
    """
    from radar_drivers.simulator import SimulatorSource
    from radar_drivers.source import drive

    settings = settings_from(config, overrides)
    scene = settings.simulation
    drive(SimulatorSource(scene, speed, endless="duration_s" not in scene.model_fields_set), to, settings)


def main() -> None:
    run_app(app, "radar-driver")
