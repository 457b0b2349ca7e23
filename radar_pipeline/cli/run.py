"""`radar-pipeline run`."""

from radar_pipeline.cli.command import ConfigOption, SetOption, settings_from
from radar_pipeline.service.signals import Signals


def run(config: ConfigOption = None, overrides: SetOption = None) -> None:
    """Run the daemon: samples in, phase differences out.

    SIGHUP reloads the settings. SIGTERM or Ctrl-C finishes the work in hand and exits.
    """
    signals = Signals()
    from radar_pipeline.service.daemon import serve

    serve(lambda: settings_from(config, overrides), signals)
