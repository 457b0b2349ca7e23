"""The validated settings."""

from radar_pipeline.settings.loading import SettingsLike, as_settings, load_settings
from radar_pipeline.settings.schema import Settings

__all__ = ["Settings", "SettingsLike", "as_settings", "load_settings"]
