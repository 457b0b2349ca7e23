"""The `radar-pipeline` command, and what it shares with `radar-driver`."""


def main() -> None:
    """Run `radar-pipeline`. The commands are imported here, so that a driver does not load them."""
    from radar_pipeline.cli.app import app
    from radar_pipeline.cli.command import run_app

    run_app(app, "radar-pipeline")
