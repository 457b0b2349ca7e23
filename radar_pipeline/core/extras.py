"""Imports an optional library, or says how to get it."""

from importlib import import_module
from typing import Any

from radar_pipeline.core.errors import RadarPipelineError


def require(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        library = module.partition(".")[0]
        raise RadarPipelineError(
            f"this needs {library}, which is not installed. Install it with: pip install 'radar-pipeline[{extra}]'"
        ) from None
