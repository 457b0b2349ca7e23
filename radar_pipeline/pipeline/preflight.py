"""What is done ahead of a stream: checking that it can be processed, and loading the kernels that it needs."""

import subprocess
import sys
from collections.abc import Callable, Iterable

import numpy as np

from radar_pipeline.calibration.correction import check_calibration
from radar_pipeline.calibration.file import Calibration
from radar_pipeline.core.block import Block, Layout
from radar_pipeline.dsp.parameters import parameters_for
from radar_pipeline.frontends.chain import FrontEnds
from radar_pipeline.frontends.decimate import Decimator
from radar_pipeline.pipeline.chain import process
from radar_pipeline.settings import Settings


def check_layout(settings: Settings, layout: Layout, calibration: Calibration | None) -> None:
    """Raises SettingsError if such a stream could not be processed."""
    plan = FrontEnds(settings, layout).plan
    parameters_for(plan.settings, plan.slow)
    check_calibration(calibration, plan)


def kernels_of(settings: Settings) -> set[str]:
    """Return those that a pipeline needs."""
    return {settings.kernels, *["fir"] * settings.decimate.enabled}


def _run_estimator(mode: str) -> None:
    settings = {"stream": {"sample_rate_hz": 1}, "fmcw": {"enabled": True}, "estimator": {"mode": mode}}
    process(np.zeros((128, 1, 4)), settings)


# Each kernel, with a small job that needs it.
KERNELS: dict[str, Callable[[], object]] = {
    "optimal": lambda: _run_estimator("optimal"),
    "paper": lambda: _run_estimator("paper"),
    "fir": lambda: Decimator(2, 0.0, False, 1.0).process(Block(np.zeros(512), 0), follows=False),
}


def warm_up(kernels: Iterable[str]) -> None:
    """Load or compile them, so that no stream has to."""
    for name in kernels:
        KERNELS[name]()


def compiling_elsewhere(kernels: Iterable[str]) -> subprocess.Popen[bytes]:
    """Start a process that puts them in the cache, and says nothing."""
    program = f"from {__name__} import warm_up; warm_up({sorted(kernels)})"
    return subprocess.Popen([sys.executable, "-c", program], stderr=subprocess.DEVNULL)
