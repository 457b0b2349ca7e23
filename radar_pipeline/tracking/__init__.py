"""The tracking filters and their measurement models, for use on their own. The names in `__all__` are public."""

from radar_pipeline.tracking.filters import TrackingFilter
from radar_pipeline.tracking.models import MeasurementModel, RadarModel, TimeDifferenceModel

__all__ = ["MeasurementModel", "RadarModel", "TimeDifferenceModel", "TrackingFilter"]
