"""`radar-pipeline demo`."""

from pathlib import Path
from typing import Annotated

import typer

from radar_pipeline.cli.command import ConfigOption, SetOption, say, settings_from, stop_on_sigterm
from radar_pipeline.core.extras import require

# The scene of config/walkers.yaml, which is not installed with the package.
WALKERS = {
    "duration_s": 4,
    "carrier_hz": 77e9,
    "radar": {
        "transmitters_m": [[0, 0, 0], [0, 0.007787, 0]],
        "reference_range_m": 8,
        "fmcw": {"slope_hz_per_s": 30e12, "adc_rate_hz": 4e6, "chirp_period_s": 60e-6, "frame_period_s": 0.05},
    },
    "objects": [
        {"kind": "person", "position_m": [4, 1.5], "velocity_m_s": [1.1, 0.4], "snr_db": -12},
        {"kind": "person", "position_m": [14, -4], "velocity_m_s": [-1.3, 0], "snr_db": -8},
        {"kind": "person", "position_m": [13, 3], "velocity_m_s": [1, -0.4], "turn_deg_per_s": 15, "snr_db": -5},
        {"kind": "clutter", "position_m": [10, 0], "radius_m": 7, "scatterers": 40, "snr_db": 10},
    ],
}


def demo(
    config: ConfigOption = None,
    overrides: SetOption = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Also write a page of figures.")] = None,
) -> None:
    """Simulate a scene and show the estimates beside the truth.

    The simulator driver, the daemon, the solver and this subscriber run as separate processes on loopback. With no
    settings, the scene is the raw chirps of three people who walk among clutter. With a `simulation` section, it is
    that scene. Settings for the processing alone are tried on three tones in range bins, which suit any window.
    """
    from radar_pipeline.cli.demo import scorecard
    from radar_pipeline.cli.demo.processes import run_scene, write_report
    from radar_pipeline.settings import as_settings
    from radar_pipeline.simulation import resolved

    if report:
        require("bokeh", "display")
    settings = settings_from(config, overrides)
    if "simulation" not in settings.model_fields_set and settings.processing() == as_settings(None).processing():
        settings = as_settings({"simulation": WALKERS, "solver": settings.solver, "track": settings.track})
    with stop_on_sigterm():
        outcome = run_scene(settings)
        if settings.simulation.is_raw:
            scorecard.print_objects(outcome.settings, outcome.found, outcome.positions, outcome.tracks)
        elif settings.simulation.movers:
            scorecard.print_tracks(settings.simulation, outcome.tracks, settings.window)
        else:
            scorecard.print_scorecard(resolved(settings.simulation), outcome.found, settings)
        print(
            f"The daemon received {outcome.counters['samples_received']:,} samples and lost "
            f"{outcome.counters['samples_lost']:,}. The subscriber missed {outcome.missed:,} messages.",
            flush=True,
        )
        if not len(outcome.found):
            say("Nothing was found. `simulate` and then `replay` with the same settings will say why.")
        if report:
            write_report(settings, report)
            print(f"The report is {report.resolve()}")
