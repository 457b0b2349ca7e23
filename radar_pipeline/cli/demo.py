"""`radar-pipeline demo`."""

from radar_pipeline.cli.common import ConfigOption, SetOption, say, settings_from


def demo(config: ConfigOption = None, overrides: SetOption = None) -> None:
    """Simulate a scene and show the estimates beside the truth."""
    from radar_pipeline.cli.scorecard import print_scorecard
    from radar_pipeline.model import Measurements
    from radar_pipeline.pipeline import Pipeline
    from radar_pipeline.simulation import Simulator

    settings = settings_from(config, overrides)
    simulator, pipeline = Simulator(settings.simulation), Pipeline(settings)
    found = Measurements.concatenate([pipeline.push(block) for block in simulator.blocks()])
    print_scorecard(simulator.scene, found, settings)
    if not len(found):
        say(pipeline.why_nothing())
