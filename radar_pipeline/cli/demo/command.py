"""`radar-pipeline demo`."""

from pathlib import Path
from typing import Annotated

import typer

from radar_pipeline.cli.command import ConfigOption, SetOption, say, settings_from, stop_on_sigterm
from radar_pipeline.core.extras import require

_MANOEUVRES = {
    "duration_s": 6.0,
    "bins": 64,
    "movers": [
        {
            "position_m": [25, -12],
            "velocity_m_s": [6, 3],
            "turn_deg_per_s": 45,
            "turn_start_s": 1.5,
            "turn_stop_s": 4.5,
        },
        {"position_m": [52, 10], "velocity_m_s": [-7, 1], "turn_deg_per_s": 40, "turn_start_s": 3, "snr_db": 5},
    ],
}


def demo(
    config: ConfigOption = None,
    overrides: SetOption = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Also write a page of the last scene.")
    ] = None,
) -> None:
    """Simulate a scene and show the estimates beside the truth.

    The simulator driver, the daemon, the solver and this subscriber run as separate processes on loopback. Without a
    `simulation` section it plays two scenes: echoes in fixed bins, and then two targets that manoeuvre. With
    simulation.objects it plays a radar's raw samples, and works out the settings that process them.
    """
    from radar_pipeline.cli.demo import scorecard
    from radar_pipeline.cli.demo.processes import run_scene, write_report
    from radar_pipeline.settings import as_settings
    from radar_pipeline.simulation import resolved

    if report:
        require("bokeh", "display")
    first = settings_from(config, overrides)
    acts = [first]
    if "simulation" not in first.model_fields_set:
        acts.append(as_settings({"simulation": _MANOEUVRES, "track": first.track}))
    with stop_on_sigterm():
        for settings in acts:
            outcome = run_scene(settings)
            if settings.simulation.is_raw:
                scorecard.print_objects(outcome.settings, outcome.found, outcome.positions, outcome.tracks)
            elif settings.simulation.movers:
                scorecard.print_tracks(settings.simulation, outcome.tracks, settings.window)
            else:
                scorecard.print_scorecard(resolved(settings.simulation), outcome.found, settings)
            print(
                f"The daemon received {outcome.counters['samples_received']:,} samples and lost "
                f"{outcome.counters['samples_lost']:,}. The subscriber missed {outcome.missed:,} messages.\n",
                flush=True,
            )
            if not len(outcome.found):
                say("Nothing was found. `simulate` and then `replay` with the same settings will say why.")
        if report:
            write_report(acts[-1], report)
            print(f"The report is {report.resolve()}")
