"""`radar-pipeline demo`."""

from radar_pipeline.command import ConfigOption, SetOption, say, settings_from, stop_on_sigterm


def demo(config: ConfigOption = None, overrides: SetOption = None) -> None:
    """Simulate a scene and show the estimates beside the truth.

    The simulator driver, the daemon and this subscriber run as three processes on loopback.
    """
    from radar_pipeline.cli.rehearsal import rehearse
    from radar_pipeline.cli.scorecard import print_scorecard
    from radar_pipeline.simulation import resolved

    settings = settings_from(config, overrides)
    with stop_on_sigterm():
        found, counters, missed = rehearse(settings)
        print_scorecard(resolved(settings.simulation), found, settings)
        print(
            f"The daemon received {counters['samples_received']:,} samples and lost {counters['samples_lost']:,}. "
            f"The subscriber missed {missed:,} messages."
        )
        if not len(found):
            say("Nothing was found. `simulate` and then `replay` with the same settings will say why.")
