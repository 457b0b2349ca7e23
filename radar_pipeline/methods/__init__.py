"""The companion methods, as plain functions of arrays. The names in `__all__` are public; docs/methods.md has each."""

from radar_pipeline.beamforming.geometry import steering_vector
from radar_pipeline.beamforming.whitened import Bearing, whitened_bearing
from radar_pipeline.methods.plots import plot_beam_pattern, plot_reflectors
from radar_pipeline.methods.reflectors import ReflectorFit, fit_reflectors
from radar_pipeline.methods.scalar_filter import SelfTuningFilter
from radar_pipeline.methods.weights import KalmanWeights, WienerWeights, beam_pattern_db, sinr_loss_db

__all__ = [
    "Bearing",
    "KalmanWeights",
    "ReflectorFit",
    "SelfTuningFilter",
    "WienerWeights",
    "beam_pattern_db",
    "fit_reflectors",
    "plot_beam_pattern",
    "plot_reflectors",
    "sinr_loss_db",
    "steering_vector",
    "whitened_bearing",
]
