"""What the process that commands are forked from has done beforehand. It is most of a short command's time."""

import gc
from importlib import import_module

from radar_pipeline.display.page import page
from radar_pipeline.pipeline.preflight import warm_up

for name in ("cli.app", "workflows.replay", "service.daemon", "service.solving"):
    import_module(f"radar_pipeline.{name}")
import_module("radar_drivers.cli")
warm_up(["optimal"])
page(None)
gc.freeze()
