"""Doppler frequency and phase differences from multichannel radar samples.

The names in `__all__` are the public interface. Each is imported on first use, so that a program that only sends
samples or reads results never loads the compiler.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from radar_pipeline.calibrating import calibrate
    from radar_pipeline.calibration.file import Calibration
    from radar_pipeline.errors import InputError, RadarPipelineError, SettingsError
    from radar_pipeline.model import Block, Measurements, StreamInfo
    from radar_pipeline.pipeline import Pipeline, process
    from radar_pipeline.settings import Settings, load_settings
    from radar_pipeline.solver.chain import Solver
    from radar_pipeline.transport.sender import Sender
    from radar_pipeline.transport.subscriber import Subscriber
    from radar_pipeline.transport.wire import Message

__all__ = [
    "Block",
    "Calibration",
    "InputError",
    "Measurements",
    "Message",
    "Pipeline",
    "RadarPipelineError",
    "Sender",
    "Settings",
    "SettingsError",
    "Solver",
    "StreamInfo",
    "Subscriber",
    "calibrate",
    "load_settings",
    "process",
]

_MODULES = {
    "calibration.file": ("Calibration",),
    "calibrating": ("calibrate",),
    "errors": ("InputError", "RadarPipelineError", "SettingsError"),
    "model": ("Block", "Measurements", "StreamInfo"),
    "solver.chain": ("Solver",),
    "pipeline": ("Pipeline", "process"),
    "settings": ("Settings", "load_settings"),
    "transport.sender": ("Sender",),
    "transport.subscriber": ("Subscriber",),
    "transport.wire": ("Message",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
