"""Scenes with known truth. Nothing here loads numba, since the drivers import it.

`tones` and `movers` put echoes straight into range bins. `raw` makes what a radar's converters would see, from the
scatterers of `bodies`, the paths of `echoes` and the mixers of `waveforms`; `processing` gives the settings for it.
"""

from radar_pipeline.settings.scene import Scene
from radar_pipeline.simulation.raw import RawSimulator
from radar_pipeline.simulation.tones import (
    Comparison,
    Simulator,
    compare,
    frequency_bound_rad,
    phase_difference_bound_rad,
    resolved,
)

__all__ = [
    "Comparison",
    "RawSimulator",
    "Simulator",
    "compare",
    "frequency_bound_rad",
    "phase_difference_bound_rad",
    "resolved",
    "simulator_for",
]


def simulator_for(scene: Scene) -> RawSimulator | Simulator:
    return RawSimulator(scene) if scene.is_raw else Simulator(scene)
