"""Scenes with known truth. Nothing here loads numba, since the drivers import it."""

from radar_pipeline.simulation.tones import (
    Comparison,
    Simulator,
    compare,
    frequency_bound_rad,
    phase_difference_bound_rad,
    resolved,
)

__all__ = ["Comparison", "Simulator", "compare", "frequency_bound_rad", "phase_difference_bound_rad", "resolved"]
